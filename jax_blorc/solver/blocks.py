"""Three ways to run a block of ADMM steps between stopping tests. All compute the same iteration."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.numerics.batch import matmul, within
from jax_blorc.operators.regularizers.base import Update
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver.admm import RELAXATION, Iterate, correction_at, dual_at, iterate, unclipped_dual_at
from jax_blorc.solver.problem import Problem
from jax_blorc.solver.stopping import Verdict, judge


class Point(NamedTuple):
    """A state that has been tested."""

    state: Array
    carried: Any  # What the next block needs besides.
    residual: Array
    verdict: Verdict


@dataclasses.dataclass(frozen=True)
class Direct:
    """As `admm.py` writes it. A point carries its correction."""

    problem: Problem

    @property
    def move_dtype(self) -> Any:
        return self.problem.linear.dtype

    def carry(self, correction: Array) -> Any:
        return correction

    def move(self, factors: Factors, point: Point, count: Array) -> tuple[Array, Any]:
        """How far `count` steps move the state, of which the first is known from the point's residual."""
        first = Iterate.at(self.problem, factors.rho, point.state + RELAXATION * point.residual, point.carried)
        last = iterate(self.problem, factors, first, count - 1)
        return last.state - point.state, last.guess

    def test(self, factors: Factors, state: Array, carried: Any) -> Point:
        return self.tested(factors, Iterate.at(self.problem, factors.rho, state, carried))

    def tested(self, factors: Factors, point: Iterate) -> Point:
        state, dual = point.state, dual_at(self.problem, factors.rho, point.state)
        correction, defect = correction_at(self.problem, factors, point)
        residual = dual - state + self.problem.W.apply(factors.rho * correction)
        return Point(state, correction, residual, judge(self.problem, factors.rho, state, dual, residual, defect))

    def correction(self, factors: Factors, point: Point) -> Array:
        return point.carried


class Incremental(Direct):
    """The iteration written for the change in the state, where the shifted solve is exact.

    It runs in float32, at half the cost. Rounding is relative to the move, and the next test corrects it.
    """

    @property
    def move_dtype(self) -> Any:
        return jnp.float32

    def move(self, factors: Factors, point: Point, count: Array) -> tuple[Array, Any]:
        update = self._update(factors, point)
        system, factors, zero = cast_floats((self.problem.system, factors, jnp.zeros_like(point.carried)), jnp.float32)

        def step(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            move, pulled = system.W.sweep(old[1], update, old[0])
            return move, factors.rho * system.apply_inverse(factors, pulled)

        move, _ = lax.fori_loop(0, count, step, (jnp.zeros_like(point.state, jnp.float32), zero))
        return move, point.carried

    def _update(self, factors: Factors, point: Point) -> Update:
        problem, dual = self.problem, dual_at(self.problem, factors.rho, point.state)
        slope = (1 / (1 + factors.rho * problem.smoothing)).astype(jnp.float32)

        def dual_move(move: Array, excess: Array, lowest: Array, highest: Array) -> Array:
            return within(slope * move + excess, lowest, highest)

        def advance(response: Array, move: Array, residual: Array, *limits: Array) -> Array:
            return move + RELAXATION * (dual_move(move, *limits) - move + (residual + response))

        excess = unclipped_dual_at(problem, factors.rho, point.state) - dual
        fixed = cast_floats((point.residual, excess, -problem.bound - dual, problem.bound - dual), jnp.float32)
        return Update(advance, lambda move, _, *limits: move - 2 * dual_move(move, *limits), fixed)


class Coupled(Incremental):
    """Wᵀ, the shifted solve and W as one product with the coupling matrix. The correction waits until the end."""

    def carry(self, correction: Array) -> Any:
        return ()

    def move(self, factors: Factors, point: Point, count: Array) -> tuple[Array, Any]:
        (advance, send_back, fixed), coupling = self._update(factors, point), jnp.asarray(factors.coupling, jnp.float32)

        def step(_: Array, move: Array) -> Array:
            return advance(matmul(send_back(move, *fixed), coupling), move, *fixed)

        return lax.fori_loop(0, count - 1, step, RELAXATION * fixed[0]), ()

    def test(self, factors: Factors, state: Array, carried: Any) -> Point:
        problem = self.problem
        dual = dual_at(problem, factors.rho, state)
        residual = dual - state + matmul(state - 2 * dual, jnp.asarray(factors.coupling))
        if not problem.is_denoising:  # There g is zero, and the derivative goes through `dual_cg.py`.
            residual += problem.W.apply(factors.rho * problem.system.apply_inverse(factors, problem.linear))
        return Point(state, (), residual, judge(problem, factors.rho, state, dual, residual, 0.0))

    def correction(self, factors: Factors, point: Point) -> Array:
        last = Iterate.at(self.problem, factors.rho, point.state, guess=jnp.zeros_like(self.problem.linear))
        return correction_at(self.problem, factors, last)[0]


def blocks_for(problem: Problem) -> Direct:
    if problem.system.couples:
        return Coupled(problem)
    # The small eigenvalues of another Q would amplify the rounding of float32.
    return Incremental(problem) if problem.system.exact and problem.is_denoising else Direct(problem)
