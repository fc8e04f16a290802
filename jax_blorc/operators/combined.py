"""Penalties other than ‖Wx‖₁, which are used wherever a W is: `Grouped`, `Term` and `Stacked`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, as_array, is_concrete
from jax_blorc.operators.kinds import as_regularizer
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.trend import Trend
from jax_blorc.penalties.base import Penalty


class Penalised(Regularizer):
    """Has the rows of its `W`."""

    W: Any

    @property
    def operator(self) -> Regularizer:
        return as_regularizer(self.W)

    def checked_operator(self) -> Regularizer:
        W, name = _checked_part(self.operator), type(self).__name__
        if isinstance(W, Penalised | Stacked):
            raise TypeError(
                f"{name} needs a matrix, filters or a Regularizer of your own, but got a {type(W).__name__}. "
                f"To sum several penalties, stack them last: Stacked({name}(W1, ...), W2)."
            )
        return W

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x)

    def adjoint(self, u: Array) -> Array:
        return self.operator.adjoint(u)

    shape = property(lambda self: self.operator.shape)  # type: ignore[assignment]
    output_shape = property(lambda self: self.operator.output_shape)  # type: ignore[assignment]
    filter_shape = property(lambda self: self.operator.filter_shape)  # type: ignore[assignment]
    channel_count = property(lambda self: self.operator.channel_count)  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grouped(Penalised):
    """The sum of the Euclidean norms of groups of rows, used wherever a W is.

    `groups` holds an integer for each row of a matrix, or for each filter, which is then grouped at every position.
    None puts them all in one group. The `weights` of a solve multiply the rows inside the norms. There may instead be
    one for each group, in the order of their integers.
    """

    W: Any
    groups: Any = None

    def checked(self) -> "Grouped":
        W = self.checked_operator()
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

    def described(self) -> str:
        return f"groups of {self.operator.described()}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term(Penalised):
    """penalty(Wx), for a `Penalty` of your own. It is used wherever a W is.

    The penalty gets one signal's `W.apply(x)`, times the `weights` of the solve.
    """

    W: Any
    penalty: Penalty

    def checked(self) -> "Term":
        name = type(self.penalty).__name__
        if not isinstance(self.penalty, Penalty):
            raise TypeError(f"Term(W, penalty) needs an instance of a subclass of Penalty, but got {self.penalty!r}.")
        if jax.tree_util.all_leaves([self.penalty]):
            raise TypeError(f"{name} must be a pytree. Use jax.tree_util.register_dataclass on it.")
        penalty = jax.tree.map(
            lambda leaf: as_array(f"A field of {name} that is not static", leaf, complex_allowed=True), self.penalty
        )
        return Term(self.checked_operator(), penalty)

    def described(self) -> str:
        return f"a {type(self.penalty).__name__} of {self.operator.described()}"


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
    def parts(self) -> list[Regularizer]:
        return list(map(as_regularizer, self.penalties))

    def checked(self) -> "Stacked":
        if not self.penalties:
            raise ValueError("Stacked needs at least one penalty.")
        if len({W.signal_rank for W in self.parts}) > 1:
            raise ValueError(
                f"The parts of a stack must take signals with the same number of axes, but it is {self.described()}. "
                "For ‖x‖₁ of an image, use Convolution(jnp.ones((1, 1, 1)))."
            )
        return Stacked(*map(_checked_part, self.parts))

    def described(self) -> str:
        return f"a stack of {' and '.join(W.described() for W in self.parts)}"

    def apply(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return jnp.concatenate([lax.collapse(W.apply(x), x.ndim - self.signal_rank) for W in self.parts], axis=-1)

    @property
    def signal_rank(self) -> int:
        return self.parts[0].signal_rank

    @property
    def filter_shape(self) -> Shape:
        """The window that holds them all, if every part slides."""
        shapes = [W.filter_shape for W in self.parts]
        return tuple(map(max, zip(*shapes, strict=True))) if all(shapes) else ()

    @property
    def channel_count(self) -> int:
        return sum(W.channel_count for W in self.parts) if self.filter_shape else self.output_shape[0]

    @property
    def shape(self) -> Shape:
        for W in self.parts:
            if hasattr(W, "shape"):
                return W.shape
        raise AttributeError(
            "A stack of filters has no size of its own, which is needed here. Join them in one Convolution."
        )


def summands_of(W: Regularizer) -> list[Regularizer]:
    """The parts of a stack and of the stacks in it, or else W alone."""
    return [inner for part in W.parts for inner in summands_of(part)] if isinstance(W, Stacked) else [W]


def _checked_part(W: Regularizer) -> Regularizer:
    if isinstance(W, Trend) and (W.batch_shape or W.ties is not None):
        raise ValueError(
            "In a group, a term or a stack, a trend needs one set of strictly increasing times. Sort them, merge "
            "repeated ones by their weights, and use jax.vmap for signals with times of their own."
        )
    return W
