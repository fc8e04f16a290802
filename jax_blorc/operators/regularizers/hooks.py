"""What the library asks of a W besides its products. Every default follows from `shape` and `apply`."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_array, broadcast, is_known, map_parameters, opaque, parameters_of
from jax_blorc.numerics.batch import ratio, safe_norm, white_noise
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.part import Part
from jax_blorc.operators.systems.shifted import ShiftedSystem

PROBES = 32  # Random signals from which the norms of the rows are estimated, to about an eighth.


class Shapes:
    if TYPE_CHECKING:  # A dataclass would take a real property for the default of its field.

        @property
        def shape(self) -> Shape: ...

        def apply(self, x: Array) -> Array: ...

        def adjoint(self, u: Array) -> Array: ...

    @property
    def output_shape(self) -> Shape:
        """The shape of Wx for one signal. Each entry is a row of W."""
        return jax.eval_shape(self.apply, jax.ShapeDtypeStruct(self.shape, self._dtype)).shape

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

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(float, *jax.tree.leaves(parameters_of(self)))


class SolverHooks(Shapes):
    any_precision: ClassVar[bool] = False  # Whether casting its leaves to float64 is all that it needs to work in it.
    takes_pairs: ClassVar[bool] = False  # Whether its products take a compensated `Pair` too. It needs `summands`.

    def fitted(self, shape: Shape) -> Any:
        """The `Regularizer` as which the solver uses W on signals of this shape, or None if they do not fit."""
        return self if shape == tuple(self.shape) else None

    def penalty_parts(self) -> tuple[Part, ...]:
        """The summands of the penalty."""
        return (Part(self),)

    @property
    def is_plain(self) -> bool:
        """Whether the penalty is just ‖Wx‖₁."""
        return self.penalty_parts()[0].W is self

    @property
    def periodic_filters(self) -> Array | None:
        """Those of W, if it is a periodic filter bank."""
        return None

    def squared_row_norms(self) -> Array:
        """Broadcast against Wx. They set the width of the smoothing, and by default are estimates."""
        return jnp.mean(self._probed() ** 2, axis=0, keepdims=True)

    def normalised(self) -> tuple["SolverHooks", Array]:
        """The operator with rows of about unit norm, and the norms that were divided out."""
        responses = self._probed().reshape(PROBES, -1)
        norms = safe_norm(responses.T).reshape(self.output_shape) / math.sqrt(PROBES)
        return RowScaled(self, ratio(1.0, norms)), norms[None]

    def with_rows_scaled(self, factors: Array) -> "SolverHooks":
        """`factors` is shaped like the norms from `normalised`."""
        return RowScaled(self, factors[0])

    def with_columns_scaled(self, factors: Array) -> Any:
        """`factors` is shaped like x, and positive."""
        return ColumnScaled(self, factors)

    def row_means(self) -> Any:
        """If W has one float array, of the entries of its rows: W with each replaced by its row's mean. Else None."""
        return None

    @property
    def summands(self) -> int | Array | None:
        """If W has one float array, and each entry of Wx and of Wᵀu is a sum of at most this many products with its
        entries, then `numerics/compensated.py` can apply it to twice the precision. Otherwise None."""
        return None

    @property
    def may_pick_entries(self) -> bool:
        """Whether a row may have a single entry. It needs `summands`."""
        return False

    def zeroed(self, x: Array, rows: Array) -> Array:
        """x with exact zeros where one of these rows, whose responses are zero, picks out a single entry."""
        if not self.may_pick_entries:
            return x
        support = map_parameters(lambda entries: (entries != 0).astype(x.dtype), self)
        picks_one = support.apply(opaque(jnp.ones_like(x, shape=(1, *x.shape[1:])))) == 1
        return jnp.where(support.adjoint((rows & picks_one).astype(x.dtype)) > 0, 0, x)

    def shifted_system(self, A: ForwardModel, like: Array) -> ShiftedSystem:
        """The linear algebra of every method. Called on the `normalised` operator."""
        return ShiftedSystem.of(self, A, like, math.prod(self.output_shape) / math.prod(self.shape))

    def enlarged(self, shape: Shape) -> Any:
        """For a periodic W: the same on larger signals. Otherwise None."""
        return None

    def doubled(self) -> Any:
        """W on the two halves of a signal of twice the length, where that beats `parts.EachPart`. Otherwise None."""
        return None

    # On series, each row may touch only a few neighbours.

    @property
    def band_count(self) -> int | None:
        """If so, the most rows that start at one sample."""
        return None

    def band(self) -> Array:
        """The entries of those rows, as `numerics/banded.py` takes them."""
        raise NotImplementedError

    def along_band(self, rows: Array) -> Array:
        """A batch of values for the rows as (batch, `band_count`, samples), with zero where there is no row."""
        raise NotImplementedError

    # A W may depend on the times of the samples.

    @property
    def batch_shape(self) -> Shape:
        """The leading axes of its float arrays, if each signal has a W of its own."""
        return ()

    def tied(self) -> "tuple[Any, Array] | None":
        """If samples share unknowns or are out of order: the W for those unknowns, and each sample's index there."""
        return None

    # A `fitted` operator may have more rows than the user's. They get the weight 0.

    @property
    def valid_shape(self) -> Shape:
        """The leading corner of `output_shape` that belongs to the user's problem."""
        return self.output_shape

    def masked(self, rows: Array) -> Array:
        """Values for the rows in `valid_shape`, with zero at any that the user's W does not have."""
        return rows

    def checked_weights(self, weights: Any) -> Any:
        """A user's weights as an array. Raises an error if they are known to be negative."""
        array = as_array("weights", weights, complex_allowed=True)
        if is_known(weights):
            known = np.asarray(weights)
            parts = np.stack([known.real, known.imag]) if np.iscomplexobj(known) else known
            if np.any(parts < 0):
                raise ValueError(f"weights must be ≥ 0, but the smallest is {np.nanmin(parts)}.")
        return array

    def weights_for_rows(self, weights: Array, batch: Shape) -> Array:
        """A user's weights, with one for each row of each signal."""
        return broadcast("weights", weights, batch + self.valid_shape, "the shape of Wx,")

    def _probed(self) -> Array:
        """Responses to white noise, whose mean square is the squared norm of each row."""
        return self.apply(white_noise((PROBES, *self.shape), self._dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowScaled(SolverHooks):
    """W with a factor on each row."""

    W: SolverHooks
    factors: Array

    @property
    def shape(self) -> Shape:
        return tuple(self.W.shape)

    @property
    def output_shape(self) -> Shape:
        return self.factors.shape

    def apply(self, x: Array) -> Array:
        return self._scaled(self.W.apply(x))

    def adjoint(self, u: Array) -> Array:
        return self.W.adjoint(self._scaled(u))

    def _scaled(self, rows: Array) -> Array:
        return jnp.broadcast_to(self.factors, rows.shape) * rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ColumnScaled(SolverHooks):
    """W with a factor on each column."""

    W: SolverHooks
    factors: Array

    @property
    def shape(self) -> Shape:
        return self.factors.shape

    @property
    def output_shape(self) -> Shape:
        return self.W.output_shape

    @property
    def valid_shape(self) -> Shape:
        return self.W.valid_shape

    def apply(self, x: Array) -> Array:
        return self.W.apply(jnp.broadcast_to(self.factors, x.shape) * x)

    def adjoint(self, u: Array) -> Array:
        x = self.W.adjoint(u)
        return jnp.broadcast_to(self.factors, x.shape) * x

    def masked(self, rows: Array) -> Array:
        return self.W.masked(rows)

    def zeroed(self, x: Array, rows: Array) -> Array:
        return self.W.zeroed(x, rows)
