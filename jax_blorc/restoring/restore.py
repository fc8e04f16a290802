"""Denoise whole images and series, in their own units and dtype."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jax_blorc.models.model import Model
from jax_blorc.restoring import components
from jax_blorc.restoring.angles import without_wraps
from jax_blorc.restoring.components import Component, Restored, Restorer, Sigma
from jax_blorc.restoring.correction import Task, correction, strength_at
from jax_blorc.restoring.measured import measured_correction
from jax_blorc.restoring.mosaic import as_planes, interleaved, is_mosaic
from jax_blorc.restoring.noise.description import Noise
from jax_blorc.restoring.noise.measure import SELF_SUFFICIENT, alike_signals, noise_of
from jax_blorc.restoring.noise.mixing import mixed
from jax_blorc.restoring.rounding import in_dtype, rounded
from jax_blorc.restoring.stacks.background import blank_background
from jax_blorc.restoring.stacks.gaps import bridged, long_gaps, within_reach
from jax_blorc.restoring.stacks.harm import HarmWarning
from jax_blorc.restoring.stacks.layout import Layout, refuse_tracers, unit_of
from jax_blorc.restoring.wrappers.frames import as_frames, frame_scales
from jax_blorc.restoring.wrappers.outliers import without_outliers
from jax_blorc.restoring.wrappers.repeats import shared_scene
from jax_blorc.restoring.wrappers.rician import without_rician_bias
from jax_blorc.restoring.wrappers.uneven import Spacing
from jax_blorc.reweighting.scheme import as_scheme

Measure = Callable[..., Noise]  # As `noise_of`.
Change = tuple[np.ndarray | None, float]  # What is added to a component, and the unit of that: 0 if it is nothing.
BRIDGE_TRUST = 0.1  # The weight of a bridged sample that is too far from data for the model to reach.


def restore(
    model: Model,
    data: Any,
    *,
    sigma: Any = None,
    channel_axis: int | None = None,
    outliers: bool = False,
    times: Any = None,
    rician: bool = False,
) -> np.ndarray:
    """Denoise `data`, and return a NumPy array of the same shape, dtype and units, within the same range.

    Args:
        model: From `pretrained`, `load` or `fit_model`, or `Model(W, sigma)`.
        data: Integers or floats in any range. Leading axes beyond the model's are a stack of separate
            signals, as are the columns of a data frame. A NaN or a masked sample is missing, and is filled
            in, unless its whole signal is missing; a masked array keeps its mask. Integers are rounded.
        sigma: None measures the noise of each signal. A number is the level of white noise, in the units of
            `data`. An array holds such levels, and is broadcast against `data`. A `Noise` is from `measure_noise`.
        channel_axis: The axis of colour or other channels, which are denoised in a decorrelated space.
        outliers: Whether spikes and hot pixels are errors. The data term then gives them no weight. Otherwise they
            are kept, since they may be real peaks.
        times: For series, the time of each sample. The default is the index of a pandas object, if that holds dates,
            durations or floats. Times on a grid with gaps keep the model. Others get a tuned trend filter in its place.
        rician: Whether the data is the magnitude of a complex image, as in MRI, whose noise raises its dark parts. That
            bias is then removed, and `sigma` is the level of the noise in each complex part.

    Where signal and measured noise cannot be told apart, less is removed, and a `HarmWarning` says so.
    Each solve gets `model.iterations` iterations. If that is None it runs to convergence, or warns.
    """
    return restore_measuring(model, data, sigma, channel_axis, noise_of, outliers=outliers, times=times, rician=rician)


def restore_measuring(
    model: Model,
    data: Any,
    sigma: Any,
    channel_axis: int | None,
    measure: Measure,
    dtype: Any = None,
    outliers: bool = False,
    times: Any = None,
    rician: bool = False,
) -> np.ndarray:
    """`restore`, which without a `sigma` calls `measure` on each (channels, stack, *signal) group of signals.

    The result has the data's dtype, unless another is given.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, but is {type(model).__name__}. Wrap a bare W as Model(W, sigma).")
    refuse_tracers(model, sigma)
    layout = Layout.of(data, model.axes, channel_axis)
    sigma = _checked_sigma(sigma, layout)
    result = np.empty(layout.channels.shape, dtype or layout.data.dtype)
    if not result.size:
        return layout.as_data(result)
    whole, empty = layout.channels, np.isnan(layout.channels).all(axis=tuple(range(2, result.ndim)), keepdims=True)
    if empty.all():
        raise ValueError("data is masked or NaN throughout, so there is nothing to restore it from.")
    if empty.any():  # A constant without noise stands in for each such signal.
        whole = np.where(empty, 0, whole)
        sigma = np.where(empty, 0, sigma) if isinstance(sigma, np.ndarray) else sigma
    scene = None
    if sigma is None and model.axes > 1 and model.ignores_offset and not (rician or empty.any()):
        stack_axes = layout.order[layout.has_channel_axis : -2]
        scene = shared_scene(whole, tuple(layout.data.shape[axis] for axis in stack_axes))
    if scene is not None:  # Only what varies between its repeats is denoised.
        flat = whole.reshape(len(whole), -1)
        whole, limits = whole - scene, np.array([np.nanmin(flat, axis=1), np.nanmax(flat, axis=1)])
        measure = functools.partial(measure, has_scene=False)
    restored: Restorer = functools.partial(_restored_group, model, measure=measure)
    if (spacing := Spacing.of(data, times, whole)) is not None:
        restored = functools.partial(spacing.restored, restored)
    if rician:
        restored = functools.partial(without_rician_bias, restored, measure=measure)
    if outliers:
        restored = functools.partial(without_outliers, restored, order=None if spacing is None else spacing.order)
    if is_for_frames := as_scheme(model.W).is_for_frames:
        restored = functools.partial(as_frames, restored)
    harm = None
    for members in _groups(whole, sigma, is_for_frames):
        channels, own = whole[:, members], sigma[:, members] if isinstance(sigma, np.ndarray) else sigma
        for index, values in enumerate(restored(channels, own)):
            given = layout.channels[index, members] if scene is not None else channels[index]
            if values is not None and scene is not None:
                values = np.clip(values + scene[index, members], *limits[:, index])
            if values is None:
                result[index, members] = given
            elif result.dtype.kind in "iu":
                result[index, members], harm_here = in_dtype(given, values, result.dtype)
                harm = harm or harm_here
            else:
                result[index, members] = rounded(values, result.dtype)
    if harm:
        message = f"The result was rounded to {result.dtype}, which is enough to {harm}. Pass data.astype(float)."
        warnings.warn(message, HarmWarning, stacklevel=3)
    if result.dtype.kind not in "iu":
        np.copyto(result, layout.channels, casting="unsafe", where=empty)
    return layout.as_data(result)


def _restored_group(model: Model, channels: np.ndarray, sigma: Sigma | None, measure: Measure) -> Iterator[Restored]:
    """Data whose neighbours are not what they seem is rearranged first: mosaics, and angles that wrap round."""
    if sigma is None and is_mosaic(channels):
        planes = as_planes(channels)
        restored = zip(planes, _restored_channels(model, planes, measure(planes, is_mosaic=True)), strict=True)
        yield interleaved(np.array([plane if x is None else x for plane, x in restored]), channels.shape[1:])
        return
    is_exact = isinstance(sigma, float) and not sigma
    unwrapped, wrappings = (channels, {}) if is_exact else without_wraps(channels)
    blank = blank_background(channels) if sigma is None else None
    if sigma is None:
        sigma = measure(unwrapped)
    for index, values in enumerate(_restored_channels(model, unwrapped, sigma)):
        values = unwrapped[index] if values is None and wrappings else values
        for (channel, member), wrapping in wrappings.items():
            if channel == index and values is not None:
                values[member] = wrapping.restored(values[member], channels[channel, member])
        yield values if values is None or blank is None else np.where(blank, channels[index], values)


def _checked_sigma(sigma: Any, layout: Layout) -> Sigma | None:
    if isinstance(sigma, Noise) and len(sigma.level) != len(layout.channels):
        raise ValueError(
            f"sigma was measured on {len(sigma.level)} channels, but data has {len(layout.channels)}. "
            "Give measure_noise and restore the same channel_axis."
        )
    if isinstance(sigma, Noise) and sigma.axes == 1 and layout.channels.ndim != 3:
        raise ValueError("sigma is correlated noise that was measured on series, but data holds none.")
    if sigma is None or isinstance(sigma, Noise):
        return sigma
    if unit_of(sigma) is not None and layout.unit is not None:
        sigma = sigma.to_value(layout.unit)
    levels = np.asarray(sigma)
    if levels.dtype.kind not in "fiubV":
        raise TypeError(f"sigma must be a number, an array of numbers, a Noise or None, but is {sigma!r}.")
    levels = np.where(np.ma.getmask(sigma), np.nan, levels.astype(np.float64))
    aligned = layout.aligned("sigma", levels)
    wrong = ~((aligned >= 0) & (aligned < math.inf))
    if wrong.any() and levels.ndim:  # A missing sample needs no error bar.
        aligned = np.where(np.isnan(layout.channels), np.nan, aligned)
        wrong = wrong & ~np.isnan(layout.channels)
    if wrong.any():
        raise ValueError(f"sigma must be finite and ≥ 0, or None to measure it, but holds {aligned[wrong][0]:g}.")
    return aligned if levels.ndim else float(levels)


def _groups(channels: np.ndarray, sigma: Sigma | None, apart: bool) -> list[slice | np.ndarray]:
    """The signals of the stack that are restored together."""
    if sigma is None and not apart:
        return alike_signals(channels)
    if not apart and (isinstance(sigma, float) or channels[0, 0].size < SELF_SUFFICIENT[channels.ndim - 2]):
        return [slice(None)]
    return [slice(member, member + 1) for member in range(channels.shape[1])]


def _restored_channels(model: Model, channels: np.ndarray, sigma: Sigma) -> Iterator[Restored]:
    missing = np.isnan(channels)
    has_gaps = missing.any()
    filled = np.array(list(map(bridged, channels, missing))) if has_gaps else channels
    if isinstance(sigma, Noise):
        scales = frame_scales(channels, sigma) if as_scheme(model.W).is_for_frames else None
        mix, noise_in = components.of_noise(channels, filled, sigma, scales)
    elif isinstance(sigma, np.ndarray):
        mix, noise_in = components.of_array(channels, sigma)
    else:
        mix, noise_in = components.of_number(channels, sigma)
    changes: dict[int, Change] = {}
    for rows in components.linked_rows(mix if as_scheme(model.W).links_channels else np.eye(len(mix))):
        changes |= _changes(
            model,
            {row: mixed(mix[row], filled) for row in rows},
            missing[np.argmax(mix[rows[0]] != 0)],
            {row: noise_in(row) for row in rows},
        )

    axes = tuple(range(1, channels.ndim - 1))
    for index, (channel, weights) in enumerate(zip(filled, np.linalg.inv(mix), strict=True)):
        terms = [(weights[row] * unit, change) for row, (change, unit) in sorted(changes.items())]
        if not has_gaps and not any(factor for factor, _ in terms):
            yield None
            continue
        values = channel.astype(np.float64)
        for factor, change in terms:
            if factor and change is not None:
                values += np.float64(factor) * change
        if isinstance(sigma, np.ndarray):
            np.copyto(values, channel, where=(sigma[index] == 0) & ~missing[index])
        if model.ignores_offset:  # Any other model pulls the data towards zero on purpose.
            np.clip(values, channel.min(axes, keepdims=True), channel.max(axes, keepdims=True), out=values)
        yield bridged(values, long_gaps(missing[index])) if missing[index].any() else values


def _changes(
    model: Model, planes: dict[int, np.ndarray], missing: np.ndarray, noises: dict[int, Component]
) -> dict[int, Change]:
    """For components that the model reads together, by their rows in the mix. They share their gaps."""
    changes: dict[int, Change] = dict.fromkeys(planes, (None, 0.0))
    tasks, gaps = {}, None
    if missing.any():
        # The bridge stands in for data in the middle of a long gap, which keeps the solve well conditioned.
        gaps = np.where(missing, BRIDGE_TRUST * ~within_reach(~missing), 1).astype(np.float32)
    for row, noise in noises.items():
        span = float(planes[row].max()) - float(planes[row].min())
        if span and noise.level > 1e-12 * span:
            trust = noise.trust if gaps is None else gaps if noise.trust is None else gaps * noise.trust
            tasks[row] = Task(planes[row], noise.level, noise.scale, trust)
        elif span and gaps is not None:  # A weak penalty fills the gaps, and the data stays as it is.
            changes[row] = missing * correction(model, Task(planes[row], 1e-3 * span, trust=gaps))[0], 1e-3 * span
    if not tasks:
        return changes
    spectra = [noises[row].spectrum for row in tasks]
    if spectra[0] is None:
        tasks = {row: task._replace(unit=task.unit * strength_at(model, task)) for row, task in tasks.items()}
        found = correction(model, *tasks.values())
    else:
        found = measured_correction(model, list(tasks.values()), np.array(spectra))
    return changes | {row: (change, tasks[row].unit) for row, change in zip(tasks, found, strict=True)}
