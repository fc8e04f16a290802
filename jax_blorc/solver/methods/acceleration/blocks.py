"""Three ways to run a block of ADMM steps between stopping tests. All compute the same iteration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.numerics.batch import matmul, within
from jax_blorc.numerics.hints import stored, together
from jax_blorc.solver.methods.admm import RELAXATION, Iterate, Splitting
from jax_blorc.solver.methods.stopping import StoppingTest
from jax_blorc.solver.problem import Problem
from jax_blorc.solver.systems.shifted import Factors


class Tested(NamedTuple):
    state: Array
    carried: Any  # What the next block needs besides.
    residual: Array
    stopping_test: StoppingTest


@dataclasses.dataclass(frozen=True)
class Direct:
    """As `admm.py` writes it. A state carries its correction."""

    problem: Problem

    @property
    def move_dtype(self) -> Any:
        return self.problem.linear.dtype

    def carry(self, correction: Array) -> Any:
        return correction

    def move(self, splitting: Splitting, old: Tested, count: Array) -> tuple[Array, Any]:
        """How far `count` steps move the state, of which the first is known from its residual."""
        first = Iterate(old.state + RELAXATION * old.residual, old.carried, jnp.ones_like(count))
        last = lax.while_loop(lambda iterate: iterate.steps < count, splitting.step, first)
        return last.state - old.state, last.correction

    def test(self, splitting: Splitting, state: Array, carried: Any) -> Tested:
        return Tested(state, *splitting.tested(state, guess=carried))

    def correction(self, splitting: Splitting, tested: Tested) -> Array:
        return tested.carried


class Incremental(Direct):
    """The iteration written for the change m in the state, where the linear solve is exact:

        f(s + m) = f(s) + Δu − m + ρK(Q + KᵀρK)⁻¹Kᵀ(m − 2Δu)

    It runs in float32, at half the cost. Rounding is relative to m, and the next test corrects it.
    """

    @property
    def move_dtype(self) -> Any:
        return jnp.float32

    def move(self, splitting: Splitting, old: Tested, count: Array) -> tuple[Array, Any]:
        (residual, dual_change), product = self._dual_change(splitting, old), self._product(splitting.factors)

        def step(_: Array, move: Array) -> Array:
            in_dual = dual_change(move)
            return move + RELAXATION * (in_dual - move + (residual + product(move - 2 * in_dual)))

        return lax.fori_loop(jnp.ones_like(count), count, step, RELAXATION * residual), old.carried

    def _dual_change(self, splitting: Splitting, old: Tested) -> tuple[Array, Callable[[Array], Array]]:
        """f(s), and the function from m to Δu."""
        problem, dual = self.problem, splitting.dual_at(old.state)
        if not problem.has_interval:
            return old.residual.astype(jnp.float32), lambda move: stored(
                (splitting.dual_at(old.state + move.astype(dual.dtype)) - dual).astype(jnp.float32)
            )
        rho, (lower, upper) = problem.K.layout.spread(splitting.factors.rho), problem.interval.edges
        shrinkage = 1 / (1 + rho * problem.interval.smoothing)
        # How far outside the interval the state lies, and the interval as it is seen from the present dual.
        fixed = shrinkage, (old.state + rho * problem.offset) * shrinkage - dual, lower - dual, upper - dual
        residual, slope, excess, lowest, highest = together(cast_floats((old.residual, *fixed), jnp.float32), old)
        return residual, lambda move: within(slope * move + excess, lowest, highest)

    def _product(self, factors: Factors) -> Callable[[Array], Array]:
        system, factors = cast_floats((self.problem.system, factors), jnp.float32)
        return lambda rows: system.K.apply(system.solve(factors, system.K.adjoint(rows)), factors.rho)


class Coupled(Incremental):
    """Kᵀ, the solve and K as one product with the coupling matrix. The correction waits until the end."""

    def carry(self, correction: Array) -> Any:
        return ()

    def _product(self, factors: Factors) -> Callable[[Array], Array]:
        coupling = jnp.asarray(factors.coupling, jnp.float32)
        return lambda rows: _coupled(rows, coupling)

    def test(self, splitting: Splitting, state: Array, carried: Any) -> Tested:
        problem, factors, dual = self.problem, splitting.factors, splitting.dual_at(state)
        residual = dual - state + _coupled(state - 2 * dual, jnp.asarray(factors.coupling))
        if problem.has_linear:
            residual += problem.K.apply(problem.system.solve(factors, problem.linear), factors.rho)
        return Tested(state, (), residual, splitting.stopping_test(state, dual, residual, problem.for_each_signal(0)))

    def correction(self, splitting: Splitting, tested: Tested) -> Array:
        return splitting.correction_at(tested.state, splitting.dual_at(tested.state), self.problem.linear)[0]


def _coupled(rows: Array, coupling: Array) -> Array:
    return matmul(lax.collapse(rows, 1), coupling).reshape(rows.shape)


def blocks_for(problem: Problem) -> Direct:
    system = problem.system
    if system.couples:
        return Coupled(problem)
    # The small eigenvalues of another AᵀA would amplify the rounding of float32.
    can_be_single = system.is_exact and problem.K.A.isometric and all(K.any_precision for K in problem.K.maps)
    return Incremental(problem) if can_be_single else Direct(problem)
