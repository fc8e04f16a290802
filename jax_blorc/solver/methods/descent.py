"""A start for ADMM in denoising: accelerated projected gradient steps on the dual (Beck and Teboulle, 2009).

With d = g − Kᵀu, the dual problem is to minimise ½‖d‖² − aᵀu + ½ε‖u‖² over the dual set, and its gradient is minus the
response a + Kd − εu. A step needs no solve. For total variation it takes a few times more steps than ADMM, each at a
small part of the cost. For an ill-conditioned W it soon gives up. Only ADMM judges the result.

A round works in float32 on the change in u, from a response in full precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.numerics.batch import anywhere, each, norm, ratio, totals, within, zero_padded
from jax_blorc.numerics.hints import stored
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.solver.methods.base import Start
from jax_blorc.solver.methods.row_gram import row_gram
from jax_blorc.solver.problem import Problem, Warm

BLOCK = 16  # Steps between tests. They cost about as much as one iteration of ADMM, and count as one.
PATIENCE = 64  # Blocks in which the residual has to fall tenfold. Fitted on total variation.
OVERSTEP = 1.25  # With a momentum near 1, steps beyond 4/3 of the safe one diverge.
ROUND_REDUCTION = 1e-4  # As far as one round can be trusted to shrink the residual.
MARGIN = 0.3  # On the tolerance, so that ADMM's first test passes.


class Convergence(NamedTuple):
    """For each signal, but for `blocks`."""

    momentum_age: Array  # In steps.
    residual: Array
    mark: Array  # The residual when it last fell tenfold,
    waited: Array  # and the blocks since then.
    blocks: Array


class Momentum(NamedTuple):
    change: Array
    ahead: Array  # Where the momentum has carried it, with margins.
    enough: Array
    progress: Convergence


class DualDescent(Start):
    resumes = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.gram = cast_floats(row_gram(problem.K.maps[0], problem.system.grams[0]), jnp.float32)
        self.penalty = cast(Any, problem.penalty)  # An `Interval` or `Groups`.
        self.smoothing = self.penalty.smoothing.astype(jnp.float32).reshape(1, self.gram.channels, -1)
        self.curvature = (self.gram.bound + self.smoothing) / OVERSTEP
        self.step_size = stored(ratio(1.0, self.curvature))

    def run(self, start: Warm | None) -> tuple[Warm, Array]:
        problem = self.problem
        dual = jnp.zeros_like(problem.offset)
        if start is not None:
            dual = jnp.where(each(start.usable, dual), problem.penalty.project(start.dual), 0)
        zero = problem.for_each_signal(0, jnp.float32)
        first = dual, Convergence(zero, zero + jnp.inf, zero + jnp.inf, zero, jnp.int32(0)), zero

        def unfinished(state: tuple[Array, Convergence, Array]) -> Array:
            return self._goes_on(*state[1:])

        dual, progress, _ = repeat_while(unfinished, lambda state: self._round(*state[:2]), first, problem.linear)
        return Warm(problem.linear - problem.K.adjoint(dual), dual, progress.residual < jnp.inf), progress.blocks

    def _goes_on(self, progress: Convergence, goal: Array) -> Array:
        waiting = (progress.residual > goal) & (progress.waited < PATIENCE)
        return anywhere(waiting) & (progress.blocks < self.problem.max_iter // 2)

    def _flat(self, rows: Array) -> Array:
        return stored(rows.astype(jnp.float32).reshape(len(rows), self.gram.channels, -1))

    def _projection(self, dual: Array) -> Callable[[Array], Array]:
        """On the dual set as it is seen from this dual."""
        if self.problem.has_interval:
            lowest, highest = (self._flat(edge - dual) for edge in self.penalty.edges)
            return lambda change: within(change, lowest, highest)
        penalty, centre = stored(cast_floats((self.penalty, dual), jnp.float32))
        return lambda change: (penalty.project(stored(centre + change.reshape(dual.shape))) - centre).reshape(
            change.shape
        )

    def _round(self, dual: Array, progress: Convergence) -> tuple[Array, Convergence, Array]:
        """The new dual and progress, and the residual that ADMM would accept there."""
        problem, gram, projected = self.problem, self.gram, self._projection(dual)
        response = problem.offset + problem.K.apply(problem.linear - problem.K.adjoint(dual))
        response = self._flat(response - self.penalty.smoothing * dual)

        def inner(ahead: Array) -> Array:
            return ahead[..., gram.margin : ahead.shape[-1] - gram.margin]

        def stepped(ahead: Array) -> Array:
            slope = response - gram.times(ahead) - self.smoothing * inner(ahead)
            return stored(projected(inner(ahead) + self.step_size * slope))

        def block(old: Momentum) -> Momentum:
            age = old.progress.momentum_age + BLOCK / 2
            momentum = stored(each(age / (age + 3), response))

            def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                (change, ahead), new = state, stepped(state[1])
                return new, lax.dynamic_update_slice(ahead, new + momentum * (new - change), (0, 0, gram.margin))

            change, ahead = lax.fori_loop(0, BLOCK, step, (old.change, old.ahead), unroll=2)
            move = stepped(ahead) - inner(ahead)
            squares, alignment = totals(*stored(((move * self.curvature) ** 2, move * (inner(ahead) - change))))
            progress = _reviewed(old.progress, jnp.sqrt(squares), has_overshot=alignment < 0)
            return Momentum(change, ahead, old.enough, progress)

        def goal_at(dual: Array) -> Array:
            rounding = problem.offset_rounding + 8 * problem.machine_epsilon * norm(dual)
            return (MARGIN * (problem.allowed_residual(norm(dual)) + rounding)).astype(jnp.float32)

        zero = jnp.zeros_like(response)
        enough = jnp.maximum(goal_at(dual), ROUND_REDUCTION * norm(projected(response)))
        first = Momentum(
            zero, zero_padded(zero, [(gram.margin,) * 2]), enough, progress._replace(residual=enough + jnp.inf)
        )
        end = repeat_while(lambda state: self._goes_on(state.progress, state.enough), block, first, dual)
        dual = problem.penalty.project(dual + end.change.reshape(dual.shape).astype(dual.dtype))
        return dual, end.progress, goal_at(dual)


def _reviewed(old: Convergence, residual: Array, has_overshot: Array) -> Convergence:
    """A step against the momentum shows that it is too large (O'Donoghue and Candès, 2015)."""
    has_fallen = residual < old.mark / 10
    return Convergence(
        momentum_age=jnp.where(has_overshot, 0, old.momentum_age + BLOCK),
        residual=residual,
        mark=jnp.where(has_fallen, residual, old.mark),
        waited=jnp.where(has_fallen, 0, old.waited + 1),
        blocks=old.blocks + 1,
    )
