"""The method of multipliers, with Newton's method for its inner problem (Li, Sun and Toh, 2018).

For given multipliers and ρ, each term is replaced by the smooth function of `penalties/terms/base.py`. A step solves

    (Σ KᵀΘK + σI) Δx = g − Σ Kᵀu

and searches along Δx. Once the right-hand side is small, the multipliers become u, and ρ grows. A row's own ρ is that
of its signal over its squared norm. g is zero but in the derivative's system.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, choose, each, everywhere, safe_norm, summed, total
from jax_blorc.numerics.compensated import PAIR_EPSILON
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.penalties.terms.base import Face, Pull
from jax_blorc.solver.composite.blocks import Block, precise
from jax_blorc.solver.composite.line_search import step_length
from jax_blorc.solver.composite.scales import Scales
from jax_blorc.solver.composite.systems import NewtonSystem

INNER_ACCURACY = 0.1  # Fitted on composite problems.
MOST_PASSES = 8  # A row that still changes sides after this many steps within the tolerance is at a tie.

Rows = tuple[Array, ...]  # For each block.


class Pace(NamedTuple):
    first_rho: float  # Over the data term's stiffness.
    growth: float


class Start(NamedTuple):
    x: Any  # `precise`
    multipliers: Rows
    iterations: Array


class Estimate(NamedTuple):
    x: Any  # This and the responses are `precise`.
    responses: tuple[Any, ...]  # Updated by increments: recomputing them would add rounding that ρ amplifies.
    multipliers: Rows
    leftover: Array  # g − ΣKᵀ multipliers
    foreseen: Rows  # The duals that the last step expected.
    rho: Array
    damping: Array  # σ
    passes: Array  # How many steps in a row have passed the tests.
    converged: Array
    finished: Array
    iterations: Array
    error: Array


class Sizes(NamedTuple):
    """Norms, for each signal."""

    imbalance: Array  # Of the forces.
    violation: Array  # How far the responses lie from where their duals would have them, in units of x.
    allowed: Array  # In units of x.
    force_rounding: Array
    violation_rounding: Array

    def pass_with(self, step: Array, stiffness: Array) -> Array:
        """Residuals can be small far from the solution, so the last `step` must be short, or in float64 mere noise."""
        is_noise = (step.dtype == jnp.float64) & (self.imbalance <= self.force_rounding)
        is_balanced = self.imbalance <= stiffness * self.allowed + self.force_rounding
        return (self.violation <= self.allowed) & is_balanced & ((step <= 10 * self.allowed) | is_noise)


@dataclasses.dataclass(frozen=True)
class Newton:
    system: NewtonSystem
    scales: Scales
    pace: Pace
    tol: Array
    max_iter: Array | int
    linear: Array | None = None  # g. With one, all terms must be `Linearised`.

    def run(self, start: Start) -> Estimate:
        return repeat_while(lambda state: anywhere(~state.finished), self.step, self.init(start), self.system.like)

    def init(self, start: Start) -> Estimate:
        never = jnp.zeros_like(start.iterations, bool)
        return Estimate(
            x=start.x,
            responses=tuple(block.precise_response(start.x) for block in self.system.blocks),
            multipliers=start.multipliers,
            leftover=self._leftover(start.multipliers),
            foreseen=start.multipliers,
            rho=min(self.pace.first_rho, self.system.stiffest) * self.scales.stiffness,
            damping=self.scales.damping,
            passes=jnp.zeros_like(start.iterations),
            converged=never,
            finished=never,
            iterations=start.iterations,
            error=jnp.zeros_like(self.scales.stiffness),
        )

    def step(self, state: Estimate) -> Estimate:
        blocks, pulls = self.system.blocks, self._pulls(state, foreseen=state.foreseen)
        imbalance = jnp.where(each(state.finished, self.system.like), 0, self._imbalance(state, pulls))
        direction = self.system.factorise([pull.stiffness for pull in pulls], state.damping)(imbalance)
        changes = tuple(block.apply(direction) for block in blocks)
        length = jnp.ones_like(state.rho)
        if self.linear is None:
            slope = -total(imbalance * direction)
            length = step_length(functools.partial(self._derivatives, state, changes, pulls, slope), slope)
        move, each_block = precise(each(length, direction) * direction), list(zip(blocks, pulls, changes, strict=True))
        # A short step shows that kinks lie ahead along directions without curvature. Damping keeps out of those.
        damping = state.damping * jnp.where(length < 0.5, 2 / jnp.maximum(length, 0.02), 0.1)
        moved = state._replace(
            x=state.x.plus(move),
            responses=tuple(old.plus(b.precise_apply(move)) for b, old in zip(blocks, state.responses, strict=True)),
            foreseen=tuple(b.term.project(pull.dual + pull.stiffness.times(change)) for b, pull, change in each_block),
            damping=jnp.clip(damping, self.scales.damping, self.scales.stiffness),
            iterations=state.iterations + 1,
        )
        undamped = safe_norm(direction) * (state.damping / self.scales.damping if self.system.is_direct else 1)
        return choose(state.finished, state, self._reviewed(moved, undamped, pulls))

    def faces(self, state: Estimate) -> tuple[Face, ...]:
        each_block = zip(self._pulls(state), state.responses, strict=True)
        return tuple(Face(pull.free, response.high, pull.dual) for pull, response in each_block)

    def _pulls(self, state: Estimate, moves: Rows | None = None, foreseen: Rows | None = None) -> list[Pull]:
        def pull(index: int) -> Pull:
            block, response = self.system.blocks[index], state.responses[index].high
            rho = each(state.rho, response) / block.row_norms**2
            response = response if moves is None else response + moves[index]
            return block.term.pull(state.multipliers[index], response, rho, foreseen and foreseen[index])

        return list(map(pull, range(len(state.responses))))

    def _leftover(self, multipliers: Rows) -> Array:
        forces = [block.precise_adjoint(-own) for block, own in zip(self.system.blocks, multipliers, strict=True)]
        forces += [] if self.linear is None else [precise(self.linear)]
        return functools.reduce(lambda first, second: first.plus(second), forces).high

    def _imbalance(self, state: Estimate, pulls: Sequence[Pull]) -> Array:
        return state.leftover - summed(map(Block.adjoint, self.system.blocks, (pull.change for pull in pulls)))

    def _derivatives(
        self, state: Estimate, changes: Rows, first: Sequence[Pull], first_slope: Array, length: Array
    ) -> tuple[Array, Array]:
        """The inner problem's slope and curvature, this far along the direction."""
        pulls = self._pulls(state, moves=tuple(each(length, own) * own for own in changes))
        slope = summed(
            total(own * (new.change - old.change)) for own, new, old in zip(changes, pulls, first, strict=True)
        )
        curvature = summed(total(own * pull.stiffness.times(own)) for own, pull in zip(changes, pulls, strict=True))
        return first_slope + slope, curvature

    def _reviewed(self, state: Estimate, step: Array, before: Sequence[Pull]) -> Estimate:
        """Test the result, and move the multipliers and ρ if the inner problem is solved."""
        pulls, rho, stiffness = self._pulls(state), state.rho, self.scales.stiffness
        sizes = self._sizes(state, pulls)
        passed, is_direct = sizes.pass_with(step, stiffness), self.system.is_direct
        passes = jnp.where(passed, state.passes + 1, 0)
        # A secant can shorten a step, so a step without any has to confirm the result.
        converged = passes >= (2 if self.linear is None else 1)

        # Nearly dependent rows only show at a large ρ. A factorisation reaches that in a few more steps.
        largest_rho, can_shrink = self.system.stiffest * stiffness, sizes.violation > sizes.violation_rounding
        same_free = [everywhere(old.free == new.free) for old, new in zip(before, pulls, strict=True)]
        is_exact = (~can_shrink | (rho >= largest_rho)) & (jnp.all(jnp.stack(same_free), 0) | (passes >= MOST_PASSES))
        finished = converged & is_exact if is_direct else converged
        finished |= ~jnp.isfinite(sizes.imbalance + sizes.violation) | (state.iterations >= self.max_iter)

        # Rockafellar's test that the inner problem is solved well enough.
        enough = INNER_ACCURACY * sizes.violation * jnp.sqrt(rho) * jnp.sqrt(stiffness)
        moves = ~finished & (sizes.imbalance <= jnp.maximum(enough, sizes.force_rounding))
        moves &= is_direct | (sizes.violation > sizes.allowed / 2)  # Each move makes new work for conjugate gradients.
        duals = tuple(pull.dual for pull in pulls)
        multipliers = choose(moves, duals, state.multipliers)
        return state._replace(
            multipliers=multipliers,
            leftover=self._leftover(multipliers),
            foreseen=choose(passed, duals, state.foreseen),
            rho=jnp.where(moves & can_shrink, jnp.minimum(self.pace.growth * rho, largest_rho), rho),
            passes=passes,
            converged=converged,
            finished=finished,
            error=sizes.violation + sizes.imbalance / stiffness,
        )

    def _sizes(self, state: Estimate, pulls: Sequence[Pull]) -> Sizes:
        def as_force(duals: Iterable[Array]) -> Array:
            return summed(
                safe_norm(own * block.row_norms) for block, own in zip(self.system.blocks, duals, strict=True)
            )

        if self.linear is None:
            size = self.scales.size_of(state.x.high)
            whole = safe_norm(state.x.high) + safe_norm(self.scales.origin) + self.scales.spread
        else:
            whole = size = jnp.maximum(safe_norm(state.x.high), safe_norm(self.linear) / self.scales.stiffness)
        epsilon, each_block = float(jnp.finfo(whole.dtype).eps), zip(pulls, state.responses, strict=True)
        forces = as_force(jnp.abs(pull.dual) + pull.stiffness.diagonal * jnp.abs(r.high) for pull, r in each_block)
        # In float32, x and the responses are pairs, which resolve far less than one of its own roundings.
        in_x, in_response = (4 * epsilon,) * 2 if whole.dtype == jnp.float64 else (epsilon / 4, 4 * PAIR_EPSILON)
        return Sizes(
            imbalance=safe_norm(self._imbalance(state, pulls)),
            violation=as_force(pull.change for pull in pulls) / state.rho,
            allowed=self.tol * size + in_x * whole,
            force_rounding=4 * epsilon * forces,
            violation_rounding=in_response * whole + 4 * epsilon * forces / state.rho,
        )
