"""Mend a point-spread function as it was measured or exported. Each step also says what it changed, if anything."""

import functools

import numpy as np

from jax_blorc.restoring.noise.differences import robust_spread
from jax_blorc.restoring.stacks.resampling import blurred

Mended = tuple[np.ndarray, str | None]

LEAST_SIDE = 7  # Of a PSF that can show a background.
FLAT = 1.5  # A background is at most this much stronger a quarter of the way in. The wings of a PSF rise faster.
NEGLIGIBLE = 0.01  # Of the whole.
SAME_SPACING, MOST_RESAMPLING = 0.02, 6.0


def mended(psf: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Centred on the sample `size // 2`, without its background and the zeros round it; and what that changed."""
    changes = []
    for mend in (_unwrapped, _without_background, _centred, _trimmed):
        psf, change = mend(psf) if psf.any() else (psf, None)
        changes += [change] if change else []
    return psf, changes


def _unwrapped(psf: np.ndarray) -> Mended:
    """For an FFT, a PSF is stored with its centre on the first sample, and its left half at the far end."""
    core = np.maximum(psf - np.median(psf) - 0.1 * np.ptp(psf), 0)
    if not core.any() or max(psf.shape) < 3:
        return psf, None
    offset, spread = _moments(np.fft.fftshift(core))
    closes_up = np.abs(offset).max() < 1 and np.linalg.norm(spread) < 0.8 * np.linalg.norm(_moments(core)[1])
    mirrored = np.roll(np.flip(psf), 1, tuple(range(psf.ndim)))  # About the first sample.
    peaks_on_corner = psf.flat[0] > psf.ravel()[1:].max() and np.abs(psf - mirrored).max() < 0.1 * np.ptp(psf)
    if closes_up or peaks_on_corner:
        return np.fft.fftshift(psf), "the PSF is centred on its corner, as for an FFT, so it is moved to its middle"
    return psf, None


def _without_background(psf: np.ndarray) -> Mended:
    """A measured bead lies on a level floor, which would count as a very wide blur, and that floor is noisy."""
    spans = [np.abs(np.linspace(-1, 1, size)) * (size >= LEAST_SIDE) for size in psf.shape]
    radius = functools.reduce(np.maximum.outer, spans)
    rim, further_in = psf[radius > 0.87], psf[(radius > 0.6) & (radius <= 0.87)]
    if not rim.any() or np.abs(further_in).mean() > FLAT * np.abs(rim).mean():
        return psf, None
    level, noise = np.median(rim), robust_spread(rim)
    above = psf - level
    spot = np.where(blurred(above[None], 1.0)[0] > max(noise, 1e-9 * above.max()), np.maximum(above, 0), 0)
    stands_out = spot.max() > max(8 * (further_in.mean() - rim.mean()), 5 * noise)  # A very wide blur is flat too.
    if not stands_out or np.abs(psf - spot).sum() < NEGLIGIBLE * np.abs(psf).sum():
        return psf, None
    return spot, f"the PSF lies on a background of {level:.4g} with noise of {noise:.2g}, which is removed"


def _centred(psf: np.ndarray) -> Mended:
    """A PSF that lies beside its middle sample would move the result by as much."""
    offset, spread = _moments(np.abs(psf))
    steps = np.rint(offset).astype(int)
    distance = f"the PSF lies {' and '.join(map(str, steps))} samples from its middle"
    if (np.abs(offset) > spread + 1).any():
        padded = np.pad(
            psf * (np.abs(psf) > 1e-7 * psf.max()), [(2 * max(-step, 0), 2 * max(step, 0)) for step in steps]
        )
        return padded, f"{distance}, so it is centred"
    return psf, f"{distance}, so the result moves by as much" if np.abs(offset).max() >= 1.5 else None


def _trimmed(psf: np.ndarray) -> Mended:
    spares = (min(used.min(), size - 1 - used.max()) for size, used in zip(psf.shape, np.nonzero(psf), strict=True))
    return psf[tuple(slice(spare, -spare or None) for spare in spares)], None


def resampled(psf: np.ndarray, own: tuple[float, ...], wanted: tuple[float, ...]) -> Mended:
    """For data whose samples lie at another distance. Each new sample is a mean over its width."""
    ratios = np.divide(wanted, own)
    if np.allclose(ratios, 1, atol=SAME_SPACING):
        return psf, None
    sizes = " and ".join(" × ".join(f"{size:.3g}" for size in sizes) for sizes in (own, wanted))
    if np.abs(np.log(ratios)).max() > np.log(MOST_RESAMPLING):
        return psf, f"the samples of the PSF and the data measure {sizes} µm, which is taken for a mistake and ignored"
    for axis, (size, ratio) in enumerate(zip(psf.shape, ratios, strict=True)):
        reach = int(size // 2 / ratio)
        places = ratio * np.arange(-reach, reach + 1)[:, None] + max(ratio - 1, 0) * np.linspace(-0.5, 0.5, 9)
        shares = np.maximum(1 - np.abs(places[..., None] - np.arange(size) + size // 2), 0).mean(axis=1)
        psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return psf, f"the samples of the PSF and the data measure {sizes} µm, so the PSF is resampled"


def _moments(mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis: the centre of the mass, from the sample `size // 2`, and its standard deviation."""
    places = np.indices(mass.shape).reshape(mass.ndim, -1) - (np.array(mass.shape) // 2)[:, None]
    centre = np.average(places, axis=1, weights=mass.ravel())
    return centre, np.sqrt(np.average((places - centre[:, None]) ** 2, axis=1, weights=mass.ravel()))
