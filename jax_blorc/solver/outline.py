"""All that the choice of a plan knows of a problem: its sizes and its structure, but none of its numbers."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jax_blorc.operators.kinds import real_matrix
from jax_blorc.solver.objective import Data, Operators
from jax_blorc.solver.options import Options
from jax_blorc.solver.precision import stops_early
from jax_blorc.solver.scaling.basis import has_basis


class Outline(NamedTuple):
    signals: int
    unknowns: int
    rows: int  # Of the penalty.
    maps: list[Any]  # Of its parts,
    structures: set[Any]  # their structures,
    kinds: set[Any]  # and the kinds of their terms.
    is_l1: bool  # Least squares with ‖Wx‖₁, and nothing else.
    has_one_norm: bool  # Least squares with one real ℓ1 norm or sum of group norms, and nothing else.
    is_denoising: bool  # Least squares with AᵀA = I.
    is_banded: bool
    is_graph: bool  # Whether each row is the difference of two samples.
    has_matrix_A: bool
    has_spectrum: bool  # Whether the FFT diagonalises AᵀA.
    shares_smoothing: bool
    is_float64: bool
    can_be_widened: bool

    @classmethod
    def of(cls, operators: Operators, data: Data, options: Options) -> "Outline":
        parts, A = operators.parts, operators.weighted_A(operators.A)
        maps, kinds = [part.K for part in parts], {part.kind for part in parts}
        is_least_squares = data.datafit is None
        has_penalty_alone = is_least_squares and all(side is None for side in data.bounds)
        is_norm = kinds == {"l1"} or (kinds == {"groups"} and parts[0].has_even_weights)
        # A table's columns are scaled, which filters do not survive.
        is_table = has_basis(A, operators.shape, data.y) and not stops_early(options)
        has_diagonal_A = (A.isometric or A.samplewise) if is_least_squares else A.picks_samples
        penalties = [part.penalty for part in parts if part.penalty is not None]
        return cls(
            signals=len(data.y),
            unknowns=math.prod(operators.shape),
            rows=sum(math.prod(K.output_shape) for K in maps),
            maps=maps,
            structures={None if is_table and K.structure == "periodic" else K.structure for K in maps},
            kinds=kinds,
            is_l1=has_penalty_alone and kinds == {"l1"},
            has_one_norm=has_penalty_alone and len(parts) == 1 and is_norm and not parts[0].is_complex,
            is_denoising=is_least_squares and A.isometric,
            is_banded=kinds == {"l1"} and has_diagonal_A and all(K.band_count is not None for K in maps),
            is_graph=all(K.ends() is not None for K in maps),
            has_matrix_A=real_matrix(A) is not None,
            has_spectrum=A.isometric or A.spectrum(operators.shape) is not None,
            shares_smoothing=data.tuning is None,
            is_float64=operators.smoothing.dtype == jnp.float64,
            can_be_widened=all(piece.any_precision for piece in (A, *maps, *penalties)),
        )
