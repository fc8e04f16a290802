"""From what users pass to operators. A kind that wraps a foreign type is listed here."""

from typing import Any

import jax
import jax.numpy as jnp

from jax_blorc.operators.banded import BandedMatrix
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.forward.base import ForwardModel, Identity
from jax_blorc.operators.forward.derived import Weighted
from jax_blorc.operators.forward.mask import Mask
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.diagonal import Diagonal
from jax_blorc.operators.sparse import Sparse
from jax_blorc.penalties.base import Penalty


def as_regularizer(W: Any) -> Regularizer:
    if isinstance(W, Regularizer):
        return _pytree(W).checked()
    if isinstance(W, Penalty):
        raise TypeError(
            f"A {type(W).__name__} needs a linear map. Pass Term(W, penalty), with W = jnp.eye(n) for x itself."
        )
    if hasattr(W, "W") and not hasattr(W, "__array__"):
        raise TypeError(
            f"W must be a matrix or a Regularizer, but is a {type(W).__name__}. The last of a Reweighted's "
            "W.passes(y) holds its result, a Model is called as model(y, sigma), and a FitResult has W as result.W."
        )
    return Sparse.of("W", W) or Dense.of("W", W)


def as_operators(W: Any, A: Any, direct: bool = True) -> tuple[Regularizer, ForwardModel]:
    """For a solve, which may hold a W in a form that suits its A, and a `direct` method if it may use one."""
    A = as_forward_model(A)
    if direct and A.picks_samples and (banded := BandedMatrix.recognised(W)):
        return banded, A
    return (Diagonal.of(W) if real_matrix(A) is not None else None) or as_regularizer(W), A


def as_forward_model(A: Any) -> ForwardModel:
    if A is None:
        return Identity()
    if isinstance(A, ForwardModel):
        return _pytree(A).checked()
    if callable(A):
        raise TypeError("A is a bare function. Wrap it as LinearFunction(function, shape of x).")
    return Sparse.of("A", A, complex_allowed=True) or Dense.of("A", A, complex_allowed=True)


def with_samples_kept(A: ForwardModel, kept: jax.Array) -> ForwardModel:
    """A for a part of the measurements, of the same kind if it can be, so that the same methods serve."""
    if isinstance(A, Identity | Mask):
        return Mask(kept if isinstance(A, Identity) else jnp.multiply(*jnp.broadcast_arrays(A.observed, kept)))
    return with_rows_weighted(A, kept)


def with_rows_weighted(A: ForwardModel, factors: jax.Array) -> ForwardModel:
    """`factors` is shaped like one signal's y."""
    return A.with_rows_scaled(factors[None]) if isinstance(A, Dense | Sparse) else Weighted(A, factors)


def real_matrix(A: ForwardModel) -> jax.Array | None:
    """A itself, if it is held as a dense matrix of real numbers."""
    return A.matrix if isinstance(A, Dense) and not jnp.iscomplexobj(A.matrix) else None


def _pytree(operator: Any) -> Any:
    if jax.tree_util.all_leaves([operator]):
        raise TypeError(f"{type(operator).__name__} must be a pytree. Use jax.tree_util.register_dataclass on it.")
    return operator
