"""Parallel-beam tomography as a forward model."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import matmul
from jax_blorc.numerics.loops import varying_like
from jax_blorc.operators.forward.base import ForwardModel

NEIGHBOURS = (-1, 0, 1)  # A pixel reaches the points of the turned grid within √2, so three along each axis.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Radon(ForwardModel):
    """The sinogram of an image, of shape (detector, angles), as `skimage.transform.radon` computes it.

    Each ray is the sum of the bilinearly interpolated image at steps of one pixel. The axis of rotation goes through
    the pixel `shape // 2`, and a detector cell is one pixel wide.

    Attributes:
        shape: That of the image, or the side of a square one.
        theta: The angles in degrees. Default: 0 to 179.
        centre: Where on the detector the axis lies, in cells. Default: `detector // 2`.
        circle: Whether the object lies within the circle that fits a square image, so that the detector is as wide as
            the image. Otherwise it is √2 times the longer side, rounded up.
    """

    shape: Shape = dataclasses.field(metadata={"static": True})
    theta: Any = dataclasses.field(default_factory=lambda: np.arange(180.0))
    centre: Any = None
    circle: bool = dataclasses.field(default=True, metadata={"static": True})

    any_precision, mixes_units = True, False

    def __post_init__(self) -> None:
        sides = np.atleast_1d(self.shape)
        if sides.dtype.kind not in "iu" or sides.shape not in ((1,), (2,)) or sides.min() < 1:
            raise ValueError(f"Radon takes the image's shape first, such as 256 or (200, 300), but got {self.shape}.")
        if self.circle and sides[0] != sides[-1]:
            raise ValueError(f"An image of shape {self.shape} is not square. Crop it, or give circle=False.")
        object.__setattr__(self, "shape", (int(sides[0]), int(sides[-1])))

    @property
    def detector(self) -> int:
        """The number of its cells."""
        return self.shape[0] if self.circle else math.ceil(math.sqrt(2) * max(self.shape))

    def checked(self) -> "Radon":
        theta = as_floats("Radon's theta", np.arange(180.0) if self.theta is None else self.theta)
        centre = as_floats("Radon's centre", self.detector // 2 if self.centre is None else self.centre)
        if theta.ndim != 1 or not theta.size or centre.ndim:
            raise ValueError(
                f"Radon needs a list of angles and one centre, not shapes {theta.shape} and {centre.shape}."
            )
        return Radon(self.shape, theta, centre, bool(self.circle))

    def apply(self, x: Array) -> Array:
        x = as_floats("x", x, complex_allowed=True)
        _check_trailing("images", x, self.shape)
        (height, width), (turns, centre) = self.shape, self._geometry(x)
        # Two zeros on each side take the points that miss the image.
        padded = lax.collapse(jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(2, 2), (2, 2)]), x.ndim - 2)
        along, cells = jnp.indices((self.detector,) * 2, centre.dtype)
        along, across = along - self.detector // 2, cells - centre

        def project(turn: Array) -> Array:
            cos, sin = turn
            row, down = _whole_and_fraction(cos * along - sin * across + (height // 2 + 2), height + 2)
            column, right = _whole_and_fraction(sin * along + cos * across + (width // 2 + 2), width + 2)
            corner = row * (width + 4) + column
            upper = _between(_taken(padded, corner), _taken(padded, corner + 1), right)
            lower = _between(_taken(padded, corner + (width + 4)), _taken(padded, corner + (width + 5)), right)
            # On a CPU, `jnp.sum` would take four times as long as this product.
            return matmul(jnp.ones(self.detector, upper.dtype), _between(upper, lower, down))

        return jnp.moveaxis(lax.map(jax.checkpoint(project), turns), 0, -1)

    def adjoint(self, y: Array) -> Array:
        """The transpose of `apply`, pixel by pixel. JAX's own would scatter, which is several times slower."""
        y = as_floats("y", y, complex_allowed=True)
        turns, centre = self._geometry(y)
        _check_trailing("sinograms", y, (self.detector, len(turns)))
        projections = jnp.pad(jnp.moveaxis(y, -1, 0), [(0, 0)] * (y.ndim - 1) + [(3, 3)])
        rows, columns = jnp.indices(self.shape, centre.dtype)
        rows, columns = rows - self.shape[0] // 2, columns - self.shape[1] // 2

        def smear(image: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
            (cos, sin), projection = view
            across, along = cos * columns - sin * rows + centre, sin * columns + cos * rows + self.detector // 2
            cell, step = jnp.floor(across + 0.5), jnp.floor(along + 0.5)
            index = jnp.clip(cell, -2, self.detector + 1).astype(jnp.int32) + 3

            def share(side: int, ahead: int) -> Array:
                sideways, onwards = cell + side - across, step + ahead - along
                on_ray = (step + ahead >= 0) & (step + ahead < self.detector)
                return jnp.where(
                    on_ray, _tent(cos * sideways + sin * onwards) * _tent(cos * onwards - sin * sideways), 0
                )

            for side in NEIGHBOURS:
                weight = functools.reduce(jnp.add, (share(side, ahead) for ahead in NEIGHBOURS))
                image += jnp.broadcast_to(weight, image.shape) * _taken(projection, index + side)
            return image, None

        blank = varying_like(jnp.zeros_like(y, shape=y.shape[:-2] + self.shape), centre)
        return lax.scan(jax.checkpoint(smear), blank, (turns, projections))[0]

    def nearest_spectrum(self, shape: Shape) -> Array:
        # AᵀA spreads a point into a star that is nearly the same everywhere. Tapered, it gives the nearest circulant.
        middle = tuple(size // 2 for size in shape)
        star = self.normal(jnp.zeros(shape, self.theta.dtype).at[middle].set(1))
        taper = np.outer(*(1 - np.abs(np.arange(size) - size // 2) / (size // 2 + 1) for size in shape))
        return jnp.fft.rfftn(jnp.fft.ifftshift(star * taper.astype(star.dtype))).real

    def _geometry(self, data: Array) -> tuple[Array, Array]:
        """The cosine and sine of each angle, and the centre, in the precision of `data`."""
        own, dtype = self.checked(), jnp.promote_types(data.real.dtype, jnp.float32)
        angles = jnp.deg2rad(own.theta.astype(dtype))
        return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), own.centre.astype(dtype)


def _check_trailing(kind: str, data: Array, shape: Shape) -> None:
    if data.shape[-2:] != shape:
        raise ValueError(f"This Radon takes {kind} of shape {shape}, but got {data.shape}.")


def _whole_and_fraction(position: Array, last: int) -> tuple[Array, Array]:
    whole = jnp.floor(position)
    return jnp.clip(whole, 0, last).astype(jnp.int32), position - whole


def _taken(values: Array, indices: Array) -> Array:
    return values.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _between(first: Array, second: Array, fraction: Array) -> Array:
    return first + jnp.broadcast_to(fraction, first.shape) * (second - first)


def _tent(distance: Array) -> Array:
    height = 1 - jnp.abs(distance)
    return jnp.where(height > 0, height, 0)
