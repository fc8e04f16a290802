"""Textbook transforms, and starting points for `fit`. All come in JAX's default float dtype."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.operators.combined import Grouped
from jax_blorc.operators.regularizers.convolution import Convolution
from jax_blorc.operators.regularizers.differences import Differences, unit_differences
from jax_blorc.operators.regularizers.trend import Trend

__all__ = [
    "centering",
    "dct",
    "dct_filters",
    "difference_filters",
    "finite_difference",
    "identity",
    "total_variation",
    "trend",
]

Shape = int | tuple[int, ...]


def _sizes(shape: Shape) -> tuple[int, ...]:
    sizes = np.atleast_1d(shape)
    if sizes.dtype.kind not in "iu" or sizes.min(initial=1) < 1:
        raise ValueError(f"A shape must be a positive integer or a tuple of them, but is {shape!r}.")
    return tuple(sizes.tolist())


def _times(filters: np.ndarray, factor: float | Array, divisor: int = 1) -> Array:
    if isinstance(factor, jax.core.Tracer):
        return jnp.asarray(filters / divisor) * factor
    return jnp.asarray(filters * (float(factor) / divisor))  # Rounded once. Checkpoints hold a checksum of it.


def identity(n: int) -> Array:
    """The paper's starting point. At unit scale it thresholds nearly everything, and does not learn."""
    return jnp.eye(math.prod(_sizes(n)))


def centering(n: int) -> Array:
    """I − 11ᵀ/n, which removes the mean. Times the noise level, it is a good dense starting point."""
    return identity(n) - 1 / n


def finite_difference(shape: Shape) -> Array:
    """Differences of neighbours along each axis of a row-major flattened signal: total variation.

    >>> finite_difference(3).tolist()
    [[-1.0, 1.0, 0.0], [0.0, -1.0, 1.0]]
    """
    sizes = _sizes(shape)
    n = math.prod(sizes)
    impulses = np.eye(n).reshape(*sizes, n)
    return jnp.asarray(np.concatenate([np.diff(impulses, axis=axis).reshape(-1, n) for axis in range(len(sizes))]))


def dct_basis(sizes: tuple[int, ...]) -> np.ndarray:
    def along(n: int) -> np.ndarray:
        rows = np.cos(np.pi * np.arange(n)[:, None] * (np.arange(n) + 0.5) / n)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    return functools.reduce(np.kron, map(along, sizes))


def dct(shape: Shape) -> Array:
    """The orthonormal DCT-II of a row-major flattened signal. Row 0 is constant."""
    return jnp.asarray(dct_basis(_sizes(shape)))


def dct_filters(taps: Shape, sigma: float | Array = 1.0) -> Convolution:
    """The zero-mean DCT basis as a filter bank, scaled to denoise at noise level `sigma`."""
    sizes = _sizes(taps)
    count = math.prod(sizes) - 1
    if count < 1:
        raise ValueError(f"A zero-mean filter needs at least two taps, but taps is {taps!r}.")
    return Convolution(_times(dct_basis(sizes)[1:].reshape(count, *sizes), sigma, count), zero_mean=True)


def difference_filters(axes: int, weight: float | Array = 1.0) -> Convolution:
    """A bank of one difference along each of 1, 2 or 3 axes, as a starting point for learning filters.

    For a series this is total variation. In an image the filters are 2×2 and must lie wholly inside it, so the
    differences within the last row and within the last column are left out, and nothing penalises the last corner.
    `total_variation` has them all.
    """
    return Convolution(_times(unit_differences(axes), weight), zero_mean=True)


def total_variation(axes: int, weight: ArrayLike = 1.0, isotropic: bool = False) -> Differences | Grouped:
    """Every forward difference along the last 1, 2 or 3 `axes`, with zero at each one's last index.

    For one signal, Wx has the shape (axes, *x.shape), and the `weights` of a solve may be shaped like x or like Wx.
    `weight` is a number, or one for each axis, and is differentiable. If `isotropic`, the penalty is the
    Euclidean norm of the differences at each sample, and not the sum of their magnitudes.

    >>> total_variation(2).apply([[0.0, 1.0], [3.0, 7.0]]).tolist()
    [[[3.0, 6.0], [0.0, 0.0]], [[1.0, 0.0], [4.0, 0.0]]]
    """
    W = Differences.of(axes, weight)
    return Grouped(W) if isotropic and axes > 1 else W


def trend(times: Any, degree: int, weight: ArrayLike = 1.0) -> Trend:
    """The penalty of trend filtering (Tibshirani, 2014), whose minimisers are piecewise polynomials of this `degree`.

    It is weight · D(degree + 1), where D(1) takes the differences of neighbours, and
    D(k + 1) = D(1) · diag(k / (t[i + k] − t[i])) · D(k). Read the fit with `trends`.

    Args:
        times: One for each sample: numbers, or dates, which count in seconds. With leading axes, each signal has its
            own. They may be unsorted or repeated if they are known and serve all signals; samples at one time then get
            one value. Otherwise they must increase strictly, and traced ones that do not give `INVALID_INPUT`.
        degree: 0 for levels, 1 for straight pieces, 2 for parabolas, and so on.
        weight: A number, or one for each row. Wx has degree + 1 fewer entries than there are distinct times.

    >>> trend([0.0, 1.0, 3.0], 1).apply([0.0, 2.0, 2.0]).tolist()
    [-2.0]
    """
    return Trend.of(times, degree, weight)
