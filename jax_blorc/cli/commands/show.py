"""`jax-blorc show`."""

import dataclasses
import math
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jax_blorc.cli.commands.plots import check_picture, draw_image, draw_signed, mosaic, write_picture
from jax_blorc.cli.commands.samples import held_out_photograph, varied_series
from jax_blorc.cli.console import printable, say
from jax_blorc.cli.inputs import open_model
from jax_blorc.models.applying import options_of
from jax_blorc.models.model import Model
from jax_blorc.restoring.stacks.layout import KINDS
from jax_blorc.reweighting.filters import kernels
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.signals import add_noise

MOST_LINES = 24  # More would be too small to read.


def run(arguments: Namespace) -> int:
    model = open_model(arguments.model)
    output = arguments.output or Path(Path(arguments.model).stem + ".png")
    check_picture(output, arguments.force)
    scheme, lines = as_scheme(model.W), _in_words(arguments.model, model)
    with_maps = bool(scheme.maps) and model.patch is None and model.axes < 3
    figure = Figure(figsize=(13, 8.8 if with_maps else 4.8), layout="constrained")
    title = "\n".join(textwrap.shorten(printable(line), 150) for line in lines)
    figure.suptitle(title, parse_math=False, fontsize=10)  # A "$" in a name is not mathematics.
    rows: Any = figure.subfigures(1 + with_maps, squeeze=False)[:, 0]
    panels = rows[0].subplots(1, 3 + with_maps)
    _draw_filters(panels[0], panels[1], kernels(scheme.penalty).astype(float).reshape(-1, *model.footprint))
    _draw_history(panels[-1], model)
    if with_maps:
        sensors = kernels(scheme.operators()["sensors"]).astype(float)
        draw_signed(panels[2], mosaic(sensors) if model.axes == 2 else sensors, "Sensors, which set the weights")
        _draw_weights(rows[1].subplots(1, len(scheme.maps) + 2), model)
    write_picture(figure, output, arguments.force)
    for line in (*lines, f"wrote {output}"):
        say(line)
    return 0


def _in_words(name: str, model: Model) -> list[str]:
    scheme = as_scheme(model.W)
    count = kernels(scheme.penalty).size // math.prod(model.footprint)
    passes = max(len(scheme.maps), 1)
    penalty = f"a Huber function with smoothing {model.smoothing:.4g}" if model.smoothing else "exactly l1"
    budget = "until it converges" if model.iterations is None else f"for {model.iterations} iterations"
    lines = [
        f"{name}: for {KINDS[model.axes]}, {count} × {'×'.join(map(str, model.footprint))} taps, "
        f"{passes} pass{'es' * (passes > 1)}, {sum(leaf.size for leaf in jax.tree.leaves(model))} parameters, "
        f"sigma {model.sigma:.4g}",
        f"The penalty is {penalty}, and each solve runs {budget}.",
    ]
    if scheme.maps:
        sensors = scheme.operators()["sensors"].channel_count
        lines.append(f"Its weights come from {sensors} sensors, through {scheme.maps[-1].described()}.")
    return lines + [model.description] * bool(model.description)


def _draw_filters(taps: Axes, response: Axes, filters: np.ndarray) -> None:
    axes = tuple(range(1, filters.ndim))
    size = [max(side, {2: 256, 3: 32, 4: 8}[filters.ndim]) for side in filters.shape[1:]]
    gains = np.abs(np.fft.fftshift(np.fft.fftn(filters, size, axes), axes))
    if filters.ndim > 2:
        draw_signed(taps, mosaic(filters), "Filters, each scaled to its peak")
        draw_image(response, mosaic(gains), "Frequency responses, centred", cmap="viridis")
    elif len(filters) > MOST_LINES:
        draw_signed(taps, filters, "Rows of W")
        draw_image(response, gains[:, size[0] // 2 :], "Frequency responses", cmap="viridis", aspect="auto")
    else:
        taps.plot(filters.T, marker=".")
        taps.set(title="Filters", xlabel="tap")
        response.plot(np.fft.fftshift(np.fft.fftfreq(size[0])), gains.T)
        response.set(title="Frequency responses", xlabel="cycles per sample", xlim=(0, 0.5))


def _draw_history(axes: Axes, model: Model) -> None:
    if model.history is None:
        axes.set(title="No training curve was saved", xticks=[], yticks=[])
        return
    axes.plot(np.arange(len(model.history.loss)) + 1, model.history.loss, marker=".")
    axes.set(title="Training loss", xlabel="epoch")


def _draw_weights(panels: Any, model: Model) -> None:
    """The mean weight of each pass on an example at a tenth of its range in noise."""
    key = jax.random.key(0)
    clean = held_out_photograph() if model.axes == 2 else varied_series()
    noisy = add_noise(key, clean * (10 * model.sigma), model.sigma)
    options = options_of(dataclasses.replace(model, iterations=model.iterations or 40))
    passes = as_scheme(model.W).passes(noisy, options=options)
    pictures = {"Noisy example": noisy}
    pictures |= {
        f"Pass {i + 1}: mean log weight": np.log(weights).mean(axis=0) for i, (weights, _) in enumerate(passes)
    }
    pictures["Result"] = passes[-1][1].x
    for axes, (title, values) in zip(panels, pictures.items(), strict=True):
        if model.axes == 1:
            axes.plot(values)
            axes.set_title(title)
        else:
            low, high = np.percentile(values, (0.5, 99.5))
            draw_image(axes, values, title, cmap="magma" if "weight" in title else "gray", vmin=low, vmax=high)
