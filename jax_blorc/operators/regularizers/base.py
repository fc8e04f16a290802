"""What a W of your own must have, and what it may add. Every default follows from `shape` and `apply`."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, parameters_of
from jax_blorc.numerics.batch import transposed, white_noise

PROBES = 32  # Random signals from which the norms of the rows are estimated, to about an eighth.


class Regularizer(abc.ABC):
    """The base of every W. Subclass it as a pytree, with a `shape` and an `apply`.

    `shape` is that of one signal. Float leaves are differentiated and learned; other leaves stay fixed.
    """

    any_precision: ClassVar[bool] = False  # Whether casting its leaves to float64 is all that it needs to work in it.

    if TYPE_CHECKING:  # A dataclass would take a real property for the default of its field.

        @property
        def shape(self) -> Shape: ...

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """Wx: from (..., *shape) to (..., *output_shape). It must be linear in x."""

    def adjoint(self, u: Array) -> Array:
        """Wᵀu, for any leading axes."""
        return transposed(self.apply, u, len(self.output_shape), self.shape)

    def checked(self) -> "Regularizer":
        """The operator with JAX arrays as leaves. Raises an error if they are not what it needs."""
        return jax.tree.map(jnp.asarray, self)

    def fitted(self, shape: Shape) -> "Regularizer | None":
        """Its form for signals of this shape, or None if they do not fit."""
        return self if shape == tuple(self.shape) else None

    def squared_row_norms(self) -> Array:
        """Broadcast against a batch of Wx. They set the width of the smoothing, and by default are estimates."""
        return jnp.mean(responses_to_noise(self) ** 2, axis=0, keepdims=True)

    @property
    def summands(self) -> int | Array | None:
        """If W has one float array, and each entry of Wx and of Wᵀu is a sum of at most this many products with its
        entries, then `numerics/compensated.py` can apply it to twice the precision. Otherwise None."""
        return None

    @property
    def output_shape(self) -> Shape:
        """The shape of Wx for one signal. Each entry is a row of W."""
        return jax.eval_shape(self.apply, jax.ShapeDtypeStruct(self.shape, _dtype_of(self))).shape

    @property
    def filter_shape(self) -> Shape:
        """The window that slides over signals of any size, or () if W is made for one size."""
        return ()

    @property
    def signal_rank(self) -> int:
        return len(self.filter_shape or self.shape)

    @property
    def channel_count(self) -> int:
        """The number of filters, or else of rows."""
        return self.output_shape[0]

    def described(self) -> str:
        return f"a {type(self).__name__} for signals of shape {self.shape}"


def responses_to_noise(W: Regularizer) -> Array:
    """Their mean square is the squared norm of each row."""
    return W.apply(white_noise((PROBES, *W.shape), _dtype_of(W)))


def _dtype_of(W: Regularizer) -> Any:
    return jnp.result_type(float, *jax.tree.leaves(parameters_of(W)))
