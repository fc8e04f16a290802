"""How ρ grows in Newton's method, and how far."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jax_blorc.numerics.arrays import opaque
from jax_blorc.solver.methods.interior.mehrotra import InteriorPoint
from jax_blorc.solver.problem import Problem
from jax_blorc.solver.systems.base import NewtonSystem
from jax_blorc.solver.systems.iterative import IterativeSystem

# The first ρ and its growth, by what has run before. Fitted on the survey.
AFTER_ADMM, BY_CG, LINEAR_BY_CG = (100.0, 20.0), (3.0, 5.0), (1e3, 100.0)
AFTER_INTERIOR_POINT = {"float64": (1e6, 100.0), "float32": (1e3, 30.0)}  # Fitted on the survey.
LINEAR = {"float64": (1e6, 1e4), "float32": (1e4, 1e3)}  # Fitted on the survey.
LARGEST_IN_SEARCH = {"float64": 1e22, "float32": 1e10}  # Fitted on the survey.
LARGEST_WITHOUT_FORMULAS = {"float64": 1e6, "float32": 1e2}  # A prox that couples rows gives u⁺ ρ times its rounding.
# In the derivative's system a short step may only mean that ρσ² is small. So ρ must reach 1/σ², within these limits.
PROOF = {"float64": (1e8, 1e22), "float32": (1e5, 1e13)}
# It stands in for curvature where there is none, so that a solution that is not unique stays put.
DAMPING = {"float64": 1e-10, "float32": 1e-5}
FAR_BELOW = 0.1  # The mean eigenvalue of AᵀA over the largest.


class Schedule(NamedTuple):
    """Numbers, or one for each signal. As variables, they let a solve and its derivative share their kernels."""

    first_rho: Any
    growth: Any
    proof_rho: Any  # From here on, a step within the tolerance ends the solve.
    largest_rho: Any
    least_damping: Any
    passes: Any  # Of the test, in a row, that make a signal converged.
    steps: Any
    is_exact: Any  # Whether each step solves its inner problem, as a direct one does for a quadratic.

    @classmethod
    def of(cls, problem: Problem, system: NewtonSystem, steps: int) -> "Schedule":
        dtype, unit, largest = system.dtype, curvature_of(system), system.largest_theta
        largest = largest if problem.is_linear else min(largest, LARGEST_IN_SEARCH[dtype])
        largest = largest if problem.penalty.has_formulas else min(largest, LARGEST_WITHOUT_FORMULAS[dtype])
        proof = jnp.clip(jnp.square(problem.most_amplification), *PROOF[dtype]) if problem.is_linear else largest
        first_rho, growth = _pace(problem, system)
        schedule = cls(
            first_rho=min(first_rho, largest) * unit,
            growth=growth,
            proof_rho=jnp.minimum(proof, largest * unit),
            largest_rho=largest * unit,
            least_damping=0 if has_pins(problem, system) else DAMPING[dtype] * unit,
            # A secant can shorten a step, so a step without any has to confirm the result.
            passes=1 if problem.is_linear else 2,
            steps=steps,
            is_exact=problem.is_linear and system.is_direct,
        )
        return opaque(cls(*(jnp.asarray(value, dtype) for value in schedule)))


def curvature_of(system: NewtonSystem) -> Any:
    """The unit of ρ. Conjugate gradients would stall at the peak of A's spectrum, if most of it lies far below."""
    if not isinstance(system, IterativeSystem):
        return 1.0
    return jnp.where(system.typical_curvature < FAR_BELOW, system.typical_curvature, 1)


def has_pins(problem: Problem, system: NewtonSystem) -> bool:
    """Whether the directions in which x is not unique are pinned, in place of any damping."""
    return problem.is_linear and problem.K.is_least_squares and system.is_direct


def _pace(problem: Problem, system: NewtonSystem) -> tuple[float, float]:
    if not system.is_direct:
        return LINEAR_BY_CG if problem.is_linear else BY_CG
    if problem.is_linear:
        return LINEAR[system.dtype]
    return AFTER_INTERIOR_POINT[system.dtype] if problem.plan.follows is InteriorPoint else AFTER_ADMM
