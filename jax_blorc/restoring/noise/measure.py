"""`measure_noise`: the curve of each channel, then the mix of channels, then the spectrum of each component."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from jax_blorc.restoring.noise.colour import Colour, colour_of, variance_of
from jax_blorc.restoring.noise.curve import Curve, fitted_curve, window_readings
from jax_blorc.restoring.noise.description import Noise
from jax_blorc.restoring.noise.guard.spikes import without_spikes
from jax_blorc.restoring.noise.guard.verdict import guarded, guarded_mosaic, is_considerable
from jax_blorc.restoring.noise.mixing import mix_of_related, mixed, shares_noise
from jax_blorc.restoring.noise.series import series_curve
from jax_blorc.restoring.noise.spectrum import (
    ANY_SOURCE,
    CAMERA,
    FREQUENCIES,
    OCTAVES,
    Octave,
    noise_spectrum,
    power_of,
    white_floor,
)
from jax_blorc.restoring.noise.white import white_level
from jax_blorc.restoring.noise.windows import Windows, complete_windows, windows_fit
from jax_blorc.restoring.stacks.background import blank_background
from jax_blorc.restoring.stacks.harm import HarmWarning
from jax_blorc.restoring.stacks.layout import Layout

# By the number of signal axes: a signal of this many samples shows its own noise well enough.
SELF_SUFFICIENT = {1: 256, 2: 4096, 3: 4096}
LEAST_WINDOWS = 50  # Fewer cannot show a curve.


def measure_noise(
    data: Any, *, axes: int | None = None, channel_axis: int | None = None, white: bool = False, guard: bool = True
) -> Noise:
    """Measure how the noise in `data` follows the intensity, how it is correlated, and how its channels differ.

    Args:
        data: As for `restore`. The signals of a stack are taken to share one kind of noise.
        axes: The number of signal axes, by default all but the channel axis.
        channel_axis: The axis of colour or other channels.
        white: Take the noise to be white and the same at every intensity, and measure only its levels.
        guard: If what was measured may be part of the scene, warn and return only the white noise that is certain.

    Correlation is measured in images and series. The noise of volumes is taken to be white.
    """
    channels = Layout.of(data, axes, channel_axis).channels
    if not channels.size:
        raise ValueError(f"data has shape {np.shape(data)}, so there is nothing to measure.")
    return noise_of(channels, white, guard, has_scene=False)


def noise_of(channels: np.ndarray, white: bool = False, guard: bool = True, **kind: bool) -> Noise:
    """Of a (channels, stack, *signal) array. `kind` is for `readings_of`."""
    if (blank := blank_background(channels)) is not None:
        channels = np.where(blank, np.nan, channels)
    channels = without_spikes(channels)
    noise, cautious, doubt = readings_of(channels, white, guard and not white, **kind)
    if channels.ndim == 3 and not white and any(colours := [colour_of(channel, guard) for channel in channels]):
        return _with_colours(cautious, colours)
    if doubt and is_considerable(channels, noise):
        counted = f"only white noise of level {cautious.level.max():.3g}" if cautious.level.any() else "none of it"
        message = (
            f"What was measured as noise of level {noise.level.max():.3g} may be part of the signal: {doubt}. So "
            f"{counted} is counted. If it is all noise, give sigma, or measure it with guard=False (--no-guard)."
        )
        warnings.warn(message, HarmWarning, stacklevel=3)
    return cautious


def _with_colours(white: Noise, colours: list[Colour | None]) -> Noise:
    """For series. Channels are then treated apart, and correlated noise is the same at every intensity."""
    level, sigma, spectra = white.level.copy(), white.sigma.copy(), np.ones_like(white.spectrum)
    for index, colour in enumerate(colours):
        if colour is None:
            continue
        level[index] = sigma[index] = (
            math.sqrt(variance_of(colour.spectrum / colour.spectrum.max())) * colour.spectrum.max()
        )
        spectra[index] = colour.spectrum / level[index]
        if not colour.is_clear:
            message = (
                f"Correlated noise of level {level[index]:.3g} is counted, though a signal that wanders can look the "
                "same. To keep it, give sigma, or measure it with white=True (--white)."
            )
            warnings.warn(message, HarmWarning, stacklevel=4)
    return Noise(level, white.intensity, sigma, np.eye(len(level)), spectra, axes=1)


def readings_of(
    channels: np.ndarray, white: bool = False, guard: bool = True, has_scene: bool = True, is_mosaic: bool = False
) -> tuple[Noise, Noise, str | None]:
    """The noise as it appears, as much of it as the `guard` is sure of, and why those differ.

    Without `has_scene` the data may be a blank frame. With `is_mosaic` the channels are the four planes of one.
    Checkpoints hold a checksum of data that was scaled by the first reading, so a change to it stops them resuming.
    """
    axes = channels.ndim - 2
    octaves = [octave for octave in range(OCTAVES if axes == 2 else 1) if windows_fit(channels.shape[1:], octave)]
    windows = [[Windows.of(channel, octave) for channel in channels] for octave in octaves if axes > 1]
    as_white = functools.partial(_noise_in, channels, windows, white, may_be_blurred=False, correlated=False)
    if is_mosaic:
        noise = as_white()
        return noise, *(guarded_mosaic(channels, noise) if guard else (noise, None))
    noise = _noise_in(channels, windows, white, may_be_blurred=True, correlated=not white)
    if axes == 2 and noise.white and not noise.uniform:
        # Whatever looked like blurred noise to the curve was then texture.
        noise = _noise_in(channels, windows, white, may_be_blurred=False, correlated=not white)
    return noise, *(guarded(channels, noise, as_white, has_scene) if guard else (noise, None))


def _noise_in(
    channels: np.ndarray, windows: list[list[Windows]], white: bool, may_be_blurred: bool, correlated: bool
) -> Noise:
    """`windows` holds those of each octave and channel. Unless it may be `correlated`, the spectrum is flat."""
    axes = channels.ndim - 2
    curves, levels = [], np.zeros(len(channels))
    for index, channel in enumerate(channels):
        samples = complete_windows(channel, (1,) * axes).ravel()
        curve = _curve(channel, windows[0][index] if windows else None, samples, white, may_be_blurred)
        curves.append(curve)
        levels[index] = math.sqrt(curve.at(samples).mean()) if samples.size else 0
    mix = mix_of_related(channels, levels)

    # From here on, a spectrum is relative to the noise that the curves predict for its component.
    predicted, spectra = np.sqrt(mix**2 @ levels**2), np.ones((len(mix), len(FREQUENCIES)))
    beliefs = np.zeros(len(mix))
    noisy = [windows[0][channel] for channel in np.flatnonzero(levels) if windows]
    rule = CAMERA if len(noisy) > 1 and shares_noise(noisy) else ANY_SOURCE
    for index, row in enumerate(mix):
        leader = np.flatnonzero(mix[:, np.argmax(row != 0)])[0]  # The strongest component of these channels.
        usable = _octaves(windows, curves, row, mix[leader]) if predicted[index] else []
        if usable and axes == 2 and correlated:
            # Colour differences have little texture, so they need no evidence beyond that of the brightness.
            spectra[index], beliefs[index] = noise_spectrum(usable, rule, min(2 * beliefs[leader], 1))
        elif usable:
            spectra[index] = white_floor(usable[0])
        elif np.count_nonzero(row) > 1 and all(curves[channel].flat for channel in np.flatnonzero(row)):
            spectra[index] = white_level(mixed(row, channels)) / predicted[index]
    return _rescaled(curves, levels, mix, spectra * predicted[:, None])


def _curve(
    channel: np.ndarray, windows: Windows | None, samples: np.ndarray, white: bool, may_be_blurred: bool
) -> Curve:
    curve = None
    if channel.ndim == 2 and not white:
        curve = series_curve(channel)
    elif windows is not None and not white and windows.usable.sum() >= LEAST_WINDOWS:
        curve = fitted_curve(window_readings(windows, may_be_blurred))
    return curve or Curve.constant(white_level(channel) ** 2, samples)


def _octaves(windows: list[list[Windows]], curves: list[Curve], row: np.ndarray, leading: np.ndarray) -> list[Octave]:
    """The windows of the component that `row` mixes, for as many octaves as have enough of them."""
    members, octaves = np.flatnonzero(row), []
    for by_channel in windows:
        usable = np.any([by_channel[channel].usable for channel in members], axis=0)
        # Past its knots a curve is a guess, and saturation would pass for quiet.
        covered = usable & np.all([curves[channel].covers(by_channel[channel].means) for channel in members], axis=0)
        usable = covered if covered.sum() > usable.sum() / 4 else usable
        if usable.sum() < LEAST_WINDOWS:
            break
        own, scene = (_relative_energies(by_channel, curves, weights)[usable] for weights in (row, leading))
        octaves.append(Octave(own, scene[:, 0], by_channel[0].independent))
    return octaves


def _relative_energies(by_channel: list[Windows], curves: list[Curve], row: np.ndarray) -> np.ndarray:
    variance = mixed(row**2, (curve.at(windows.means) for curve, windows in zip(curves, by_channel, strict=True)))
    component = by_channel[0]._replace(coefficients=mixed(row, (windows.coefficients for windows in by_channel)))
    return component.energies() / variance[:, None]


def _rescaled(curves: list[Curve], levels: np.ndarray, mix: np.ndarray, amplitudes: np.ndarray) -> Noise:
    """The curves came from fine detail alone. Scale them to the variance that the whole spectra add up to."""
    whole = np.sqrt(np.linalg.inv(mix) ** 2 @ [power_of(amplitude) for amplitude in amplitudes])
    factors = whole / np.where(levels > 0, levels, 1)
    sigma = [factor * np.sqrt(curve.variance) for factor, curve in zip(factors, curves, strict=True)]
    reference = np.sqrt(mix**2 @ whole**2)
    spectra = amplitudes / np.where(reference > 0, reference, 1)[:, None]
    return Noise(whole, np.array([curve.intensity for curve in curves]), np.array(sigma), mix, spectra)


def alike_signals(channels: np.ndarray) -> list[slice | np.ndarray]:
    """Split a stack into groups to be measured together. Only signals too small to be measured alone share one."""
    count, size = channels.shape[1], math.prod(channels.shape[2:])
    if count == 1 or size >= SELF_SUFFICIENT[channels.ndim - 2]:
        return [slice(member, member + 1) for member in range(count)]
    levels = np.array([[white_level(signal[None]) for signal in channel] for channel in channels])
    logs = np.log(np.maximum(np.sqrt(np.mean(levels**2, axis=0)), np.finfo(float).tiny))
    logs -= np.median(logs)
    chance = 1.3 / math.sqrt(size)  # The standard error of one signal's logarithm.
    # If the levels scatter no more than by chance, only the outliers leave the common group.
    width = 7 * chance if np.median(np.abs(logs)) < chance else max(chance, 0.1)
    groups = np.rint(logs / width)
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]
