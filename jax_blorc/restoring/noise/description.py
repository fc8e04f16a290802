"""`Noise`: the public description of measured noise."""

import dataclasses
from typing import Any

import numpy as np

from jax_blorc.restoring.noise.colour import SERIES_FREQUENCIES, series_amplitude
from jax_blorc.restoring.noise.curve import Curve
from jax_blorc.restoring.noise.mixing import correlation_of
from jax_blorc.restoring.noise.spectrum import FREQUENCIES, amplitude_at, power_of
from jax_blorc.restoring.stacks.resampling import blurred

# By the number of signal axes: the blur that estimates the intensity.
PILOT_WIDTH = {1: 4.0, 2: 1.5, 3: 1.0}  # Fitted on simulated noise.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """What `measure_noise` found. Print it, `plot` it, or pass it to `restore` as `sigma`.

    Attributes:
        level: For each channel, the standard deviation of one sample, as a root mean square over the data.
        intensity, sigma: (channels, knots). The standard deviation at increasing intensities.
        mix: (channels, channels). Each row combines related channels into a component that is denoised alone.
        spectrum: (channels, 5). Each component's amplitude at `frequencies`, over that of noise which is
            white and independent between the channels.
        axes: 1 for correlated noise in series, whose spectrum is stated at other frequencies, and otherwise 2.
    """

    level: np.ndarray
    intensity: np.ndarray
    sigma: np.ndarray
    mix: np.ndarray
    spectrum: np.ndarray
    axes: int = 2

    frequency = FREQUENCIES  # The `frequencies` of images, which are radial.

    def __post_init__(self) -> None:
        fields = {name: np.array(value, float) for name, value in vars(self).items() if name != "axes"}
        count, knots = fields["level"].size, fields["sigma"].shape[-1:]
        shapes = [(count,), (count, *knots), (count, *knots), (count, count), (count, len(FREQUENCIES))]
        for (name, value), shape in zip(fields.items(), shapes, strict=True):
            signed = name in ("intensity", "mix")
            if value.shape != shape or not np.isfinite(value).all() or not (signed or (value >= 0).all()):
                raise ValueError(f"{name} must hold finite numbers{'' if signed else ' ≥ 0'} in shape {shape}.")
        if knots < (2,) or (np.diff(fields["intensity"]) <= 0).any():
            raise ValueError("intensity must increase along each row, over two knots or more.")
        if self.axes not in (1, 2):
            raise ValueError(f"axes must be 1 or 2, but is {self.axes}.")
        self.__dict__.update(fields, axes=int(self.axes))

    @property
    def frequencies(self) -> np.ndarray:
        """Of the `spectrum`, with the Nyquist frequency at 1."""
        return SERIES_FREQUENCIES if self.axes == 1 else FREQUENCIES

    @property
    def white(self) -> bool:
        """Whether neighbouring samples have independent noise."""
        return not np.ptp(self.spectrum, axis=1).any()

    @property
    def uniform(self) -> bool:
        """Whether the noise is the same at every intensity."""
        return not np.ptp(self.sigma, axis=1).any()

    def __repr__(self) -> str:
        levels = ", ".join(f"{level:.4g}" for level in self.level[:8]) + ", ..." * (len(self.level) > 8)
        if not self.level.any():
            return "no noise"
        parts = [f"sigma {levels}", _curve_in_words(self), _spectrum_in_words(self)]
        if len(self.level) > 1:
            parts[0] += " by channel"
            parts.append(_channels_in_words(self))
        return "; ".join(parts)

    def plot(self, panels: Any = None) -> Any:
        """Draw the curve and the spectrum, on two Matplotlib axes if given. Returns the figure."""
        if panels is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Noise.plot needs Matplotlib: pip install matplotlib") from error
            panels = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
        curve_axes, spectrum_axes = panels
        frequency = np.linspace(0, 1, 50)
        for channel, spectrum in enumerate(channel_spectra(self)):
            label = f"channel {channel}"
            curve_axes.plot(self.intensity[channel], self.sigma[channel], label=label)
            amplitude = (series_amplitude if self.axes == 1 else amplitude_at)(spectrum, frequency)
            spectrum_axes.plot(frequency, self.level[channel] * amplitude, label=label)
        curve_axes.set(title="noise curve", xlabel="intensity", ylabel="standard deviation")
        spectrum_axes.set(title="noise spectrum", xlabel="frequency (1 = Nyquist)", ylabel="amplitude")
        for axes in panels:
            axes.set_ylim(0, 1.15 * axes.dataLim.y1 or 1)
        if 1 < len(self.level) <= 8:
            curve_axes.legend()
        return curve_axes.figure


def component_levels(noise: Noise) -> np.ndarray:
    """What `spectrum` is relative to: each component's noise if the channels' were white and independent."""
    return np.sqrt(noise.mix**2 @ noise.level**2)


def channel_spectra(noise: Noise) -> np.ndarray:
    """The spectrum of each channel on its own, over its level."""
    power = np.linalg.inv(noise.mix) ** 2 @ (noise.spectrum * component_levels(noise)[:, None]) ** 2
    return np.sqrt(power) / np.where(noise.level > 0, noise.level, 1)[:, None]


def curve_of(noise: Noise, channel: int) -> Curve:
    """The variance in units of the channel's typical one."""
    return Curve(noise.intensity[channel], (noise.sigma[channel] / (noise.level[channel] or 1)) ** 2)


def relative_variance(curve: Curve, planes: np.ndarray) -> np.ndarray:
    """The curve at each sample of a (stack, *signal) array without NaN, in float32."""
    if curve.flat:
        return np.full((1,) * planes.ndim, curve.variance[0], np.float32)
    # In the curve's own range, float32 is precise enough whatever the data's units.
    low, span = curve.intensity[0], np.ptp(curve.intensity)
    pilot = np.ascontiguousarray(blurred(((planes - low) / span).astype(np.float32), PILOT_WIDTH[planes.ndim - 1]))
    curve = Curve((curve.intensity - low) / span, curve.variance)
    for part in np.array_split(pilot.reshape(-1), pilot.size // 2**20 + 1):  # Bounds the float64 temporaries.
        part[...] = curve.at(part)
    return pilot


def _curve_in_words(noise: Noise) -> str:
    if noise.uniform:
        return "the same at every intensity"
    channel = int(np.argmax(np.ptp(noise.sigma, axis=1) / np.where(noise.level > 0, noise.level, 1)))
    intensity, sigma = noise.intensity[channel], noise.sigma[channel]
    first, peak, last = (f"{sigma[knot]:.3g} at {intensity[knot]:.4g}" for knot in (0, sigma.argmax(), -1))
    where = f" in channel {channel}" * (len(noise.level) > 1)
    if sigma.max() > 1.2 * max(sigma[0], sigma[-1]):
        return f"rises with the intensity from {first} to {peak}, then falls to {last}{where}"
    return f"{'rises' if sigma[-1] > sigma[0] else 'falls'} with the intensity, from {first} to {last}{where}"


def _spectrum_in_words(noise: Noise) -> str:
    if noise.white:
        return "white"
    spectrum = channel_spectra(noise)[np.argmax(noise.level * (np.ptp(channel_spectra(noise), axis=1) > 0))]
    across, down = (np.indices((48, 48)) + 0.5) / 48
    amplitude = (
        series_amplitude(spectrum, across) if noise.axes == 1 else amplitude_at(spectrum, np.hypot(across, down))
    )
    correlation = np.average(np.cos(np.pi * across), weights=amplitude**2)
    return f"correlated between neighbours ({correlation:.0%})" if correlation > 0.1 else "nearly white"


def _channels_in_words(noise: Noise) -> str:
    if np.count_nonzero(noise.mix) == len(noise.mix):
        return "channels treated apart"
    unmix, powers = np.linalg.inv(noise.mix), np.array([power_of(spectrum) for spectrum in noise.spectrum])
    covariance = unmix * (powers * component_levels(noise) ** 2) @ unmix.T
    shared = np.abs(correlation_of(covariance)[np.triu_indices(len(unmix), 1)]).max()
    return f"shared between channels (up to {shared:.0%})" if shared > 0.2 else "independent between channels"
