"""Pieces of figures."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from jax_blorc.cli.files.document import FileError
from jax_blorc.storage.atomic import atomic_write, check_writable


def check_picture(path: Path, force: bool) -> None:
    # PGF needs LaTeX, would hand it users' text, and cannot hold an image in one file.
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise FileError(f"{path}: the name of a picture must end in .png, .pdf or .svg")
    check_writable(path, force=force)


def write_picture(figure: Figure, path: Path, force: bool, source: Path | None = None) -> None:
    with atomic_write(path, force=force, source=source) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name may hold letters that the font lacks.
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def draw_image(axes: Axes, image: Any, title: str, cmap: str = "gray", **style: Any) -> None:
    axes.imshow(image, cmap=cmap, interpolation="nearest", **style)
    axes.set_title(title)
    axes.set_axis_off()


def draw_signed(axes: Axes, values: Any, title: str) -> None:
    limit = np.nanmax(np.abs(values)) or 1
    draw_image(axes, values, title, cmap="RdBu_r", vmin=-limit, vmax=limit)


def mosaic(filters: Any) -> np.ndarray:
    """Filters of two or three axes in a grid, each scaled to peak 1. A volume's slices lie side by side."""
    tiles = np.asarray(filters, float)
    if tiles.ndim == 4:
        tiles = np.concatenate(list(tiles.swapaxes(0, 1)), axis=2)
    tiles = tiles / np.maximum(np.abs(tiles).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    count, height, width = tiles.shape
    columns = math.ceil(math.sqrt(count * height / width))
    rows = -(-count // columns)
    padded = np.pad(tiles, ((0, rows * columns - count), (0, 1), (0, 1)), constant_values=np.nan)
    return (
        padded.reshape(rows, columns, height + 1, width + 1).swapaxes(1, 2).reshape(rows * (height + 1), -1)[:-1, :-1]
    )
