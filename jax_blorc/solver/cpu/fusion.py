"""What the hints of `numerics/hints.py` mean on a CPU. Both are ordinary operations that change no value."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import reduce_together
from jax_blorc.numerics.hints import stored_p, together_p


def _add_nothing(*arrays: Array) -> Sequence[Array]:
    """A reduction is the only operation for which XLA makes one kernel with several results. This one adds zero."""
    zeros = [np.array(-0.0).astype(array.dtype) for array in arrays]  # −0 leaves even the sign of a zero alone.
    margins = [(1, 0, 0)] + [(0, 0, 0)] * arrays[0].ndim
    pairs = [lax.pad(lax.expand_dims(array, [0]), zero, margins) for array, zero in zip(arrays, zeros, strict=True)]
    adders = [lax.bitwise_or if array.dtype == bool else lax.add for array in arrays]
    return reduce_together(pairs, adders, (0,), starts=zeros)


def _behind_branch(*arrays: Array) -> Sequence[Array]:
    """XLA moves no arithmetic across a branch whose outcome it does not know."""
    return lax.cond(opaque(np.True_), lambda same: same, opaque, arrays)


def _lower_as(function: Callable[..., Sequence[Array]], context: Any, *arrays: Any) -> Any:
    with jax.enable_x64(True):  # A solve may be widened although the setting is off.
        return mlir.lower_fun(function)(context, *arrays)


mlir.register_lowering(together_p, functools.partial(_lower_as, _add_nothing), platform="cpu")
mlir.register_lowering(stored_p, functools.partial(_lower_as, _behind_branch), platform="cpu")
