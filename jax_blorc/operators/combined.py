"""Penalties that are made from others: `Grouped` and `Stacked`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, broadcast, is_concrete
from jax_blorc.operators.kinds import as_regularizer
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.part import Part


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grouped(Regularizer):
    """The sum of the Euclidean norms of groups of rows, used wherever a W is.

    `groups` holds an integer for each row of a matrix, or for each filter, which is then grouped at every position.
    None puts them all in one group. The `weights` of a solve multiply the rows inside the norms. There may instead be
    one for each group, in the order of their integers.
    """

    W: Any
    groups: Any = None

    @property
    def _own(self) -> Regularizer:
        return as_regularizer(self.W)

    def checked(self) -> "Grouped":
        W = _checked_part(self._own)
        if not W.is_plain:
            raise TypeError(
                "Grouped needs a matrix or filters. Group each part, and then stack them: Stacked(Grouped(W1), W2)."
            )
        if self.groups is None:
            return Grouped(W)
        groups = np.asarray(self.groups) if is_concrete(self.groups) else jnp.asarray(self.groups)
        if groups.dtype.kind not in "iu" or groups.shape != (W.channel_count,):
            raise ValueError(
                f"groups must hold one integer for each of the {W.channel_count} rows or filters of {W.described()}, "
                f"but has shape {groups.shape} and dtype {groups.dtype}."
            )
        if isinstance(groups, np.ndarray):
            return Grouped(W, np.unique(groups, return_inverse=True)[1].astype(np.int32))
        return Grouped(W, jnp.unique(groups, return_inverse=True, size=len(groups))[1].astype(jnp.int32))

    def penalty_parts(self) -> tuple[Part, ...]:
        return (Part(self._own, self.groups, is_grouped=True),)

    def fitted(self, shape: Shape) -> "Grouped | None":
        W = self._own.fitted(shape)
        return None if W is None else Grouped(W, self.groups)

    def weights_for_rows(self, weights: Array, batch: Shape) -> Array:
        return self._own.weights_for_rows(weights, batch)

    def checked_weights(self, weights: Any) -> Array:
        weights = self._own.checked_weights(weights)
        axis = weights.ndim - (len(self.filter_shape) + 1 if self.filter_shape else len(self.output_shape))
        if self.groups is None or axis < 0 or not 1 < weights.shape[axis] < self.channel_count:
            return weights
        fits = self.groups.max() + 1 == weights.shape[axis]
        if is_concrete(fits) and not fits:
            raise ValueError(
                f"There are {weights.shape[axis]} weights, but {self.groups.max() + 1} groups of "
                f"{self.channel_count} rows. Give one for each group, or one for each row."
            )
        return jnp.where(fits, jnp.take(weights, self.groups, axis), jnp.nan)  # Traced labels can only be marked.

    def described(self) -> str:
        return f"groups of {self._own.described()}"

    def apply(self, x: Array) -> Array:
        return self._own.apply(x)

    def adjoint(self, u: Array) -> Array:
        return self._own.adjoint(u)

    def normalised(self) -> Any:
        return self._own.normalised()

    def masked(self, rows: Array) -> Array:
        return self._own.masked(rows)

    shape = property(lambda self: self._own.shape)  # type: ignore[assignment]
    output_shape = property(lambda self: self._own.output_shape)  # type: ignore[assignment]
    valid_shape = property(lambda self: self._own.valid_shape)  # type: ignore[assignment]
    filter_shape = property(lambda self: self._own.filter_shape)  # type: ignore[assignment]
    channel_count = property(lambda self: self._own.channel_count)  # type: ignore[assignment]


@jax.tree_util.register_pytree_node_class
class Stacked(Regularizer):
    """The sum of several penalties, which may be of different kinds, used wherever a W is.

    Wx is that of each part, flattened, one after another. The `weights` of a solve are broadcast against this, or are
    a tuple with those of each part.
    """

    def __init__(self, *penalties: Any) -> None:
        self.penalties = penalties

    def __repr__(self) -> str:
        return f"Stacked({', '.join(map(repr, self.penalties))})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.penalties, None

    @classmethod
    def tree_unflatten(cls, static: None, penalties: tuple[Any, ...]) -> "Stacked":
        return cls(*penalties)

    @property
    def _own(self) -> list[Regularizer]:
        return list(map(as_regularizer, self.penalties))

    def checked(self) -> "Stacked":
        if not self.penalties:
            raise ValueError("Stacked needs at least one penalty.")
        if len({W.signal_rank for W in self._own}) > 1:
            raise ValueError(
                f"The parts of a stack must take signals with the same number of axes, but it is {self.described()}. "
                "For ‖x‖₁ of an image, use Convolution(jnp.ones((1, 1, 1)))."
            )
        return Stacked(*map(_checked_part, self._own))

    def penalty_parts(self) -> tuple[Part, ...]:
        return tuple(part for W in self._own for part in W.penalty_parts())

    def fitted(self, shape: Shape) -> "Stacked | None":
        fitted = [W.fitted(shape) for W in self._own]
        return None if any(W is None for W in fitted) else Stacked(*fitted)

    def checked_weights(self, weights: Any) -> Any:
        if not isinstance(weights, tuple):
            return super().checked_weights(weights)
        if len(weights) != len(self.penalties):
            raise ValueError(f"weights is a tuple of {len(weights)}, but the stack has {len(self.penalties)} parts.")
        return tuple(W.checked_weights(1.0 if own is None else own) for W, own in zip(self._own, weights, strict=True))

    def weights_for_rows(self, weights: Any, batch: Shape) -> Array:
        if isinstance(weights, tuple):
            each_part = (W.weights_for_rows(own, batch) for W, own in zip(self._own, weights, strict=True))
            return jnp.concatenate([lax.collapse(rows, len(batch)) for rows in each_part], axis=-1)
        return self.masked(broadcast("weights", weights, batch + self.valid_shape, "the shape of Wx,"))

    def masked(self, rows: Array) -> Array:
        kept = jnp.concatenate([W.masked(jnp.ones(W.valid_shape, jnp.int8)).ravel() for W in self._own])
        return jnp.where(jnp.broadcast_to(kept > 0, rows.shape), rows, 0)

    def normalised(self) -> Any:
        unit_rows, norms = zip(*(W.normalised() for W in self._own), strict=True)
        return Stacked(*unit_rows), jnp.concatenate([lax.collapse(own, 1) for own in norms], axis=1)

    def described(self) -> str:
        return f"a stack of {' and '.join(W.described() for W in self._own)}"

    def apply(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return jnp.concatenate([lax.collapse(W.apply(x), x.ndim - self.signal_rank) for W in self._own], axis=-1)

    @property
    def signal_rank(self) -> int:
        return self._own[0].signal_rank

    @property
    def filter_shape(self) -> Shape:
        """The window that holds them all, if every part slides."""
        shapes = [W.filter_shape for W in self._own]
        return tuple(map(max, zip(*shapes, strict=True))) if all(shapes) else ()

    @property
    def channel_count(self) -> int:
        return sum(W.channel_count for W in self._own) if self.filter_shape else self.output_shape[0]

    @property
    def shape(self) -> Shape:
        for W in self._own:
            if hasattr(W, "shape"):
                return W.shape
        raise AttributeError(
            "A stack of filters has no size of its own, which is needed here. Join them in one Convolution."
        )

    @property
    def output_shape(self) -> Shape:
        fitted = (W if hasattr(W, "shape") else W.fitted(self.shape) for W in self._own)
        return (sum(math.prod(W.valid_shape) for W in fitted),)


def _checked_part(W: Regularizer) -> Regularizer:
    if W.batch_shape or W.tied():
        raise ValueError(
            "In a group or a stack, a trend needs one set of strictly increasing times. Sort them, merge repeated "
            "ones by their weights, and use jax.vmap for signals with times of their own."
        )
    return W
