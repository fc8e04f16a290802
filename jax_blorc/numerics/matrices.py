"""Small symmetric matrices."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jax_blorc.numerics.batch import matmul


def cholesky(symmetric: Array) -> Array:
    """The lower factor. LAPACK reads by columns, so the transpose spares a copy."""
    return lax.linalg.cholesky(symmetric.T, symmetrize_input=False)


def invert_positive(matrix: Array, portable: bool = False) -> Array:
    root = (invert_triangles if portable else invert_triangle_p.bind)(cholesky(matrix))
    return matmul(root.T, root)


def invert_triangles(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


# A primitive, so that `solver/cpu/lowering.py` can give a CPU its own way.
invert_triangle_p = Primitive("blorc_invert_triangle")
invert_triangle_p.def_impl(invert_triangles)
invert_triangle_p.def_abstract_eval(lambda lower: lower)
mlir.register_lowering(invert_triangle_p, mlir.lower_fun(invert_triangles, multiple_results=False))
batching.primitive_batchers[invert_triangle_p] = lambda arrays, axes: (
    invert_triangle_p.bind(jnp.moveaxis(arrays[0], axes[0], 0)),
    0,
)


def null_projector(symmetric: Array) -> Array:
    """For a positive semidefinite matrix."""
    vectors, values = lax.linalg.eigh(symmetric, symmetrize_input=False)
    null = values <= 4 * math.sqrt(len(values)) * jnp.finfo(values.dtype).eps * values[-1]
    return matmul(jnp.where(null[None], vectors, 0), vectors.T)
