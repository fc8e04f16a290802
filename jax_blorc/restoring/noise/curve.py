"""How the variance of one channel's noise follows its intensity."""

from typing import NamedTuple

import numpy as np

from jax_blorc.restoring.noise.windows import Windows, quietest

KNOTS = 12  # Of the curve, evenly spread over the intensities.
FLAT = 0.15  # A curve whose logarithm scatters less than this is reported as a constant. Fitted on simulated noise.
# How far the logarithm of the variance may be expected to bend from one knot to the next.
ROUGHNESS = 0.25  # Fitted on simulated noise.
LINE_EVIDENCE = 8.0  # By how much a rising line must lower the sum of squared errors. Fitted on simulated noise.
SUSPICION = 0.7  # The share of the texture in a bin that counts as the error of its reading. Fitted on simulated noise.
# Noise goes from white to blurred over this range of log(high band / top band).
BLURRED = (0.45, 0.9)  # Fitted on simulated noise.
WIDELY_BLURRED = (2.0, 2.8)  # The same for log(middle band / high band). Fitted on simulated noise.


class Curve(NamedTuple):
    """The variance at increasing intensities. It is linear between them."""

    intensity: np.ndarray
    variance: np.ndarray

    @classmethod
    def constant(cls, variance: float, samples: np.ndarray) -> "Curve":
        """With knots across the range of `samples`, for plots."""
        low, span = (samples.min(), np.ptp(samples)) if samples.size else (0, 0)
        return cls(low + np.linspace(0, max(span, 1e-12 * abs(low)) or 1, KNOTS), np.full(KNOTS, variance))

    @property
    def flat(self) -> bool:
        return not np.ptp(self.variance)

    def covers(self, intensity: np.ndarray) -> np.ndarray:
        return self.flat | ((self.intensity[0] <= intensity) & (intensity <= self.intensity[-1]))

    def at(self, intensity: np.ndarray) -> np.ndarray:
        """Past the last knot a rising curve goes on rising, since the brightest spots are too few to measure."""
        knots, variance = self
        middle = min(len(knots) // 2, len(knots) - 2)
        slope = max(min((variance[-1] - variance[i]) / (knots[-1] - knots[i]) for i in (0, middle)), 0)
        return np.interp(intensity, knots, variance) + slope * np.maximum(intensity - knots[-1], 0)


class Reading(NamedTuple):
    """The noise in one bin of intensity."""

    intensity: float
    variance: float
    error: float  # Of the variance's logarithm.
    size: int  # How much of the data lies in the bin.


def bins(intensity: np.ndarray, least: float) -> list[np.ndarray]:
    """Indices in order of intensity, split halfway between equal counts and equal widths, `least` or more each."""
    order = np.argsort(intensity, kind="stable")
    ranked = intensity[order]
    if len(order) < 2 * least or ranked[0] == ranked[-1]:
        return [order]
    progress = (np.searchsorted(ranked, ranked) / len(ranked) + (ranked - ranked[0]) / np.ptp(ranked)) / 2
    cuts = [0]
    for cut in np.searchsorted(progress, np.arange(1, KNOTS) / KNOTS):
        if cut - cuts[-1] >= least and len(order) - cut >= least:
            cuts.append(cut)
    return np.split(order, cuts[1:])


def window_readings(windows: Windows, may_be_blurred: bool) -> list[Reading]:
    """In each bin, the fine detail of the windows that have the least coarse detail."""
    means, energies = windows.means[windows.usable], windows.energies()[windows.usable]
    fine_coefficients, rows = np.sum(windows.band >= 2), []
    for members in bins(means, 12 / windows.independent):
        chosen = members[quietest(energies[members, :2].sum(axis=1), 0.3)]
        _, middle, high, top = energies[chosen].mean(axis=0)
        draws = fine_coefficients * min(len(chosen), 2 * len(chosen) * windows.independent)
        if min(middle, high, top) > 0:
            rows.append((means[chosen].mean(), middle, high, top, draws, len(members)))
    if not rows:
        return []
    intensity, middle, high, top, draws, count = np.array(rows).T
    # Texture lifts the high band above the top one. So does blurred noise, but in every bin, and it leaves
    # nothing but rounding errors in the top band. Then the high band must serve alone.
    tilt = np.log(high / top)
    blur = may_be_blurred * np.interp(np.quantile(tilt, 0.15), BLURRED, (0, 1))
    leak = (1 - blur) * np.maximum(tilt, 0)
    fine = high**blur * top ** (1 - blur)
    # Noise that is blurred further leaves even the high band to the scene.
    wide = may_be_blurred * np.interp(np.average(np.log(middle / high), weights=count), WIDELY_BLURRED, (0, 1))
    fine, leak = middle**wide * fine ** (1 - wide), (1 - wide) * leak
    # Noise has the same spectrum in every bin, so a middle band that is stronger than usual shows texture too.
    slope = np.log(middle / fine)
    texture = np.clip(slope - max(np.quantile(slope, 0.15), 0), 0, 1)
    error = np.sqrt(4 / draws + leak**2 + (SUSPICION * texture) ** 2 + 0.03**2)
    return list(map(Reading, intensity, fine * np.exp(-leak / 2), error, count))


def fitted_curve(readings: list[Reading]) -> Curve | None:
    """A straight line, as photon noise has, bent as far as the readings demand. None if they show a constant."""
    if len(readings) < 3:
        return None
    intensity, variance, error, count = np.array(readings).T
    if not (np.diff(intensity) > 0).all():
        return None
    position, logs = (intensity - intensity[0]) / np.ptp(intensity), np.log(variance)
    line = np.polyval(np.polyfit(position, variance / variance.max(), 1, w=variance.max() / variance / error), position)
    line = np.maximum(line * variance.max(), variance.min() / 2)
    off_constant = np.sum(((logs - np.average(logs, weights=error**-2)) / error) ** 2)
    off_line = np.sum(((logs - np.log(line)) / error) ** 2)
    rises = line[-1] > line[0] and off_constant - off_line > LINE_EVIDENCE
    if not rises and off_constant < 3 * len(readings):
        return None

    bends = np.diff(np.eye(len(readings)), axis=0) / ROUGHNESS
    bent = np.linalg.solve(np.diag(error**-2) + bends.T @ bends, (logs - np.log(line)) / error**2)
    logs = np.log(line) + bent
    if np.cov(logs, aweights=np.sqrt(count), ddof=0) < FLAT**2:
        return None
    knots = np.interp(np.linspace(0, len(readings) - 1, KNOTS), np.arange(len(readings)), intensity)
    return Curve(knots, np.interp(knots, intensity, np.exp(logs)))
