"""The shifted solve (Q + ρWᵀW) d = rhs, where Q is AᵀA scaled to a norm near 1.

This is its matrix-free form: conjugate gradients, preconditioned by a diagonal. An operator with more structure
subclasses it. Where Q fits that structure too, the preconditioner is the exact inverse, and is all that runs.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import basis, matmul, norms
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.numerics.matrices import pin_null_space
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.systems.row_gram import MatrixRows, RowGram
from jax_blorc.operators.systems.written_out import WrittenOut

# ρ for a W with as many rows as columns. The small eigenvalues of an A call for less.
FIRST_RHO = 5.0  # Fitted on filter problems.
FIRST_RHO_WITH_A = 0.2  # Fitted on inverse problems.
# ADMM restarts CG from its last answer, so a modest reduction per call keeps ahead of the outer error.
CG_REDUCTION = 0.1  # Fitted on inverse problems.
CG_STEPS = 30  # Bounds the cost of one call. The next goes on from it.
LARGEST_WRITTEN_OUT = 2**22  # Entries. A larger matrix-free W is never written out as a matrix.


class Rows(Protocol):
    """All that a system needs of W."""

    @property
    def shape(self) -> Shape: ...

    @property
    def output_shape(self) -> Shape: ...

    def apply(self, x: Array) -> Array: ...

    def adjoint(self, u: Array) -> Array: ...

    @property
    def band_count(self) -> int | None: ...

    def band(self) -> Array: ...

    def along_band(self, rows: Array) -> Array: ...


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

    W: Rows  # With unit rows.
    A: ForwardModel
    gain: Array | float  # Q = AᵀA / gain.
    model: Array | float
    gram: Array
    exact: bool = dataclasses.field(metadata={"static": True})  # Whether both are more than approximations.

    dense: ClassVar[bool] = False  # Whether W is held as a matrix.
    separable: ClassVar[bool] = False  # Whether each row of W is ±1 at a sample of its own, as in a lasso.
    RHO_LIMIT: ClassVar[float] = -0.5  # ρ and 1/ρ stay below this power of the machine epsilon.

    @classmethod
    def of(cls, W: Rows, A: ForwardModel, like: Array, diagonal: Array | float) -> Self:
        """`diagonal` is that of WᵀW, or its mean."""
        gain, typical, _ = A.curvature(W.shape, like)
        return cls(W, A.shared_part(), gain, typical, like + diagonal, exact=False)

    def with_own(self, arrays: dict[str, Array]) -> Self:
        """For a batch, with the arrays of A that belong to each of its signals."""
        return dataclasses.replace(self, A=self.A.with_own(arrays))

    def made_portable(self) -> Self:
        """Without the kernels that only a CPU has."""
        return self

    def apply_Q(self, x: Array) -> Array:
        return x if self.A.isometric else self.A.normal(x) / self.gain

    def apply_gram(self, x: Array) -> Array:
        return self.W.adjoint(self.W.apply(x))

    def apply_inverse(self, factors: Factors, x: Array) -> Array:
        return jnp.broadcast_to(factors.inverse, x.shape) * x

    def factorise(self, rho: Array) -> Factors:
        return Factors(rho, 1 / (self.model + rho * self.gram))

    def first_rho(self) -> Array | float:
        return (FIRST_RHO if self.A.isometric else FIRST_RHO_WITH_A) / self.redundancy

    @property
    def redundancy(self) -> float:
        """The mean eigenvalue of WᵀW, but at least 1. The best ρ is inversely proportional to it."""
        return max(math.prod(self.W.output_shape) / math.prod(self.W.shape), 1)

    def solve(self, factors: Factors, rhs: Array, guess: Array) -> tuple[Array, Array]:
        """The solution, and the norm of the residual that an iterative solve leaves."""
        if self.exact:
            return self.apply_inverse(factors, rhs), jnp.zeros_like(rhs, shape=len(rhs))

        def shifted(x: Array) -> Array:
            return self.apply_Q(x) + factors.rho * self.apply_gram(x)

        residual = rhs - shifted(guess)
        residual_norm, rhs_norm = norms(residual, rhs)
        goal = jnp.maximum(self.cg_reduction * residual_norm, jnp.finfo(rhs.dtype).eps * rhs_norm)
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
    def filters(self) -> Array | None:
        """Those of W, if it is a periodic filter bank."""
        return None

    @property
    def banded(self) -> bool:
        """Whether W has a band, and Q is diagonal."""
        return self.W.band_count is not None and (self.A.isometric or self.A.samplewise)

    @property
    def descends(self) -> bool:
        """Whether this is denoising, with a W that has a `row_gram`."""
        return False

    def row_gram(self) -> RowGram:
        raise TypeError(f"A {type(self).__name__} has no cheap product with WWᵀ.")

    # The exact finishing step.

    @property
    def can_finish(self) -> bool:
        return math.prod(self.W.output_shape) * math.prod(self.W.shape) <= LARGEST_WRITTEN_OUT

    def finishing_system(self, signal: Array, penalised: Array, like: Array) -> WrittenOut:
        """For one signal of the batch, of whose flattened rows only the `penalised` have a weight."""
        matrix, Q = self.W_as_matrix(like), None
        if not self.A.isometric:
            weighted = jnp.where(penalised[:, None], matrix, 0)
            Q = pin_null_space(self.Q_as_matrix(like, signal), matmul(weighted.T, weighted))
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseSystem(ShiftedSystem):
    """For a W that is a list of entries."""

    @property
    def descends(self) -> bool:
        return self.A.isometric

    def row_gram(self) -> RowGram:
        return MatrixRows.of(self.W, self.gram)
