"""Slices of a head, and simulated scans of them."""

from pathlib import Path

import numpy as np

SIDE = 96


def read_slices(path: Path, side: int = SIDE) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For training, validation and the test, in [0, 1]. Each takes whole runs of five, so few are neighbours."""
    with np.load(path) as file:
        slices = file["slices"].astype(float)
    kept = np.fft.ifftshift(np.arange(side) - side // 2)  # A scanner lowers its resolution by cropping k-space.
    slices = np.abs(np.fft.ifft2(np.fft.fft2(slices)[:, kept][:, :, kept]))
    slices = (slices / slices.max()).astype(np.float32)
    run = np.arange(len(slices)) // 5 % 5
    return slices[run % 2 == 0], slices[run == 1], slices[run == 3]


def coil_maps(coils: int, side: int) -> np.ndarray:
    """Round the field of view, each with a phase that turns about its centre."""
    rows, columns = np.indices((side, side)) / side - 0.5
    offsets = rows + 1j * columns - 0.6 * np.exp(2j * np.pi * (np.arange(coils) + 0.1) / coils)[:, None, None]
    maps = np.exp(-3 * np.abs(offsets) ** 2) * offsets / np.abs(offsets)
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def variable_density(shape: tuple[int, ...], count: int, power: float, random: np.random.Generator) -> np.ndarray:
    """`count` frequencies in the layout of `fftn`, drawn with odds that fall as this power of their size."""
    radius = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    priority = random.exponential(size=shape) * (radius + 1e-3) ** power
    return priority <= np.sort(priority, axis=None)[count - 1]
