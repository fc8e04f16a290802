"""A model as the regularizer of an inverse problem: `model(y, sigma, A=A)`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.models.applying import mixed_channels, strength_of
from jax_blorc.models.fields import ModelFields
from jax_blorc.numerics.arrays import Shape, as_complex, broadcast, cast_floats, opaque, result_dtype, working_dtype
from jax_blorc.numerics.batch import each, white_noise
from jax_blorc.numerics.compiling import jit_by_class
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.margins import WithMargins, free_margin
from jax_blorc.operators.forward.normalising import flat_fit, normalised
from jax_blorc.reweighting.links import all_others
from jax_blorc.reweighting.rounds import solve_in_rounds
from jax_blorc.reweighting.scheme import Scheme, as_scheme
from jax_blorc.solver.batching import per_device
from jax_blorc.solver.inputs.arguments import fit_together, own_arrays_for, with_one_batch_axis
from jax_blorc.solver.options import Options, Solution, Status
from jax_blorc.solver.reporting import with_warning
from jax_blorc.transforms import dct_basis

SETTLED = Options(settle=0.03, max_iter=500)  # What `Model.__call__` promises by default.
# Of the contrast. Without any penalty, nothing would fill in what A does not see.
LEAST_NOISE = 0.01  # Fitted on simulated measurements.
# A strength curve is made for denoising. Where A loses detail too, the best factor varies more widely, and it is
# lower for a complex A.
CURVE_FACTOR, CURVE_POWER = 1.3, 1.4  # Fitted on simulated measurements.
COMPLEX_FACTOR = 0.75  # Fitted on simulated measurements.
MOST_LEVEL = 1e9  # Squares of data at a higher level would leave the range of float32.


@jit_by_class("channel_axis")
def reconstruct_with(
    model: ModelFields,
    y: Array,
    sigma: Array,
    A: ForwardModel,
    strength: Array,
    channel_axis: int | None,
    options: Options,
) -> Array:
    """`Model.__call__` with an A, after its checks."""
    result, dtype = result_dtype(y), working_dtype(y)
    broadcast("sigma", sigma, y.shape, "y's shape")
    model, y, sigma, A, strength = cast_floats(opaque((model, y, sigma.astype(dtype), A, strength)), dtype)
    y = as_complex(y, dtype) if jnp.iscomplexobj(y) else y.astype(dtype)
    own_arrays_for(A, y)  # For its errors.

    def channels_first(array: Array) -> Array:
        array = jnp.expand_dims(array, range(y.ndim - array.ndim))
        return array if channel_axis is None else jnp.moveaxis(array, channel_axis, 0)

    data, sigma, own = jax.tree.map(channels_first, (y, sigma, A.own_arrays()))
    measured, shape = A.shapes(data.shape[channel_axis is not None :], model.axes, dtype)
    if len(shape) != model.axes:
        raise ValueError(f"The model is for signals of {model.axes} axes, but A takes shape {shape}.")
    batch, _ = fit_together(_scheme_for(model, shape).penalty, A, data)
    if math.prod(sigma.shape[len(batch) :]) > 1:
        raise ValueError(
            f"With A, sigma is one level for each signal, but it varies along the measurements of shape {measured}. "
            "Divide y and the rows of A by the uneven levels, and give sigma=1."
        )
    # An orthonormal mix keeps the problem only if all channels have the same A and the same level of noise.
    mixes = channel_axis is not None and all(len(array) == 1 for array in (sigma, *own.values()))
    mix = dct_basis((len(data),)) if mixes else None
    own = {name: jnp.broadcast_to(array, data.shape) for name, array in own.items()}
    data = A.with_own(own).measured(data)
    data = data if mix is None else mixed_channels(mix, data)
    sigma = jnp.broadcast_to(sigma.reshape(sigma.shape[: len(batch)]), batch)

    def on_one_device(shared: Any, signals: Any) -> Array:
        (model, A, strength, options), local = shared, signals[2].shape
        y, own, sigma = with_one_batch_axis(signals, local)
        links = all_others(local[0]) if mixes else None
        return _reconstructed(model, y, sigma, A.with_own(own), shape, strength, links, options).reshape(local + shape)

    x = per_device(on_one_device, len(batch))((model, A.shared_part(), strength, options), (data, own, sigma))
    x = x if mix is None else mixed_channels(mix.T, x)
    if channel_axis is not None:
        keeps_place = x.ndim == y.ndim or channel_axis % y.ndim < len(batch)
        x = jnp.moveaxis(x, 0, channel_axis % y.ndim if keeps_place else -1)
    return cast_floats(x, result)


def _scheme_for(model: ModelFields, shape: Shape) -> Scheme:
    """A matrix that does not span the signal slides over it, since patches of y would not be patches of x."""
    scheme = as_scheme(model.W)
    if model.patch is None or tuple(scheme.penalty.shape) == shape:
        return scheme
    if any(np.greater(model.patch, shape)):
        raise ValueError(f"A takes signals of shape {shape}, which are smaller than the model's {model.patch}.")
    positions = math.prod(np.subtract(shape, model.patch) + 1)
    return scheme.sliding(model.patch, math.prod(shape) / (positions * math.prod(model.patch)))


def _reconstructed(
    model: ModelFields,
    y: Array,
    sigma: Array,
    A: ForwardModel,
    shape: Shape,
    strength: Array,
    links: Any,
    options: Options,
) -> Array:
    """For a flat batch."""
    scheme = _scheme_for(model, shape)
    A, factor, noise_gain = normalised(A, shape, y.shape[0], sigma.dtype)
    flat = flat_fit(A, factor * y, shape)
    # A solve starts at 0 and stops relative to the size of its data, so an offset would end it too early.
    offset = jax.lax.stop_gradient(jnp.where(_ignores_offset(scheme, shape, sigma.dtype), flat.offset, 0))
    y = factor * y - each(offset, y).astype(y.dtype) * flat.image
    # A model that was learned through A has neither mark, and its strength is right already.
    if A.takes_complex(shape, sigma.dtype) and (model.strength is not None or model.multiscale):
        strength = COMPLEX_FACTOR * strength
    level = strength * jnp.maximum(sigma * noise_gain, LEAST_NOISE * flat.contrast)
    level = jnp.where(sigma >= 0, jnp.where(level == 0, model.sigma, level), jnp.nan)  # Any level keeps a flat signal.
    # Squares of the data must stay within the range of float32.
    unit = jax.lax.stop_gradient(jnp.where((level > MOST_LEVEL) | (level < 1 / MOST_LEVEL), level, 1))
    y, level = y / each(unit, y).astype(y.dtype), level / unit
    margin = free_margin(shape, scheme.penalty.filter_shape)
    A = WithMargins(A, margin) if margin else A
    rows = fit_together(scheme.penalty, A, y)[1].valid_shape
    scale = (level / model.sigma).reshape(-1, *(1,) * len(rows))
    if scheme.maps or model.strength is None:
        found = scheme.reconstruct(y, A, scale, links, options)
    else:
        found = _at_measured_strength(model, scheme, y, A, scale, options)
    x = found.x[..., margin : -margin or None]
    x = x * each(unit, x).astype(x.dtype) + each(offset, x).astype(x.dtype)
    if not options.warn:
        return x
    stage = "solve" if options.settle is None else "image has not settled: the solve"
    return with_warning(x, stage, options.max_iter, found, found.status != Status.INVALID_INPUT)


def _ignores_offset(scheme: Scheme, shape: Shape, dtype: Any) -> Array:
    """`Model.ignores_offset`, for parameters that may be traced."""
    flags = []
    for operator in scheme.operators().values():
        ones = opaque(jnp.ones((1, *shape), dtype))  # XLA miscompiles some products with a constant.
        noise = white_noise(ones.shape, dtype)
        flags.append(jnp.max(jnp.abs(operator.apply(ones))) <= 1e-4 * jnp.max(jnp.abs(operator.apply(noise))))
    return jnp.all(jnp.array(flags))


def _at_measured_strength(
    model: ModelFields, scheme: Scheme, y: Array, A: ForwardModel, scale: Array, options: Options
) -> Solution:
    """The model's curve needs the level of detail, which is read from a first result under a fixed draw of noise."""

    def weigh(x: Array, first: Array) -> Array:
        x = jnp.abs(x) if jnp.iscomplexobj(x) else x
        level = jnp.broadcast_to(each(scale.ravel() * model.sigma, x), x.shape)
        noise = white_noise((1, *x.shape[1:]), level.dtype)
        factor = CURVE_FACTOR * strength_of(model, x + level * noise, level) ** CURVE_POWER
        return scale * jnp.where(first, 1, each(factor, scale))

    return solve_in_rounds(scheme.W, y, A, weigh, 2, options)
