"""The derivative's system in denoising: preconditioned conjugate gradients on the dual.

With Q = I, d = g − Kᵀu. The dual lies in a subspace, which for ℓ1 is that of the active rows, and there solves

    (KKᵀ + ε) u = Kg + a

Each step here is a round of conjugate gradients in float32, which refines a residual that is computed in full
precision.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.numerics.batch import anywhere, choose, each, matmul, norm, ratio
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.penalties.base import Subspace
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.methods.refinement import Refinement, Spent
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.systems.inverse import InverseSystem

FLOAT32_REDUCTION = 2e-5  # As far as one round in float32 can be trusted to shrink a residual.
MARGIN = 3.0  # ADMM's residual is ρ times this one, so this much less gives the same accuracy.

Product = Callable[[Array], Array]


class Round(NamedTuple):
    correction: Array
    dual: Array
    residual: Array
    residual_norm: Array
    converged: Array
    steps: Array


class DualCG(Method):
    name = "conjugate gradients"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.subspace, self.limit = _subspace(problem), min(problem.max_iter, self.step_limit(problem))
        self.inner_dtype = jnp.float32 if all(K.any_precision for K in problem.K.maps) else problem.linear.dtype
        self.multiply, self.precondition = self._products()

    @classmethod
    def step_limit(cls, problem: Problem) -> int:
        """Without rounding, a third of this would be exact."""
        return 40 + 3 * (problem.K.unknowns if problem.plan.is_l1 else sum(problem.K.layout.sizes))

    def run(self, start: Warm | None = None) -> Candidate:
        problem = self.problem

        def solve_round(change: Problem, start: Warm, spent: Spent) -> tuple[Candidate, Spent]:
            rounds = DualCG(change)
            end = rounds.step(rounds.init(start)._replace(steps=spent.iterations))
            return rounds.result(end), spent._replace(iterations=end.steps)

        if Refinement.suits(problem):
            found = Refinement(problem, solve_round, lambda done, waiting: done < self.limit).run(start)
        else:
            found = super().run(start)
        if len(problem.plan.methods) == 1:
            return found
        # What is left may have diverged, so the next method starts afresh.
        afresh = problem.linear, jnp.zeros_like(found.dual)
        correction, dual = choose(found.converged, (found.correction, found.dual), afresh)
        return found._replace(correction=correction, dual=dual)

    def init(self, start: Warm | None) -> Round:
        problem, dual = self.problem, jnp.zeros_like(self.problem.offset)
        correction = problem.linear
        if start is not None:
            dual = self.subspace.project(choose(start.usable, start.dual, dual))
            correction -= problem.K.adjoint(dual)
        residual = self._residual(correction, dual)
        return Round(correction, dual, residual, norm(residual), problem.for_each_signal(False, bool), jnp.int32(0))

    def step(self, state: Round) -> Round:
        problem, scale = self.problem, each(state.residual_norm, state.residual)
        reduction = jnp.maximum(ratio(0.7 * self._goal(state.dual), state.residual_norm), FLOAT32_REDUCTION)
        change = conjugate_gradients(
            self.multiply,
            self.precondition,
            ratio(state.residual, scale).astype(self.inner_dtype),
            jnp.where(state.converged, 2, reduction).astype(self.inner_dtype),
            self.limit - state.steps,
        )
        dual = self.subspace.project(state.dual + scale * change.x.astype(scale.dtype))
        correction = problem.linear - problem.K.adjoint(dual)
        residual, steps = self._residual(correction, dual), state.steps + jnp.maximum(change.steps, 1)
        return Round(correction, dual, residual, norm(residual), norm(residual) <= self._goal(dual), steps)

    def unfinished(self, state: Round) -> Array:
        return (state.steps < self.limit) & anywhere(~state.converged)

    def result(self, state: Round) -> Candidate:
        iterations = self.problem.for_each_signal(0, jnp.int32) + state.steps
        return self.problem.candidate(state.correction, state.dual, iterations, state.converged)

    def _goal(self, dual: Array) -> Array:
        problem = self.problem
        rounding = 4 * problem.machine_epsilon * (1 + problem.K.redundancy) ** 0.5 * (problem.linear_norm + norm(dual))
        return problem.allowed_residual(problem.offset_norm) / MARGIN + problem.offset_rounding + rounding

    def _residual(self, correction: Array, dual: Array) -> Array:
        return self.subspace.project(self.problem.response_at(correction) - self.subspace.smoothing * dual)

    def _products(self) -> tuple[Product, Product]:
        """With KKᵀ + ε, and with a preconditioner: its diagonal, or where K is dense, (KKᵀ + 1/ρ)⁻¹."""
        problem, dtype = self.problem, self.inner_dtype
        project, smoothing = _subspace(dataclasses.replace(problem, penalty=cast_floats(problem.penalty, dtype)))
        system, factors = cast_floats((problem.system, problem.factors), dtype)
        K, rho, diagonal = system.K, system.K.layout.spread(factors.rho), 1 / (1 + smoothing)

        def gram(dual: Array) -> Array:
            return K.apply(K.adjoint(dual))

        def inverse(residual: Array) -> Array:
            return rho * residual - K.apply(system.solve(factors, K.adjoint(rho * residual)), factors.rho)

        products: tuple[Product, Product] = gram, inverse
        if isinstance(system, InverseSystem) and system.couples:  # Each is then one product.
            rows, coupling = system.rows(), jnp.asarray(factors.coupling)
            weights = jnp.broadcast_to(jnp.ravel(rho), len(coupling))
            products = _as_product(matmul(rows, rows.T)), _as_product(jnp.diag(weights) - weights[:, None] * coupling)

        def precondition(residual: Array) -> Array:
            if not isinstance(system, InverseSystem):
                return diagonal * residual
            return project(jnp.sqrt(diagonal) * products[1](jnp.sqrt(diagonal) * residual))

        return (lambda dual: project(products[0](dual) + smoothing * dual)), precondition


def _as_product(symmetric: Array) -> Product:
    return lambda rows: matmul(lax.collapse(rows, 1), symmetric).reshape(rows.shape)


def _subspace(problem: Problem) -> Subspace:
    subspace = problem.penalty.subspace()
    assert subspace is not None
    return subspace
