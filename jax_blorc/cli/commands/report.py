"""The picture that `jax-blorc denoise --report` draws."""

import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jax_blorc.cli.commands.plots import draw_image, write_picture
from jax_blorc.cli.console import note, printable
from jax_blorc.cli.inputs import Item
from jax_blorc.restoring.noise import Noise
from jax_blorc.restoring.stacks.harm import HarmWarning
from jax_blorc.restoring.stacks.layout import Layout

MOST_SIGNALS = 4  # More would be too small to read.
LARGEST_SIDE = 512  # Shrinking a picture would hide its noise, so a larger one shows its middle.


def write_report(
    path: Path,
    results: list[tuple[Item, np.ndarray]],
    measure: Callable[[np.ndarray], Noise],
    force: bool,
    source: Path,
) -> None:
    """One row for each (input, result). A stack shows its first signal."""
    if len(results) > MOST_SIGNALS:
        note(f"{path}: shows the first {MOST_SIGNALS} of {len(results)} signals")
    shown = results[:MOST_SIGNALS]
    figure = Figure(figsize=(20, 4.6 * len(shown)), layout="constrained")
    for row, (item, result) in zip(figure.subfigures(len(shown), squeeze=False)[:, 0], shown, strict=True):
        layouts = (Layout.of(values, item.axes, item.channel_axis) for values in (item.values, result))
        before, after = (layout.channels[:, 0] for layout in layouts)
        with warnings.catch_warnings(action="ignore", category=HarmWarning):  # The user has seen it.
            noise = measure(before[:, None])
        row.suptitle(textwrap.fill(printable(f"{item.label}: {noise}"), 190), parse_math=False)
        panels = row.subplots(1, 5, width_ratios=(4, 4, 4, 3, 3))
        (_draw_series if item.axes == 1 else _draw_images)(panels[:3], before, after)
        noise.plot(panels[3:])
    write_picture(figure, path, force, source)


def _draw_series(panels: Any, before: np.ndarray, after: np.ndarray) -> None:
    curves = {"input": before, "result": after, "removed": np.subtract(before, after, dtype=float)}
    for axes, (title, channels) in zip(panels, curves.items(), strict=True):
        axes.plot(channels.T.astype(float), linewidth=0.7)
        axes.set_title(title)
    panels[1].set_ylim(panels[0].get_ylim())


def _draw_images(panels: Any, before: np.ndarray, after: np.ndarray) -> None:
    before, after = _visible(before), _visible(after)
    low, high = np.nanquantile(before, (0.002, 0.998)) if np.isfinite(before).any() else (0, 1)
    for axes, title, image in zip(panels, ("input", "result"), (before, after), strict=False):
        draw_image(axes, np.clip((image - low) / (high - low or 1), 0, 1), title, vmin=0, vmax=1)
    removed = np.nan_to_num(before - after)
    limit = 3 * removed.std()
    shades = np.clip(0.5 + removed / (2 * limit or 1), 0, 1)
    draw_image(panels[2], shades, f"removed, from {-limit:.3g} to {limit:.3g}", vmin=0, vmax=1)


def _visible(channels: np.ndarray) -> np.ndarray:
    """The middle of an image or of a volume's middle slice: three channels as colour, else the first as grey."""
    if channels.ndim == 4:
        channels = channels[:, channels.shape[1] // 2]
    top, left = (max(size - LARGEST_SIDE, 0) // 2 for size in channels.shape[1:])
    channels = channels[:, top : top + LARGEST_SIDE, left : left + LARGEST_SIDE].astype(float)
    return np.moveaxis(channels, 0, -1) if len(channels) == 3 else channels[0]
