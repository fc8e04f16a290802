"""Apply a model as a pure function. `Model.__call__` and the tiles of `restore` both end in `solve_signals`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc import patches
from jax_blorc.models.fields import ModelFields
from jax_blorc.models.strips import in_strips
from jax_blorc.numerics.arrays import Shape, broadcast, cast_floats, is_concrete, opaque, result_dtype, working_dtype
from jax_blorc.numerics.batch import each, matmul, signal_axes
from jax_blorc.numerics.compiling import jit_by_class
from jax_blorc.operators.forward.base import Identity
from jax_blorc.operators.forward.mask import Weighting
from jax_blorc.operators.parts import merged, split
from jax_blorc.reweighting.links import all_others
from jax_blorc.reweighting.positions import at_rows, frame
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.solver.batching import per_device
from jax_blorc.solver.inputs.arguments import fit_together
from jax_blorc.solver.inputs.terms import NO_BOUNDS, is_composite
from jax_blorc.solver.methods.admm import PLAIN_BUDGET
from jax_blorc.solver.options import Options, Solution, Status, WarmStart
from jax_blorc.solver.reporting import with_warning
from jax_blorc.transforms import dct_basis

MARGINS = {1: 64, 2: 12, 3: 6}  # By the number of signal axes: the least context on each side of a sample.
LEAST_SCALE = 1e-6  # Of the highest noise level in a signal. The sensors' responses are divided by it.
QUANTILE_SAMPLES = 4096  # They bound the time of the sort.
STEPS_WITH_GROUPS = 20  # Of ADMM, for each of the `iterations` of a model with groups, a term or a stack.
SMOOTH_ENOUGH = 0.01  # From here on, ADMM converges sooner than a direct method has compiled.
# For the level of detail, at which a model's strength curve is read.
NOISE_ALONE = math.sqrt(2 / math.pi)  # The mean size of a standard normal variable.
OUTLIER_FACTOR, OUTLIER_QUANTILE = 8, 0.97  # A difference this many times that quantile is a spike, not detail.


def options_of(model: ModelFields, least_iterations: int = 1) -> Options:
    if model.iterations is None:
        return for_problem_of(model, Options(tol=1e-4))
    steps = STEPS_WITH_GROUPS if is_composite(as_scheme(model.W).penalty, NO_BOUNDS, None) else 1
    return for_problem_of(
        model, Options(tol=1e-3, max_iter=steps * max(model.iterations, least_iterations), warn=False)
    )


def for_problem_of(model: ModelFields, options: Options) -> Options:
    """With the model's smoothing, unless they have their own."""
    if not model.smoothing:
        return options
    own = options.smoothing
    smoothing = (own or model.smoothing) if is_concrete(own) else jnp.where(own > 0, own, model.smoothing)
    options = options.made_admm_alone() if model.smoothing >= SMOOTH_ENOUGH else options
    return dataclasses.replace(options, smoothing=smoothing)


def margins_of(model: ModelFields, shape: Shape) -> Shape:
    """The context that a signal of this shape gets at both ends of each axis."""
    if as_scheme(model.W).is_for_frames:  # Further mirrored frames would pass for a still scene without noise.
        return 1, MARGINS[2], MARGINS[2]
    margin = max(MARGINS[model.axes], max(model.footprint) * (2 if model.patch is None else 1))
    return (0 if model.patch == shape else margin,) * model.axes


@jit_by_class("patch", "stride")
def solve_signals(
    W: Any, y: Array, scale: Array, trust: Array | None, links: Any, options: Options, patch: Shape | None, stride: int
) -> Solution:
    """argmin ½‖trust·(x − y)‖² + ‖scale·Wx‖₁ for a batch. With a `patch`, all but x is given for each patch.

    `scale` is the noise level over that for which W was made: one for each signal, or shaped like y.
    `links` is None, or that of `Reweighted.passes` if the batch holds one channel after another.
    """
    scheme, shape = as_scheme(W), y.shape[1:]
    penalty, uneven = scheme.penalty, scale.ndim > 1
    if patch is not None:
        stride = min(stride, *patch)
        cut = jax.vmap(lambda signal: patches.extract(signal, patch, stride))
        count = jax.eval_shape(cut, y).shape[1]
        y, trust = jax.tree.map(lambda batch: cut(batch).reshape(-1, *penalty.shape), (y, trust))
        scale = cut(scale).reshape(y.shape) if uneven else jnp.repeat(scale, count)
    A = None if trust is None else Weighting(trust)
    rows = fit_together(penalty, Identity(), y)[1].valid_shape
    framed = fit_together(frame(penalty), Identity(), y)[1].valid_shape
    solution = scheme.solve(
        y if trust is None else trust * y,
        A=A,
        scale=at_rows(frame(penalty), scale) if uneven else scale.reshape(-1, *(1,) * len(framed)),
        links=links,
        # A cold start would begin with zeros in the gaps.
        warm_start=None if trust is None else WarmStart(y, jnp.zeros_like(y, shape=(y.shape[0], *rows))),
        options=options,
    )
    if patch is None:
        return solution
    pieces = solution.x.reshape(-1, count, math.prod(patch))
    return solution._replace(x=jax.vmap(lambda own: patches.assemble(own, shape, patch, stride))(pieces))


@jit_by_class("channel_axis")
def apply_model(model: ModelFields, y: Array, sigma: Array, channel_axis: int | None, options: Options) -> Array:
    """`Model.__call__` without an A, after its checks."""
    result, dtype = result_dtype(y), working_dtype(y)
    broadcast("sigma", sigma, y.shape, "y's shape")
    if jnp.iscomplexobj(y):
        from_end = None if channel_axis is None else channel_axis % y.ndim - y.ndim
        return merged(apply_model(model, split(y, 0), sigma, from_end, options), 0)
    y, sigma = opaque((y, sigma))
    y, sigma = y.astype(dtype), sigma.astype(dtype).reshape((1,) * (y.ndim - sigma.ndim) + sigma.shape)
    batch_axes = y.ndim - model.axes
    if channel_axis is not None:
        batch_axes = min(batch_axes - 1, channel_axis % y.ndim)
    sigma = jnp.broadcast_to(sigma, y.shape[:batch_axes] + sigma.shape[batch_axes:])

    def on_one_device(shared: Any, batch: Any) -> Array:
        (model, options), (y, sigma) = shared, batch
        if channel_axis is None:
            return _denoised(model, options, y, sigma, None)
        return _in_colour(model, options, y, sigma, channel_axis)

    return per_device(on_one_device, batch_axes)((cast_floats(model, dtype), options), (y, sigma)).astype(result)


def _in_colour(model: ModelFields, options: Options, y: Array, sigma: Array, channel_axis: int) -> Array:
    y, sigma = jnp.moveaxis(y, channel_axis, 0), jnp.moveaxis(sigma, channel_axis, 0)
    # An orthonormal mix keeps the level of the noise only if all channels have the same.
    mix, links = (dct_basis((y.shape[0],)), all_others(y.shape[0])) if len(sigma) == 1 else (np.eye(y.shape[0]), None)
    denoised = _denoised(model, options, mixed_channels(mix, y), sigma, links)
    return jnp.moveaxis(mixed_channels(mix.T, denoised), 0, channel_axis)


def mixed_channels(matrix: np.ndarray, channels: Array) -> Array:
    return matmul(jnp.asarray(matrix, channels.dtype), lax.collapse(channels, 1)).reshape(channels.shape)


def _denoised(model: ModelFields, options: Options, y: Array, sigma: Array, links: Any) -> Array:
    """`sigma` has as many axes as y. If there are `links`, their first axis holds the channels."""
    shape, uneven = y.shape[-model.axes :], math.prod(sigma.shape[-model.axes :]) > 1
    signals = y.reshape(-1, *shape)
    sigma = jnp.broadcast_to(sigma, y.shape).reshape(signals.shape)
    highest = jnp.max(jnp.abs(sigma), axis=signal_axes(sigma), keepdims=True, initial=0)
    level = jnp.where(highest > 0, jnp.maximum(sigma, LEAST_SCALE * highest), 1)
    scale = level * each(strength_of(model, signals, level) / model.sigma, level)

    margins = [(margin, margin) for margin in (0, *margins_of(model, shape))]
    scale = jnp.pad(scale, margins, "symmetric") if uneven else scale[(slice(None), *(0,) * model.axes)]

    def solve(y: Array, scale: Array) -> Solution:
        return solve_signals(model.W, y, scale, None, links, options, model.patch, model.stride)

    # A solve that runs to convergence may join samples that lie far apart.
    is_local = model.axes > 1 and model.patch is None and as_scheme(model.W).maps and options.max_iter <= PLAIN_BUDGET
    padded = jnp.pad(signals, margins, "symmetric")
    found = in_strips(solve, padded, scale) if is_local else solve(padded, scale)
    x = found.x
    if options.warn:
        x = with_warning(x, "solve", options.max_iter, found, found.status != Status.INVALID_INPUT)
    x = x[tuple(slice(margin, margin + size) for (margin, _), size in zip(margins, signals.shape, strict=True))]
    return jnp.where(sigma > 0, x, jnp.where(sigma == 0, signals, jnp.nan)).reshape(y.shape)


def strength_of(model: ModelFields, signals: Array, level: Array) -> Array:
    """The factor on W for each signal: the model's curve at what `correction.detail_of` measures."""
    axes = [axis for axis in range(1, signals.ndim) if signals.shape[axis] > 1]
    if model.strength is None or not axes:
        return jnp.full(signals.shape[0], 1 if model.strength is None else model.strength[1, 0], signals.dtype)

    def differences(axis: int) -> Array:
        local = lax.slice_in_dim(level, 1, None, axis=axis)
        return (jnp.abs(jnp.diff(signals, axis=axis)) / local).reshape(signals.shape[0], local[0].size) / math.sqrt(2)

    sizes = jnp.concatenate([differences(axis) for axis in axes], axis=1)
    sample = lax.stop_gradient(sizes[:, :: (sizes.shape[1] // QUANTILE_SAMPLES) | 1])
    usual = sizes <= OUTLIER_FACTOR * jnp.maximum(jnp.quantile(sample, OUTLIER_QUANTILE, axis=1, keepdims=True), 1)
    detail = jnp.log(jnp.maximum(jnp.mean(sizes, axis=1, where=usual) / NOISE_ALONE, 1))
    return jnp.interp(detail, *jnp.asarray(model.strength, signals.dtype))
