"""A start for ADMM in denoising: accelerated projected gradient steps on the dual (Beck and Teboulle, 2009).

With d = g − Wᵀu, the dual problem is to minimise ½‖d‖² − aᵀu + ½ε‖u‖² over the box, and its gradient is minus the
response a + Wd − εu. A step needs no solve. For total variation it takes a few times more steps than ADMM, each at a
small part of the cost. For an ill-conditioned W it soon gives up. Only ADMM judges the result.

A round works in float32 on the change in u, from a response in full precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.numerics.batch import anywhere, each, norm, ratio, totals, within, zero_padded
from jax_blorc.numerics.hints import stored
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.operators.systems.row_gram import RowGram
from jax_blorc.solver.problem import Problem, Warm

BLOCK = 16  # Steps between tests. They cost about as much as one iteration of ADMM, and count as one.
PATIENCE = 64  # Blocks in which the residual has to fall tenfold. Fitted on total variation.
OVERSTEP = 1.25  # With a momentum near 1, steps beyond 4/3 of the safe one diverge.
ROUND_REDUCTION = 1e-4  # As far as one round can be trusted to shrink the residual.
MARGIN = 0.3  # On the tolerance, so that ADMM's first test passes.


class Pace(NamedTuple):
    """For each signal, but for `blocks`."""

    momentum_age: Array  # In steps.
    residual: Array
    mark: Array  # The residual when it last fell tenfold,
    waited: Array  # and the blocks since then.
    blocks: Array


class Search(NamedTuple):
    change: Array
    ahead: Array  # Where the momentum has carried it, with margins.
    enough: Array
    pace: Pace


class DualDescent:
    def __init__(self, problem: Problem, gram: RowGram) -> None:
        self.problem, self.gram = problem, cast_floats(gram, jnp.float32)
        self.smoothing = problem.box.smoothing.astype(jnp.float32)
        self.curvature = (self.gram.bound + self.smoothing) / OVERSTEP
        self.step_size = stored(ratio(1.0, self.curvature))

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.system.descends and problem.penalty.box is not None and problem.settle is None

    def run(self, start: Warm | None) -> tuple[Warm, Array]:
        """The start for ADMM, and the blocks that it took."""
        problem = self.problem
        dual = jnp.zeros_like(problem.penalty.weights)
        if start is not None:
            dual = jnp.where(each(start.usable, dual), problem.penalty.project(start.dual), 0)
        zero = problem.for_each_signal(0, jnp.float32)
        first = dual, Pace(zero, zero + jnp.inf, zero + jnp.inf, zero, jnp.int32(0)), zero

        def unfinished(state: tuple[Array, Pace, Array]) -> Array:
            return self._goes_on(*state[1:])

        dual, pace, _ = repeat_while(unfinished, lambda state: self._round(*state[:2]), first, problem.linear)
        return Warm(problem.linear - problem.W.adjoint(dual), dual, pace.residual < jnp.inf), pace.blocks

    def _goes_on(self, pace: Pace, goal: Array) -> Array:
        waiting = (pace.residual > goal) & (pace.waited < PATIENCE)
        return anywhere(waiting) & (pace.blocks < self.problem.max_iter // 2)

    def _round(self, dual: Array, pace: Pace) -> tuple[Array, Pace, Array]:
        """The new dual and pace, and the residual that ADMM would accept there."""
        problem, gram, (lower, upper) = self.problem, self.gram, self.problem.box.edges()
        response = problem.offset + problem.W.apply(problem.linear - problem.W.adjoint(dual))
        fixed = response - problem.box.smoothing * dual, lower - dual, upper - dual
        response, lowest, highest = stored(
            [own.astype(jnp.float32).reshape(len(dual), gram.channels, -1) for own in fixed]
        )

        def inner(ahead: Array) -> Array:
            return ahead[..., gram.margin : ahead.shape[-1] - gram.margin]

        def stepped(ahead: Array) -> Array:
            slope = response - gram.times(ahead) - self.smoothing * inner(ahead)
            return stored(within(inner(ahead) + self.step_size * slope, lowest, highest))

        def block(old: Search) -> Search:
            age = old.pace.momentum_age + BLOCK / 2
            momentum = stored(each(age / (age + 3), response))

            def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                (change, ahead), new = state, stepped(state[1])
                return new, lax.dynamic_update_slice(ahead, new + momentum * (new - change), (0, 0, gram.margin))

            change, ahead = lax.fori_loop(0, BLOCK, step, (old.change, old.ahead), unroll=2)
            move = stepped(ahead) - inner(ahead)
            squares, alignment = totals(*stored(((move * self.curvature) ** 2, move * (inner(ahead) - change))))
            pace = _paced(old.pace, jnp.sqrt(squares), has_overshot=alignment < 0)
            return Search(change, ahead, old.enough, pace)

        def goal_at(dual: Array) -> Array:
            rounding = problem.offset_rounding + 8 * problem.machine_epsilon * norm(dual)
            return (MARGIN * (problem.allowed_residual(norm(dual)) + rounding)).astype(jnp.float32)

        zero = jnp.zeros_like(response)
        enough = jnp.maximum(goal_at(dual), ROUND_REDUCTION * norm(within(response, lowest, highest)))
        first = Search(zero, zero_padded(zero, [(gram.margin,) * 2]), enough, pace._replace(residual=enough + jnp.inf))
        end = repeat_while(lambda state: self._goes_on(state.pace, state.enough), block, first, dual)
        dual = problem.penalty.project(dual + end.change.reshape(dual.shape).astype(dual.dtype))
        return dual, end.pace, goal_at(dual)


def _paced(old: Pace, residual: Array, has_overshot: Array) -> Pace:
    """A step against the momentum shows that it is too large (O'Donoghue and Candès, 2015)."""
    has_fallen = residual < old.mark / 10
    return Pace(
        momentum_age=jnp.where(has_overshot, 0, old.momentum_age + BLOCK),
        residual=residual,
        mark=jnp.where(has_fallen, residual, old.mark),
        waited=jnp.where(has_fallen, 0, old.waited + 1),
        blocks=old.blocks + 1,
    )
