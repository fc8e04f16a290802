"""Drawing that several experiments share."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def picture(axes: Axes, image: Any, title: str) -> None:
    axes.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    axes.set(title=title, xticks=[], yticks=[])


def signed(axes: Axes, values: Any, title: str) -> None:
    limit = np.nanmax(np.abs(values))
    axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    axes.set(title=title, xticks=[], yticks=[])


def pair(axes: Axes, clean: Any, noisy: Any, title: str) -> None:
    axes.plot(noisy, ".", label="noisy")
    axes.plot(clean, label="clean")
    axes.set_title(title)
    axes.legend()


def grid(filters: Any, columns: int) -> np.ndarray:
    """Square filters side by side, each scaled to its own peak."""
    framed = [np.pad(f / np.abs(f).max(), (0, 1), constant_values=np.nan) for f in np.asarray(filters)]
    return np.block([framed[start : start + columns] for start in range(0, len(framed), columns)])[:-1, :-1]


def row(images: dict[str, Any], path: Path) -> None:
    """Titled images in [0, 1], side by side."""
    height, width = np.shape(next(iter(images.values())))
    side = 12.5 / len(images)
    figure = Figure(figsize=(12.5, side * height / width + 0.65), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        picture(axes, image, title)
    figure.savefig(path, dpi=110)
