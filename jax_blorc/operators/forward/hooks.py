"""What the library asks of an A besides its products. Every default follows from `apply` and `adjoint`."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_complex
from jax_blorc.numerics.batch import multiply_spectrum, norm, ratio, white_noise


class Curvature(NamedTuple):
    """AᵀA is about gain·typical·I, and its largest eigenvalue about `gain`."""

    gain: Array | float
    typical: Array | float
    exact: bool


class DataHooks:
    """How y and x are laid out."""

    per_signal: ClassVar[tuple[str, ...]] = ()  # Fields that are broadcast against y, so each signal has its own.
    has_mask: ClassVar[bool] = False  # Whether what `measured` drops is what a mask multiplies by zero.
    complex_data: ClassVar[bool] = False  # Whether y is complex although x is real.

    if TYPE_CHECKING:

        def apply(self, x: Array) -> Array: ...

        def adjoint(self, y: Array) -> Array: ...

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        """The shapes of one y and of one x, given the shape of all the data and the number of axes of x."""
        shape = getattr(self, "shape", None)
        if shape is None:
            return data[max(len(data) - rank, 0) :], data[max(len(data) - rank, 0) :]
        return self._output(shape, dtype).shape, tuple(shape)

    def returns_complex(self, shape: Shape, dtype: Any) -> bool:
        """Whether Ax is complex for a real x."""
        return self.complex_data or jnp.issubdtype(self._output(shape, dtype).dtype, jnp.complexfloating)

    def takes_complex(self, shape: Shape, dtype: Any) -> bool:
        """Whether x is complex whatever y is."""
        return not self.complex_data and self.returns_complex(shape, dtype)

    def _output(self, shape: Shape, dtype: Any) -> jax.ShapeDtypeStruct:
        # The arrays of a batch would add its axes to the result.
        lone = self.with_own({name: jnp.zeros((), jnp.result_type(own)) for name, own in self.own_arrays().items()})
        return jax.eval_shape(lone.apply, jax.ShapeDtypeStruct(shape, dtype))

    def measured(self, y: Array) -> Array:
        """y with zeros wherever it holds no data."""
        return y

    def own_arrays(self) -> dict[str, Array]:
        """The fields named in `per_signal`."""
        return {name: getattr(self, name) for name in self.per_signal}

    def with_own(self, arrays: dict[str, Any]) -> Self:
        return dataclasses.replace(self, **arrays) if arrays else self  # type: ignore[type-var]

    def shared_part(self) -> Self:
        """Without the arrays that belong to each signal."""
        return self.with_own(dict.fromkeys(self.per_signal))


class StructureHooks(DataHooks):
    """The structure of AᵀA, which makes a solve faster."""

    isometric: ClassVar[bool] = False  # Whether AᵀA = I, which allows the shortcuts of denoising.
    samplewise: ClassVar[bool] = False  # Whether AᵀA is diagonal, which keeps the system of a series banded.
    any_precision: ClassVar[bool] = False  # Whether casting its leaves to float64 is all that it needs to work in it.
    mixes_units: ClassVar[bool] = True  # Whether the entries of x may have units of their own, as in a table.
    any_size: ClassVar[bool] = False  # Whether it is `samplewise` or the identity, with only `per_signal` arrays.

    @property
    def summands(self) -> int | Array | None:
        """As for a W: see `regularizers/hooks.py`."""
        return None

    @property
    def picks_samples(self) -> bool:
        """Whether each row of A has at most one entry."""
        return self.any_size

    def normal(self, x: Array) -> Array:
        """AᵀAx, which is the bulk of the work where conjugate gradients run."""
        return self.adjoint(self.apply(x))

    def field_of_view(self, shape: Shape) -> Array | bool:
        """False where x lies outside what was measured, and is only continued by the penalty."""
        return True

    def spectrum(self, shape: Shape) -> Array | None:
        """The eigenvalues of AᵀA as `rfftn` lays them out, if the FFT diagonalises it."""
        return None

    def nearest_spectrum(self, shape: Shape) -> Array | None:
        """Those of a periodic convolution that is close to AᵀA. It preconditions the shifted solve of filters."""
        return self.spectrum(shape)

    def edge_factors(self, shape: Shape, inverse: Array) -> tuple[Array, ...]:
        """What `precondition` needs besides `inverse`, where AᵀA departs from `nearest_spectrum` at its edges."""
        return ()

    def precondition(self, x: Array, inverse: Array, edges: tuple[Array, ...]) -> Array:
        """About (AᵀA + P)⁻¹x for a periodic convolution P, given the `inverse` of `nearest_spectrum` plus P's."""
        return multiply_spectrum(x, inverse)

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        """The model of AᵀA that preconditions the shifted solve. `like` is a zero of the working type."""
        if self.isometric:
            return Curvature(1.0, 1.0, exact=True)
        first = self.with_own({name: own[:1] for name, own in self.own_arrays().items()})

        def size(batch: Array) -> Array:
            return jnp.max(norm(jnp.abs(batch)), initial=0)

        # Three steps of the power method, from a fixed random vector.
        probe = white_noise((1, *shape), like.dtype)
        probe = probe / size(probe) + like
        if self.takes_complex(shape, like.dtype):
            probe = as_complex(probe, like.dtype)
        image = first.normal(probe)
        mean = jnp.sum(probe * image).real
        for _ in range(2):
            image = first.normal(ratio(image, size(image)))
        gain = jnp.where(size(image) > 0, size(image), 1)
        return Curvature(gain, jnp.maximum(mean / gain, 0.01), exact=False)
