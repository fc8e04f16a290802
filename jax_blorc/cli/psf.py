"""The point-spread function of `jax-blorc denoise --psf`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_blorc.cli.console import note
from jax_blorc.cli.files.document import Document, FileError
from jax_blorc.cli.files.reading import read
from jax_blorc.cli.inputs import Item
from jax_blorc.restoring.counts.psf_mending import mended
from jax_blorc.restoring.stacks.layout import KINDS


class Psf(NamedTuple):
    values: np.ndarray
    spacing: tuple[float, ...] | None  # In micrometres, if its file says.

    @property
    def is_volume(self) -> bool:
        return np.squeeze(self.values).ndim == 3


def read_psf(path: Path) -> Psf:
    """Mended, and scaled to a sum of 1."""
    document = read(path, missing=())
    values = _values(document)
    if not np.isfinite(values).all():
        raise FileError(f"{path}: the PSF has empty, NaN or infinite values; replace them by numbers")
    values, changes = mended(values)
    if not values.sum() > 1e-6 * np.abs(values).sum():
        raise FileError(f"{path}: the PSF sums to {values.sum():.3g}, so it is no blur; give a bright spot on zeros")
    for change in changes:
        note(f"{path}: {change}")
    return Psf(values / values.sum(), document.signals[0].spacing)


def _values(document: Document) -> np.ndarray:
    path, signals = document.path, document.signals
    arrays: list[np.ndarray] = [np.ma.filled(np.ma.asarray(signal.values, float), np.nan) for signal in signals]
    if len(signals) == 1 and signals[0].channel_axis is not None:
        if np.ptp(arrays[0], axis=signals[0].channel_axis).any():
            raise FileError(f"{path}: the PSF differs between colours; save it in grey")
        return arrays[0].mean(axis=signals[0].channel_axis)
    if len(signals) == 1:
        return np.atleast_1d(arrays[0])
    if all(signal.axes == 1 for signal in signals):
        if any(line.startswith("left unchanged") for line in document.notes):
            raise FileError(f"{path}: some columns look like labels, not like part of the PSF; save it as .npy or TIFF")
        return np.column_stack(arrays)
    if all(signal.axes == 2 and signal.values.shape == arrays[0].shape[-2:] for signal in signals):
        if len(document.stacks) > 1:
            raise FileError(f"{path}: holds {len(document.stacks)} stacks; give a file with one channel's PSF")
        return np.stack(arrays)
    raise FileError(f"{path}: holds {len(signals)} arrays; give a file with the PSF alone")


def kernel_for(item: Item, psf: np.ndarray) -> np.ndarray:
    """With as many axes as the signals."""
    kernel = psf if psf.ndim == item.axes else np.squeeze(psf)
    if kernel.ndim != item.axes and kernel.size > 1:
        raise FileError(
            f"{item.label}: holds {KINDS[item.axes]}, but the PSF has shape {psf.shape}; give one with {item.axes} "
            f"{'axis' if item.axes == 1 else 'axes'}" + ", such as its plane of focus" * (kernel.ndim == 3)
        )
    return kernel if kernel.size > 1 else kernel.reshape((1,) * item.axes)
