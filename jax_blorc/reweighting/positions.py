"""Where the rows of a W lie in a signal, so that values computed for samples can weigh them."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.operators.combined import Stacked
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.convolution import Convolution
from jax_blorc.operators.regularizers.differences import Differences
from jax_blorc.reweighting.filters import linear_map


def at_rows(W: Regularizer, values: Array) -> Array:
    """From a batch of values for each sample to one that is broadcast against Wx."""
    match W := linear_map(W):
        case Convolution():  # The value at the filter's centre.
            sides = zip(W.filter_shape, values.shape[1:], strict=True)
            return values[(slice(None), None, *(slice((tap - 1) // 2, size - tap // 2) for tap, size in sides))]
        case Differences():
            return values[:, None]
    means = jnp.mean(values, axis=tuple(range(1, values.ndim)))
    return means.reshape(-1, *(1,) * len(W.output_shape))


def frame(W: Regularizer) -> Regularizer:
    """A W with the channels and positions at which a weight map computes the weights of this one.

    The banks of a stack differ in their positions, so each of its filters is given a value at every sample.
    """
    return Convolution(jnp.ones((W.channel_count, *(1,) * W.signal_rank))) if _stacked_banks(W) else W


def from_frame(W: Regularizer, values: Any) -> Any:
    """From values for the rows of the `frame`, or None, to values for those of W."""
    banks = _stacked_banks(W)
    if not banks or values is None or not jnp.ndim(values):
        return values
    axis = values.ndim - W.signal_rank - 1
    if math.prod(values.shape[axis:]) == 1:
        return lax.collapse(values, axis)
    values = jnp.broadcast_to(values, (*values.shape[:axis], W.channel_count, *values.shape[axis + 1 :]))
    each_bank = zip(banks, lax.split(values, [bank.channel_count for bank in banks], axis), strict=True)
    rows = (at_rows(bank, own.reshape(-1, *own.shape[axis + 1 :])) for bank, own in each_bank)
    return jnp.concatenate([own.reshape(*values.shape[:axis], -1) for own in rows], axis=-1)


def _stacked_banks(W: Regularizer) -> list[Regularizer]:
    """The parts of a stack in which every part slides. Any other W has none."""
    W = linear_map(W)
    return W.parts if isinstance(W, Stacked) and W.filter_shape else []
