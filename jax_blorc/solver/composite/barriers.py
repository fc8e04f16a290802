"""Each term's part in the interior-point method.

A term whose dual lies between two edges has its response split as r − εu = z₊ − z₋, and follows the path

    z₊(upper − u) = μ + counts        z₋(u − lower) = μ

as μ falls to zero. Each factor in brackets is a `room`, each z a `part`, and an edge at infinity has neither. With
t₊ and t₋ for the right-hand sides, Newton's equations give

    Δu = Θ·(KΔx + r − εu − t₊/room₊ + t₋/room₋)        1/Θ = ε + z₊/room₊ + z₋/room₋
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each
from jax_blorc.penalties.terms.base import Edges, Pull, Stiffness
from jax_blorc.solver.composite.blocks import Block
from jax_blorc.solver.composite.scales import Scales

FIRST_MU = 0.1  # Over the data's own scale. Fitted on composite problems.
SMOOTH_RHO = 10.0  # Over the data term's stiffness. Fitted on composite problems.


class Side(NamedTuple):
    room: Array  # Kept apart from u, whose difference from the edge would not resolve it.
    part: Array


class Share(NamedTuple):
    """One block's share of a point, or of a step."""

    response: Array
    dual: Array
    sides: tuple[Side, ...]


class Edge(NamedTuple):
    sign: float  # 1 for the upper.
    limit: Array
    counts: Array | float
    exists: Array  # For each row.


class Barrier:
    def __init__(self, block: Block, scales: Scales, edges: Edges) -> None:
        self.block, self.scales, self.compliance, self.is_active = block, scales, edges.compliance, edges.weights > 0
        both = (1.0, edges.upper, edges.counts), (-1.0, edges.lower, 0.0)
        self.edges = [
            Edge(sign, limit, counts, self.is_active & jnp.isfinite(limit))
            for sign, limit, counts in both
            if limit is not None
        ]
        self.vanishing = [edge.exists & (edge.counts == 0) for edge in self.edges]

    def first(self, response: Array) -> Share:
        """u = 0, unless that is an edge."""
        force = each(self.scales.stiffness * self.scales.spread, response) / self.block.row_norms
        mu, dual, sides = FIRST_MU * each(self.scales.energy, response), jnp.zeros_like(response), []
        for sign, limit, counts, exists in self.edges:
            dual = jnp.where(exists & (limit == 0), -sign * force, dual)
            room = jnp.where(exists, sign * (limit - dual), 1)
            sides.append(Side(room, jnp.maximum(mu / room + jnp.maximum(sign * response, 0), counts / room)))
        return Share(response, dual, tuple(sides))

    def stiffness(self, share: Share, largest_rho: Array) -> Stiffness:
        softness = self.compliance + self.block.row_norms**2 / each(largest_rho, share.dual)
        for edge, (room, part) in zip(self.edges, share.sides, strict=True):
            softness += jnp.where(edge.exists, part / room, 0)
        return Stiffness(jnp.where(self.is_active, 1 / softness, 0))

    def dual_change(self, share: Share, stiffness: Stiffness, targets: list[Array]) -> Array:
        """At a fixed x. The `targets` are without the counts."""
        sides = zip(self.edges, share.sides, targets, strict=True)
        parts = sum(edge.exists * edge.sign * (target + edge.counts) / side.room for edge, side, target in sides)
        return stiffness.times(share.response - self.compliance * share.dual - parts)

    def side_steps(self, share: Share, dual_change: Array, targets: list[Array]) -> tuple[Side, ...]:
        def step(edge: Edge, side: Side, target: Array) -> Side:
            room = jnp.where(edge.exists, -edge.sign * dual_change, 0)
            part = (target + edge.counts - side.part * room) / side.room - side.part
            return Side(room, jnp.where(edge.exists, part, 0))

        return tuple(map(step, self.edges, share.sides, targets))


class NoBarrier:
    """A smooth term takes the steps of the method of multipliers."""

    vanishing = ()

    def __init__(self, block: Block, scales: Scales) -> None:
        self.block, self.scales = block, scales

    def first(self, response: Array) -> Share:
        return Share(response, jnp.zeros_like(response), ())

    def stiffness(self, share: Share, largest_rho: Array) -> Stiffness:
        return self._pull(share).stiffness

    def dual_change(self, share: Share, stiffness: Stiffness, targets: list[Array]) -> Array:
        return self._pull(share).change

    def side_steps(self, share: Share, dual_change: Array, targets: list[Array]) -> tuple[Side, ...]:
        return ()

    def _pull(self, share: Share) -> Pull:
        rho = SMOOTH_RHO * each(self.scales.stiffness, share.dual) / self.block.row_norms**2
        return self.block.term.pull(share.dual, share.response, rho)


def barrier_for(block: Block, scales: Scales) -> Barrier | NoBarrier:
    edges = block.term.edges
    return NoBarrier(block, scales) if edges is None else Barrier(block, scales, edges)
