"""The shifted solve (Q + ρWᵀW) d = rhs, where Q is AᵀA scaled to a norm near 1.

This is its matrix-free form: conjugate gradients, preconditioned by a diagonal. An operator with more structure
subclasses it. Where Q fits that structure too, the preconditioner is the exact inverse, and is all that runs.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import basis, matmul, norm
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.operators.banded import Band
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.systems.written_out import WrittenOut, pin_null_space

if TYPE_CHECKING:
    from jax_blorc.operators.regularizers.base import Regularizer

# ADMM restarts CG from its last answer, so a modest reduction per call keeps ahead of the outer error.
CG_REDUCTION = 0.1
FITTED_CG_REDUCTION = 0.4  # A preconditioner that fits A makes the residual a fair measure of the error.
CG_STEPS = 30
LARGEST_WRITTEN_OUT = 2**22  # Entries. A larger matrix-free W is never written out as a matrix.


class Factors(NamedTuple):
    """What the shifted solve keeps for one value of ρ."""

    rho: Array
    inverse: Array  # (model + ρ·gram)⁻¹
    coupling: Array | None = None  # ρW(Q + ρWᵀW)⁻¹Wᵀ, for a system that `couples`.
    edges: tuple[Array, ...] = ()  # From `ForwardModel.edge_factors`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShiftedSystem:
    """`model` and `gram` stand for Q and WᵀW in one form: here diagonals, elsewhere matrices or spectra."""

    W: "Regularizer"  # With unit rows.
    A: ForwardModel
    gain: Array | float  # Q = AᵀA / gain.
    model: Array | float
    gram: Array
    exact: bool = dataclasses.field(metadata={"static": True})  # Whether both are more than approximations.

    # ρ for a W with k = n: in denoising, and with an A, whose small eigenvalues call for less.
    FIRST_RHO: ClassVar[tuple[float, float]] = (5.0, 0.2)
    dense: ClassVar[bool] = False  # Whether W is held as a matrix.
    RHO_LIMIT: ClassVar[float] = -0.5  # ρ and 1/ρ stay below this power of the machine epsilon.

    @classmethod
    def of(cls, W: "Regularizer", A: ForwardModel, like: Array, diagonal: Array | float) -> Self:
        """`diagonal` is that of WᵀW, or its mean."""
        gain, typical, _ = A.curvature(W.shape, like)
        return cls(W, A.shared_part(), gain, typical, like + diagonal, exact=False)

    def with_own(self, arrays: dict[str, Array]) -> Self:
        """For a batch, with the arrays of A that belong to each of its signals."""
        return dataclasses.replace(self, A=self.A.with_own(arrays))

    def apply_Q(self, x: Array) -> Array:
        return x if self.A.isometric else self.A.normal(x) / self.gain

    def apply_gram(self, x: Array) -> Array:
        return self.W.adjoint(self.W.apply(x))

    def apply_inverse(self, factors: Factors, x: Array) -> Array:
        return jnp.broadcast_to(factors.inverse, x.shape) * x

    def factorise(self, rho: Array) -> Factors:
        return Factors(rho, 1 / (self.model + rho * self.gram))

    def first_rho(self) -> Array | float:
        """The best ρ is inversely proportional to the mean eigenvalue of WᵀW, which is k/n."""
        square = self.FIRST_RHO[0] if self.A.isometric else self.FIRST_RHO[1]
        return square / max(math.prod(self.W.output_shape) / math.prod(self.W.shape), 1)

    def solve(self, factors: Factors, rhs: Array, guess: Array) -> tuple[Array, Array]:
        """The solution, and the norm of the residual that an iterative solve leaves."""
        if self.exact:
            return self.apply_inverse(factors, rhs), jnp.zeros_like(rhs, shape=len(rhs))

        def shifted(x: Array) -> Array:
            return self.apply_Q(x) + factors.rho * self.apply_gram(x)

        residual = rhs - shifted(guess)
        goal = jnp.maximum(self.cg_reduction * norm(residual), jnp.finfo(rhs.dtype).eps * norm(rhs))
        change = conjugate_gradients(shifted, lambda x: self.apply_inverse(factors, x), residual, goal, CG_STEPS)
        return guess + change.x, change.residual_norm

    @property
    def cg_reduction(self) -> float:
        return CG_REDUCTION

    @property
    def couples(self) -> bool:
        """Whether one product with a k×k matrix is cheaper than Wᵀ, the solve and W in turn."""
        return False

    @property
    def group(self) -> int | None:
        """How many signals a CPU should solve at a time, if not all."""
        return None

    @property
    def banded(self) -> bool:
        """Whether Q is diagonal and `factorise_band` is available."""
        return False

    def factorise_band(self, diagonal: Array, stiffness: Array) -> Band:
        """diag(`diagonal`) + WᵀΘW for each signal, where Θ is the `stiffness` of each row."""
        raise NotImplementedError

    # The exact finishing step.

    @property
    def can_finish(self) -> bool:
        return math.prod(self.W.output_shape) * math.prod(self.W.shape) <= LARGEST_WRITTEN_OUT

    def finishing_system(self, signal: Array, penalised: Array, like: Array) -> WrittenOut:
        """For one signal of the batch, of whose flattened rows only the `penalised` have a weight."""
        matrix, Q = self.W_as_matrix(like), self.Q_as_matrix(like, signal)
        if not self.A.isometric:
            weighted = jnp.where(penalised[:, None], matrix, 0)
            Q = pin_null_space(Q, matmul(weighted.T, weighted))
        return WrittenOut(matrix, Q, 1 + self.gram_bound(matrix))

    def W_as_matrix(self, like: Array) -> Array:
        return self.W.apply(basis(self.W.shape, like)).reshape(math.prod(self.W.shape), -1).T

    def Q_as_matrix(self, like: Array, signal: Array | int = 0) -> Array:
        impulses = basis(self.W.shape, like)
        own = jax.tree.map(lambda a: jnp.broadcast_to(a[signal], (len(impulses), *a.shape[1:])), self.A.own_arrays())
        # The flat barrier keeps LAPACK's column-major layout from reaching an FFT, which XLA's CPU rejects.
        return lax.optimization_barrier(self.with_own(own).apply_Q(impulses).ravel()).reshape(len(impulses), -1)

    def gram_bound(self, matrix: Array) -> Array:
        """At least the largest eigenvalue of WᵀW, given W as a `matrix`."""
        return jnp.max(matmul(jnp.sum(jnp.abs(matrix), axis=1), jnp.abs(matrix)))
