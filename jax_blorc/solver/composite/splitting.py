"""A start for `newton.py` on large problems: ADMM with one split for each term.

A step moves each dual to its term's `pull`, and then x against the extrapolated force:

    u⁺ = pull(u, Kx − anchor, ρ)        M Δx = −Σ Kᵀ(2u⁺ − u)

With M = Σ ρKᵀK this is ADMM, and with any larger M it still converges (Chambolle and Pock, 2011). `metric.py` has one
that an FFT inverts. Each term has its own ρ: the distance that its dual has lately moved, over that of its response.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import anywhere, choose, each, norm, ratio, summed
from jax_blorc.numerics.hints import stored
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.solver.composite.blocks import Block, precise
from jax_blorc.solver.composite.metric import Inverted, Metric
from jax_blorc.solver.composite.newton import Start
from jax_blorc.solver.composite.scales import Scales
from jax_blorc.solver.methods.admm import RELAXATION

BLOCK = 20  # Steps between tests. They count as one iteration.
# Blocks in which the movement has to fall tenfold: at a `tol` of 1e-6, and more for each further digit, which Newton's
# method finds dear. Fitted on composite problems.
PATIENCE, PATIENCE_PER_DIGIT = 25, 60
MOST_CHANGE, WIDEST_RANGE = 10.0, 1e6  # Of ρ: at one review, and from the data term's stiffness.


class Point(NamedTuple):
    x: Array
    duals: tuple[Array, ...]


class Progress(NamedTuple):
    point: Point
    reviewed: Point  # Where it was at the last review of ρ.
    rhos: Array  # (signals, blocks), over the data term's stiffness.
    inverted: Inverted
    mark: Array  # The movement in a block when that last fell tenfold,
    waited: Array  # and the blocks since then.
    finished: Array
    iterations: Array
    blocks: Array
    next_review: Array


class Splitting:
    def __init__(self, blocks: Sequence[Block], metric: Metric, scales: Scales, tol: Array, max_iter: int) -> None:
        self.blocks, self.metric, self.scales, self.tol, self.max_iter = blocks, metric, scales, tol, max_iter
        self.patience = PATIENCE + PATIENCE_PER_DIGIT * jnp.maximum(jnp.log10(1e-6 / tol), 0)

    def run(self, start: Start) -> Start:
        end = repeat_while(lambda state: anywhere(~state.finished), self.step, self.init(start), self.scales.origin)
        duals = tuple(block.term.project(dual) for block, dual in zip(self.blocks, end.point.duals, strict=True))
        return Start(precise(end.point.x), duals, end.iterations)

    def init(self, start: Start) -> Progress:
        point, none = Point(start.x.high, start.multipliers), jnp.zeros_like(start.iterations)
        rhos = jnp.ones_like(point.x, shape=(len(none), len(self.blocks)))
        far, inverted = jnp.full_like(self.scales.stiffness, jnp.inf), self.metric.blank(point.x)
        return Progress(point, point, rhos, inverted, far, none, none > 0, none, jnp.int32(0), jnp.int32(0))

    def step(self, old: Progress) -> Progress:
        old = lax.cond(old.blocks >= old.next_review, self._reviewed, lambda same: same, old)
        point = lax.fori_loop(0, BLOCK, lambda _, point: self._stepped(point, old.rhos, old.inverted), old.point)
        of_duals = jnp.sum(self._dual_distances(point, old.point) / old.rhos, axis=1) / BLOCK
        movement = norm(self._in_spreads(point.x - old.point.x)) + of_duals
        has_fallen = movement < old.mark / 10
        waited, allowed = jnp.where(has_fallen, 0, old.waited + 1), self.tol * self.scales.size_of(point.x)
        goes_on = (
            (movement * self.scales.spread > allowed) & (waited < self.patience) & (old.blocks + 1 < self.max_iter)
        )
        return old._replace(
            point=choose(old.finished | ~jnp.isfinite(movement), old.point, point),
            mark=jnp.where(has_fallen, movement, old.mark),
            waited=waited,
            finished=old.finished | ~goes_on,
            iterations=old.iterations + ~old.finished,
            blocks=old.blocks + 1,
        )

    def _stepped(self, old: Point, rhos: Array, inverted: Inverted) -> Point:
        forces, duals, stiffness = [], [], self.scales.stiffness
        for block, dual, rho in zip(self.blocks, old.duals, rhos.T, strict=True):
            for_rows = each(rho * stiffness, dual) / block.row_norms**2
            change = stored(block.term.pull(dual, stored(block.response(old.x)), for_rows).change)
            forces.append(block.adjoint(dual + 2 * change))
            duals.append(dual + RELAXATION * change)
        move = self.metric.solve(inverted, summed(forces) * each(RELAXATION / stiffness, old.x))
        return Point(old.x - move, tuple(duals))

    def _reviewed(self, state: Progress) -> Progress:
        of_responses = self.metric.response_norms(self._in_spreads(state.point.x - state.reviewed.x))
        change = jnp.sqrt(ratio(self._dual_distances(state.point, state.reviewed) / state.rhos, of_responses))
        change = jnp.where(of_responses > 0, jnp.clip(change, 1 / MOST_CHANGE, MOST_CHANGE), 1)
        rhos = jnp.clip(state.rhos * change, 1 / WIDEST_RANGE, WIDEST_RANGE)
        return state._replace(
            reviewed=state.point,
            rhos=rhos,
            inverted=self.metric.inverted(rhos, state.inverted),
            next_review=state.blocks + 1 + (state.blocks >> 2),
        )

    def _in_spreads(self, values: Array) -> Array:
        """So that no square underflows, whatever the data's units."""
        return values / each(self.scales.spread, values)

    def _dual_distances(self, new: Point, old: Point) -> Array:
        def distance(block: Block, new: Array, old: Array) -> Array:
            return norm(self._in_spreads((new - old) * block.row_norms / each(self.scales.stiffness, new)))

        return jnp.stack(list(map(distance, self.blocks, new.duals, old.duals)), axis=1)
