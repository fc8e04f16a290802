"""Denoise whole images and series, in their own units and dtype."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.learning import patches
from jax_blorc.learning.reweighted import Learnable, Reweighted, solve_any
from jax_blorc.models.layout import Layout
from jax_blorc.models.model import Model
from jax_blorc.models.noise import detail_of, noise_of
from jax_blorc.models.tiles import Tiling, map_tiles
from jax_blorc.operators.measurements import Mask
from jax_blorc.solver.options import ConvergenceWarning, Options

# By the number of signal axes.
TILINGS = {1: Tiling((512,), 64, 8), 2: Tiling((144, 144), 12, 1), 3: Tiling((40, 40, 40), 6, 1)}
CONVERGED = Options(tol=1e-4, warn=False)
GAP_ITERATIONS = 200  # Values spread into a gap slowly.


def restore(model: Model, data: Any, *, sigma: float | None = None, channel_axis: int | None = None) -> np.ndarray:
    """Denoise `data`, and return a NumPy array of the same shape, dtype and units.

    Args:
        model: From `pretrained`, `load` or `fit_model`, or `Model(W, sigma)`.
        data: Integers or floats in any range. Leading axes beyond the model's are a stack of separate
            signals. A NaN is a missing sample, and is filled in. Integers are rounded and saturated.
        sigma: The noise level in the units of `data`. Estimated if None.
        channel_axis: The axis of colour channels, which are denoised in a decorrelated space.

    Each solve gets `model.iterations` iterations. If that is None it runs to convergence, or warns.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, but is {type(model).__name__}. Wrap a bare W as Model(W, sigma).")
    if sigma is not None and not (np.ndim(sigma) == 0 and 0 <= sigma < math.inf):
        raise ValueError(f"sigma must be a finite number ≥ 0, or None to estimate it, but is {sigma!r}.")
    layout = Layout.of(np.asarray(data), model.axes, channel_axis)
    if not layout.data.size:
        return layout.data.copy()
    corrections, fills = [], []
    for planes in layout.components():
        low, high = (float(extreme.reduce(planes, axis=None)) for extreme in (np.fmin, np.fmax))
        if np.isnan(planes).all(axis=tuple(range(1, planes.ndim))).any():
            raise ValueError("A signal in data is NaN throughout, so there is nothing to restore it from.")
        level = noise_of(planes) if sigma is None else float(sigma)
        if np.isnan(planes).any():  # Gaps are filled even where there is no noise to remove.
            level = max(level, 1e-3 * (high - low))
        fills.append((low + high) / 2)
        if low == high or level <= 1e-12 * (high - low):
            corrections.append((np.zeros((1,) * planes.ndim, np.float32), 0.0))
        else:
            unit = level * strength_at(model, planes, level)
            corrections.append((correction(model, planes, unit, fills[-1]), unit))
    if not any(unit for _, unit in corrections) and not np.isnan(layout.data).any():
        return layout.data.copy()
    return layout.corrected(corrections, fills)


def strength_at(model: Model, planes: np.ndarray, sigma: float) -> float:
    return 1.0 if model.strength is None else float(np.interp(detail_of(planes, sigma), *model.strength))


def _tiling(model: Model, shape: tuple[int, ...]) -> Tiling:
    if model.patch == shape:
        return Tiling(shape, 0, 64)
    usual = TILINGS[model.axes]
    margin = max(usual.margin, 2 * max(model.footprint) if model.patch is None else max(model.footprint))
    if model.axes == 1 and model.patch is None and shape[0] + margin <= 3 * margin:
        return Tiling((3 * margin,), margin, 32)  # A stack of short series would be mostly padding.
    return Tiling(tuple(max(size, 4 * margin) for size in usual.shape), margin, usual.batch)


def correction(model: Model, planes: np.ndarray, unit: float, fill: float) -> np.ndarray:
    """(result − planes) / unit, with `unit` treated as the noise level and a missing sample as `fill`."""
    W = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), _at_unit_noise(model))
    centred, axes = model.ignores_offset, tuple(range(1, planes.ndim))
    stride = min(model.stride, *model.footprint)
    failures = []

    def tile_correction(tiles: np.ndarray) -> np.ndarray:
        observed = ~np.isnan(tiles)
        gaps = not observed.all()
        scaled = np.where(observed, tiles - fill, 0) / unit
        mean = scaled.sum(axes, keepdims=True) / np.maximum(observed.sum(axes, keepdims=True), 1)
        offset = mean if centred else -fill / unit  # float32 then spends its digits on the signal.
        y = (np.where(observed, scaled, mean) - offset).astype(np.float32)
        options = CONVERGED
        if model.iterations is not None:
            options = Options(tol=1e-3, max_iter=max(model.iterations, GAP_ITERATIONS if gaps else 1), warn=False)
        x, converged = _solve_tiles(
            W, y, observed if gaps else None, options, model.patch, stride, model.iterations is None
        )
        if not converged:
            failures.append(True)
        return np.where(observed, np.asarray(x) - y, np.asarray(x) + offset)

    result = map_tiles(tile_correction, planes, _tiling(model, planes.shape[1:]))
    if failures:
        message = f"The solve did not converge on {len(failures)} tiles. Check that sigma and W's scale are right."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def _at_unit_noise(model: Model) -> Learnable:
    if isinstance(model.W, Reweighted):
        scaled = jax.tree.map(lambda leaf: np.asarray(leaf) / model.sigma, model.W.W)
        return Reweighted(scaled, model.W.sensors, model.W.maps, model.W.sigma / model.sigma)
    return jax.tree.map(lambda leaf: np.asarray(leaf) / model.sigma, model.W)


@functools.partial(jax.jit, static_argnames=("patch", "stride", "check"))
def _solve_tiles(
    W: Learnable,
    y: Array,
    observed: Array | None,
    options: Options,
    patch: tuple[int, ...] | None,
    stride: int,
    check: bool,
) -> tuple[Array, Array | bool]:
    shape = y.shape[1:]
    if patch is not None:
        y, observed = jax.tree.map(jax.vmap(lambda tile: patches.extract(tile, patch, stride)), (y, observed))
    solution = solve_any(W, y, None if observed is None else Mask(observed), None, options)
    x = solution.x if patch is None else jax.vmap(lambda rows: patches.assemble(rows, shape, patch, stride))(solution.x)
    return x, jnp.all(solution.converged) if check else True
