"""From a camera's units to counts. The variance of its noise is a straight line in the intensity."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jax_blorc.restoring.stacks.resampling import despiked

MOST_SAMPLES, LONGEST_SIDE = 2**21, 128  # More data is read in boxes.
ORDER = 4  # Of the difference along each axis. A blurred scene has next to none.
FEWEST_SAMPLES = 100
FITS = 12
CHANCE = 12.0  # Two or three standard errors of one window, given that windows overlap.
FAR_OFF, KEPT_SHARE = 9.0, 0.973  # In variances, where a square is taken for an edge; the mean of Gaussian ones below.
HOT = 10.0  # Over the usual height of a sample that stands above its neighbours.
MOST_LEAK = 0.15  # Of a point source, the share that may show in the differences.
LEAST_RISE, LEAST_GAIN = 0.1, 1e-5  # Of the variance across the data, and of the data's range.
RAW_IF_DARK, RAW_IF_BRIGHT = 1.12, 1.5  # How far from its mean a whole number's variance may lie, for it to be a count.


class Camera(NamedTuple):
    """data = offset + gain·photons, with a Gaussian noise whose variance in photons is `read_variance`.

    With that variance added to them, the photons scatter as counts do.
    """

    gain: float
    offset: float
    read_variance: float = 0.0

    @property
    def zero(self) -> float:
        """The value that stands for no counts."""
        return self.offset - self.gain * self.read_variance


class Scatter(NamedTuple):
    """For small windows of the data."""

    means: np.ndarray
    squares: np.ndarray  # Of a difference whose mean square is the variance.
    is_whole: bool

    @classmethod
    def of(cls, signals: np.ndarray) -> "Scatter":
        """From a (stack, *signal) array, with NaN for a missing sample."""
        boxes = _boxes(signals)
        top = np.fmax.reduce(boxes, None)
        is_whole = not np.any(boxes % 1 > 0) and not np.any(boxes < 0)
        if np.count_nonzero(boxes == top) > 10 and len(np.unique(boxes)) > 30:  # Saturated.
            boxes[boxes == top] = np.nan
        boxes[_is_hot(boxes)] = np.nan
        means, differences = _filtered(boxes, power=2), _filtered(boxes, power=1)
        has_noise = np.abs(differences) > 1e-12 * np.abs(means)  # A blank area has none.
        return cls(means[has_noise], differences[has_noise] ** 2, is_whole)

    def line(self, slope: float | None = None) -> tuple[float, float, float]:
        """Its slope, and the intensity and variance of a point on it. A square counts less where it scatters more."""
        usual = 2 * np.median(self.squares)
        variances = np.full(len(self.means), usual)
        for _ in range(FITS):
            squares, weights = (
                self.squares / KEPT_SHARE,
                (self.squares < FAR_OFF * variances) * (usual / variances) ** 2,
            )
            middle, level = (float(np.average(own, weights=weights)) for own in (self.means, squares))
            offsets = self.means - middle
            fitted = max(np.sum(weights * offsets * squares) / (np.sum(weights * offsets**2) or 1), 0)
            rise = float(fitted if slope is None else slope)
            variances = np.maximum(level + rise * offsets, 0.02 * usual)
        return rise, middle, level

    def rises(self, psf: np.ndarray) -> bool:
        """Whether the noise follows the intensity, as that of photons does. Under a sharp PSF, edges could mimic it."""
        if len(self.means) < FEWEST_SAMPLES:
            return False
        slope, middle, level = self.line()
        dark, bright = level + slope * (np.quantile(self.means, [0.02, 0.995]) - middle)
        leak = np.linalg.norm(_filtered(np.pad(psf, 2 * ORDER)[None], power=1)) / np.linalg.norm(psf)
        return bool(bright > 2 * dark and leak < MOST_LEAK) or self.is_raw()

    def is_raw(self) -> bool:
        if not self.is_whole:
            return False
        ratios = np.minimum(self.squares / self.means, 2 * FAR_OFF)[np.argsort(self.means)]
        dark, bright = (abs(math.log(half.mean())) - CHANCE / len(half) ** 0.5 for half in np.array_split(ratios, 2))
        return dark < math.log(RAW_IF_DARK) and bright < math.log(RAW_IF_BRIGHT)


def camera_of(signals: np.ndarray, gain: float | None, offset: float | None) -> Camera:
    """What is not given is measured. Noise that does not follow the intensity comes out as a large background."""
    scatter = Scatter.of(signals)
    if len(scatter.means) < FEWEST_SAMPLES:
        return Camera(gain or 1.0, min(float(np.fmin.reduce(signals, None)), 0.0) if offset is None else offset)
    if gain in (None, 1) and not offset and scatter.is_raw():
        return Camera(1.0, 0.0)
    slope, middle, level = scatter.line(gain)
    span = float(np.ptp(scatter.means)) or math.sqrt(level)
    gain = gain or max(slope, LEAST_RISE * level / span, LEAST_GAIN * span)
    zero = min(middle - level / gain, float(np.quantile(scatter.means, 0.01)))
    return Camera(gain, zero) if offset is None else Camera(gain, offset, max(offset - zero, 0) / gain)


def _boxes(signals: np.ndarray) -> np.ndarray:
    """In float64, a stack of parts from all over the data."""
    if signals.size <= MOST_SAMPLES:
        return signals.astype(float)
    box = np.minimum(signals.shape[1:], (16, LONGEST_SIDE, LONGEST_SIDE)[4 - signals.ndim :])
    room = np.subtract(signals.shape, [1, *box]) + 1
    corners = np.random.default_rng(0).integers(room, size=(max(MOST_SAMPLES // box.prod(), 32), len(room)))
    return np.array([signals[first, *map(slice, corner, corner + box)] for first, *corner in corners], float)


def _is_hot(boxes: np.ndarray) -> np.ndarray:
    """A source under a PSF lights its neighbours too, and a single photon is no higher than many others."""
    level = despiked(boxes, 0)
    excess = np.abs(boxes - level)
    if not np.any(excess > 0):
        return np.zeros(boxes.shape, bool)
    return (excess > HOT * np.quantile(excess[excess > 0], 0.75)) & (excess > level - np.nanquantile(boxes, 0.01))


def _filtered(boxes: np.ndarray, power: int) -> np.ndarray:
    """By a difference of unit norm along each axis but the first, or by a `power` of its taps."""
    for axis in range(1, boxes.ndim):
        taps = np.atleast_1d(np.poly(np.ones(min(ORDER, boxes.shape[axis] // 2))))
        boxes = sliding_window_view(boxes, len(taps), axis) @ (taps / np.linalg.norm(taps)) ** power
    return boxes
