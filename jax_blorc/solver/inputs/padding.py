"""Enlarge a problem with filters to lengths at which an FFT is fast. A TPU's takes quadratic time at a prime length.

The new samples have data of zero and no weighted row, so they change neither the minimiser nor its derivative.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.regularizers.periodic import Periodic
from jax_blorc.solver.carry import Carry
from jax_blorc.solver.inputs.arguments import Signals
from jax_blorc.solver.methods.admm import PLAIN_BUDGET
from jax_blorc.solver.objective import Data, Operators
from jax_blorc.solver.options import Options
from jax_blorc.solver.parts import Part
from jax_blorc.solver.precision import stops_early

GOOD_FACTORS = (2, 3, 5, 7)
SHORT = 64  # Up to here, any length is fast.


def good_length(length: int) -> int:
    def is_good(length: int) -> bool:
        for factor in GOOD_FACTORS:
            while length % factor == 0:
                length //= factor
        return length == 1

    return length if length <= SHORT else next(filter(is_good, itertools.count(length)))


def at_good_lengths(operators: Operators, data: Data, options: Options) -> Operators:
    """Those for the enlarged signals, or the same object. Only least squares with ℓ1 is enlarged."""
    (part, *others), shape = operators.parts, tuple(map(good_length, operators.shape))
    is_l1 = part.kind == "l1" and not others and data.datafit is None and all(side is None for side in data.bounds)
    if not (is_l1 and isinstance(part.K, Periodic) and operators.A.any_size) or shape == operators.shape:
        return operators
    if len(shape) == 1 and options.max_iter > PLAIN_BUDGET and not options.is_admm_alone:  # A band needs no FFT.
        return operators
    # An iteration that stops early does depend on the padding, and a CPU's FFT has no need of it.
    if stops_early(options) and jax.default_backend() == "cpu" and not options.is_portable:
        return operators
    return operators._replace(parts=(Part(Periodic(part.K.filters, shape, part.K.has_fixed_means)),))


def padded(signals: Signals, shape: Shape) -> Signals:
    """A observes the new samples."""

    def pad(leaf: Array, value: Any) -> Array:
        margins = [(0, new - old) for old, new in zip(leaf.shape[-len(shape) :], shape, strict=True)]
        return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - len(shape)) + margins, constant_values=leaf.dtype.type(value))

    def is_carry(node: Any) -> bool:  # It has the enlarged size already.
        return isinstance(node, Carry)

    others = signals._replace(own_arrays={})
    with_zeros = jax.tree.map(lambda leaf: leaf if is_carry(leaf) else pad(leaf, 0), others, is_leaf=is_carry)
    return with_zeros._replace(own_arrays=jax.tree.map(lambda leaf: pad(leaf, 1), signals.own_arrays))
