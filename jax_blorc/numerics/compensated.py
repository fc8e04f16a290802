"""Sums and linear maps to about twice the precision of float32, in float32 operations alone.

Nothing here relies on how a product is rounded, so a compiler may fuse it with a sum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import fixed_part_of, joined, opaque, parameters_of
from jax_blorc.numerics.batch import each, highest_of_all, peak
from jax_blorc.numerics.hints import stored
from jax_blorc.numerics.loops import varying_like

PAIR_EPSILON = 2.0**-42  # The rounding error of `exact_product`, relative to its terms.
MANTISSA, EXPONENT_BIAS = 23, 127
MOST_BITS = 8  # In a slice. Three of these hold a whole mantissa.
ALL_BITS = 80  # A cut this deep drops nothing that matters.
# The slices that are multiplied: for the operator and for the vector, the cuts between which each lies. None is the
# end of the number. Terms without None are exact, and the others are below 2⁻²¹ of the whole for sums of 4,096.
TERMS = (
    *(((i, i + 1), (j, j + 1)) for i in range(3) for j in range(3 - i)),
    *(((i, i + 1), (3 - i, None)) for i in range(3)),
    ((3, None), (0, None)),
)


class Pair(NamedTuple):
    """The number high + low, of which `high` is the rounding."""

    high: Array
    low: Array

    @classmethod
    def of(cls, value: Array) -> "Pair":
        """The value is kept in memory, so that every reader gets the same rounding of it."""
        return cls(stored(opaque(value)), jnp.zeros_like(value))

    def plus(self, other: "Pair") -> "Pair":
        high, error = _sum_and_error(self.high, other.high)
        return Pair(*_sum_and_error(high, error + (self.low + other.low)))

    def minus(self, other: "Pair") -> "Pair":
        return self.plus(Pair(-other.high, -other.low))

    def times(self, factor: Array) -> "Pair":
        """Each is cut into halves of 12 bits, whose products do not round (Dekker, 1971)."""
        (a, b), (c, d) = _halves(self.high), _halves(factor)
        cross = Pair(*_sum_and_error(a * d, b * c))
        return Pair(a * c, b * d + self.low * factor).plus(cross)


def _halves(value: Array) -> tuple[Array, Array]:
    leading = lax.bitcast_convert_type(lax.bitcast_convert_type(value, jnp.int32) & -(2**12), jnp.float32)
    return leading, value - leading


def _sum_and_error(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b as it is rounded, and exactly what that lost (Knuth's two-sum)."""
    rounded = a + b
    from_b = rounded - a
    return rounded, (a - (rounded - from_b)) + (b - from_b)


def power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type((exponent.astype(jnp.int32) + EXPONENT_BIAS) << MANTISSA, jnp.float32)


def exponent_of(value: Array) -> Array:
    """⌊log₂ value⌋, kept to where a power of two and its inverse are both normal numbers."""
    return jnp.clip((lax.bitcast_convert_type(value, jnp.int32) >> MANTISSA) - EXPONENT_BIAS, -124, 124)


def exact_product(apply: Callable[[Any, Array], Array], operator: Any, vector: Pair, summands: Any) -> Pair:
    """`apply(operator, vector)` for a batch, where each result adds at most `summands` products of an entry of each.

    Both are cut into slices of so few bits that these sums do not round (Ozaki et al., 2012), and so the operator's
    own fast product serves. Where `summands` is None, the result has the rounding error of that product.
    """
    parameters = parameters_of(operator)
    if summands is None or not jax.tree.leaves(parameters):
        return Pair.of(apply(operator, vector.high)).plus(Pair.of(apply(operator, vector.low)))
    if getattr(operator, "takes_pairs", False):
        return stored(apply(operator, vector))  # type: ignore[arg-type]
    (entries,), structure = jax.tree.flatten(parameters)
    entries_scale, vector_scale = exponent_of(highest_of_all(jnp.abs(entries))) + 2, exponent_of(peak(vector.high)) + 2
    entries = entries * power_of_two(-entries_scale)
    high, low = (part * each(power_of_two(-vector_scale), part) for part in vector)
    # Now all are below ½. A slice of b bits is then an integer up to 2ᵇ⁻¹, and float32 holds those up to 2²⁴.
    bits = jnp.clip((25 - exponent_of(jnp.asarray(summands, jnp.float32))) // 2, 1, MOST_BITS)

    def cut(values: Array, level: Array) -> Array:
        depth = jnp.where(level < 0, ALL_BITS, level * bits)
        return jnp.round(values * power_of_two(depth)) * power_of_two(-depth)

    def add_term(total: Pair, levels: Any) -> tuple[Pair, None]:
        (first, last), (start, stop) = levels
        sliced = jax.tree.unflatten(structure, [cut(entries, last) - cut(entries, first)])
        part = cut(high, stop) - cut(high, start) + jnp.where(stop < 0, low, 0)
        product = apply(joined(fixed_part_of(operator), sliced), part)
        # An exact term lies on a known grid, which lets this remove the rounding of an FFT.
        return total.plus(Pair.of(cut(product, jnp.where(stop < 0, -1, last + stop)))), None

    levels = np.array([[[-1 if level is None else level for level in own] for own in term] for term in TERMS], np.int32)
    zero = jnp.zeros_like(high, shape=jax.eval_shape(apply, operator, high).shape)
    total, _ = lax.scan(add_term, varying_like(Pair(zero, zero), high, entries), levels)
    return Pair(*(part * power_of_two(entries_scale) * each(power_of_two(vector_scale), part) for part in total))
