"""A point (d, u) of the standard problem with its residuals, which follow it step by step.

The response is updated by increments: recomputing it would add rounding that a large ρ amplifies. `Compensated` keeps
a float32 point to about twice that precision. Its problem was scaled by powers of two alone, which do not round, so its
residuals are those of the problem as it was given.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import for_signals, norm
from jax_blorc.numerics.compensated import PAIR_EPSILON, Pair, exact_product
from jax_blorc.penalties.base import DualStep, Scale
from jax_blorc.penalties.interval import Interval
from jax_blorc.solver.parts import Block
from jax_blorc.solver.stack import Stack

EPSILON = float(jnp.finfo(jnp.float32).eps)
MOST_ROUNDING = 1e-4  # That the steps may leave in the residuals, relative to the correction.


class PlainPoint(NamedTuple):
    correction: Array
    dual: Array
    response: Array  # a + Kd
    imbalance: Array  # g − Qd − Kᵀu


@dataclasses.dataclass(frozen=True)
class Plain:
    """In the working precision."""

    K: Stack
    linear: Array
    offset: Array

    def at(self, correction: Array, dual: Array) -> PlainPoint:
        return self._balanced(correction, dual, self.offset + self.K.apply(correction))

    def moved(self, old: PlainPoint, step: Array) -> PlainPoint:
        response, imbalance = old.response + self.K.apply(step), old.imbalance - self.K.apply_Q(step)
        return PlainPoint(old.correction + step, old.dual, response, imbalance)

    def updated(self, old: PlainPoint, step: DualStep) -> PlainPoint:
        return self._balanced(old.correction, step.dual, old.response)

    def is_sound(self, point: PlainPoint) -> bool:
        return True

    def _balanced(self, correction: Array, dual: Array, response: Array) -> PlainPoint:
        return PlainPoint(correction, dual, response, self.linear - self.K.apply_Q(correction) - self.K.adjoint(dual))


class PrecisePoint(NamedTuple):
    precise_correction: Pair
    precise_dual: Pair
    precise_response: Pair
    misfit: Pair | None  # y − Ax, in least squares.
    imbalance: Array
    distance: Array  # The summed lengths of the steps so far.

    @property
    def correction(self) -> Array:
        return self.precise_correction.high

    @property
    def dual(self) -> Array:
        return self.precise_dual.high

    @property
    def response(self) -> Array:
        return self.precise_response.high

    def excess(self, smoothing: Scale) -> Array:
        """a + Kd − εu, which is zero at an active row."""
        return self.precise_response.minus(self.precise_dual.times(smoothing + jnp.zeros_like(self.dual))).high

    def slacks(self, interval: Interval) -> tuple[Array, Array]:
        """How far the dual may fall, and rise."""
        (lower, upper), (high, low) = interval.edges, self.precise_dual
        return (high - lower) + low, (upper - high) - low


@dataclasses.dataclass(frozen=True)
class Compensated:
    K: Stack
    linear: Pair | None  # The part of g that does not come from y.
    first: PrecisePoint  # d = u = 0

    @classmethod
    def of(cls, K: Stack, linear: Array | None, response: Pair, misfit: Pair | None) -> "Compensated":
        zero = jnp.zeros_like(response.high, shape=(len(response.high), *K.shape))
        no_dual = Pair.of(jnp.zeros_like(response.high))
        first = PrecisePoint(Pair(zero, zero), no_dual, response, misfit, zero, jnp.zeros_like(zero, shape=len(zero)))
        unbalanced = cls(K, None if linear is None else Pair.of(linear), first)
        return dataclasses.replace(unbalanced, first=unbalanced.with_dual(first, no_dual))

    def for_signals(self, indices: Array) -> "Compensated":
        return Compensated(self.K.for_signals(indices), *for_signals((self.linear, self.first), indices))

    def at(self, correction: Array, dual: Array) -> PrecisePoint:
        return self.with_dual(self.moved(self.first, correction), Pair.of(dual))

    def moved(self, old: PrecisePoint, step: Array) -> PrecisePoint:
        """The imbalance gets the rounding of this step, until `with_dual` computes it afresh."""
        pair = Pair.of(step)
        return old._replace(
            precise_correction=old.precise_correction.plus(pair),
            precise_response=old.precise_response.plus(precise_rows(self.K, pair)),
            misfit=old.misfit and old.misfit.minus(precise_apply(self.K.A, pair)),
            imbalance=old.imbalance - self.K.apply_Q(step),
            distance=old.distance + norm(step),
        )

    def updated(self, old: PrecisePoint, step: DualStep) -> PrecisePoint:
        return self.with_dual(old, self.stepped_dual(old, step.change, step.active, step.dual))

    def stepped_dual(self, old: PrecisePoint, change: Array, is_inside: Array, edge: Array) -> Pair:
        """Where it `is_inside` its set the dual moves by `change`, and elsewhere it lands exactly on the `edge`."""
        high, low = old.precise_dual.plus(Pair.of(change))
        return Pair(jnp.where(is_inside, high, edge), jnp.where(is_inside, low, 0))

    def with_dual(self, old: PrecisePoint, dual: Pair) -> PrecisePoint:
        K, zero = self.K, jnp.zeros_like(old.imbalance)
        force = self.linear or Pair(zero, zero)
        if old.misfit is not None:
            force = force.plus(Pair(*(part / K.gain for part in _precise_adjoint(K.A, old.misfit))))
        for block, high, low in zip(K.blocks, *map(K.layout.split, dual), strict=True):
            force = force.minus(_precise_adjoint(block.K, _scaled(block, Pair(high, low))))
        return old._replace(precise_dual=dual, imbalance=force.high)

    def is_sound(self, point: PrecisePoint) -> Array:
        """Each step leaves its rounding in the residuals, and an iteration may have strayed far before it came back."""
        return max(self.A_epsilon, self.K_epsilon) * point.distance <= MOST_ROUNDING * (1 + norm(point.correction))

    @property
    def K_epsilon(self) -> float:
        """The relative rounding error of a product with K."""
        return EPSILON if any(block.K.summands is None for block in self.K.blocks) else PAIR_EPSILON

    @property
    def A_epsilon(self) -> float:
        return EPSILON if self.K.A.summands is None else PAIR_EPSILON

    def imbalance_rounding(self, point: PrecisePoint) -> Array:
        misfit = 0 if point.misfit is None else norm(jnp.abs(point.misfit.high) / jnp.sqrt(self.K.gain))
        return 4 * (self.A_epsilon * misfit + self.K_epsilon * norm(point.dual))

    def response_rounding(self, point: PrecisePoint) -> Array:
        """What the steps have added to that of the offset."""
        return self.K_epsilon * math.sqrt(1 + self.K.redundancy) * norm(point.correction)


def precise_rows(K: Stack, x: Pair) -> Pair:
    pieces = [_scaled(block, precise_apply(block.K, x)) for block in K.blocks]
    return Pair(*(K.layout.join(halves) for halves in zip(*pieces, strict=True)))


def precise_apply(operator: Any, x: Pair) -> Pair:
    return exact_product(lambda sliced, x: sliced.apply(x), operator, x, operator.summands)


def _precise_adjoint(operator: Any, u: Pair) -> Pair:
    return exact_product(lambda sliced, u: sliced.adjoint(u), operator, u, operator.summands)


def _scaled(block: Block, rows: Pair) -> Pair:
    return rows if block.factors is None else rows.times(jnp.broadcast_to(block.factors, rows.high.shape))
