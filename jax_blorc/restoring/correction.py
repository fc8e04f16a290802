"""What a model changes in a stack of signals, found tile by tile."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_blorc.models.applying import (
    LEAST_SCALE,
    NOISE_ALONE,
    OUTLIER_FACTOR,
    OUTLIER_QUANTILE,
    margins_of,
    options_of,
    solve_signals,
)
from jax_blorc.models.model import Model
from jax_blorc.numerics.arrays import Shape, cast_floats
from jax_blorc.numerics.compiling import jit_by_class
from jax_blorc.restoring.noise.differences import neighbour_differences
from jax_blorc.restoring.stacks.gaps import within_reach
from jax_blorc.restoring.stacks.tiles import FrameTiling, Tiling, map_tiles
from jax_blorc.reweighting.links import all_others
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.solver.options import ConvergenceWarning

# By the number of signal axes.
TILE_SIDES = {1: 512, 2: 144, 3: 40}
TILES_AT_ONCE = {1: 8, 2: 1, 3: 1}  # A series' tile alone is too little work for one call.
FRAME_TILING = FrameTiling(frames=22, overlap=4, side=80, margin=8)
GAP_ITERATIONS = 200  # Values spread into a gap slowly.


@jit_by_class("patch", "stride")
def _without_status(problem: Any, patch: Shape | None, stride: int) -> jax.Array:
    """XLA then leaves out the stopping tests."""
    return solve_signals(*problem, patch, stride).x


class Task(NamedTuple):
    """Minimise ½‖trust·(x − planes)‖² + unit·‖scale·Wx‖₁, where W is the model's for noise of level 1.

    So unit·scale is the noise level at each sample. `scale` and `trust` are broadcast against `planes`.
    """

    planes: np.ndarray  # (stack, *signal), without NaN.
    unit: float
    scale: np.ndarray | None = None  # None stands for 1.
    trust: np.ndarray | None = None


def correction(model: Model, *tasks: Task) -> np.ndarray:
    """(x − planes) / unit in float32 for each task. They are channels of the same signals, which are read together."""
    if tasks[0].planes.ndim == model.axes:  # The stack holds the frames of one volume.
        return correction(model, *jax.tree.map(lambda own: own[None] if np.ndim(own) else own, tasks))[:, 0]
    planes, units, scales, trusts = zip(*tasks, strict=True)
    tiling, links = _tiling(model, planes[0].shape[1:]), all_others(len(tasks))
    unit = np.repeat(units, tiling.batch).reshape(-1, *(1,) * model.axes)
    dtype = np.float32 if 1e-30 < model.sigma < 1e30 else jnp.result_type(float)  # W is of the size of its sigma.
    W, centred, axes = cast_floats(model.W, dtype), model.ignores_offset, tuple(range(1, model.axes + 1))
    usual, near_gaps = (dataclasses.replace(options_of(model, least), warn=False) for least in (1, GAP_ITERATIONS))
    failures = []

    def solved(y: np.ndarray, scale: np.ndarray | None, trust: np.ndarray | None) -> np.ndarray:
        scale = ((np.ones(len(y)) if scale is None else scale.astype(float)) / model.sigma).astype(dtype)
        options = usual if trust is None else near_gaps
        problem = W, y.astype(dtype), scale, trust, links, options
        if model.iterations is not None:
            return np.asarray(_without_status(problem, model.patch, model.stride))
        found = solve_signals(*problem, model.patch, model.stride)
        if not np.all(found.converged):
            failures.append(True)
        return np.asarray(found.x)

    def tile_correction(tiles: np.ndarray, scale: np.ndarray | None, trust: np.ndarray | None) -> np.ndarray:
        if trust is not None and (trust < 0.5).all():  # Deep within a gap, where the bridge is the answer.
            return np.zeros(tiles.shape, np.float32)
        peak = np.ones((1,) * tiles.ndim)
        if scale is not None:
            peak = np.maximum(scale.max(axes, keepdims=True), np.finfo(np.float32).tiny)
            scale = np.maximum(scale / peak, LEAST_SCALE).astype(np.float32)
        if trust is not None:
            trust = np.where(trust.any(axes, keepdims=True), trust, 1).astype(np.float32)  # A tile within a gap.
            trust = None if (trust == 1).all() else trust
        offset = tiles.mean(axes, keepdims=True) if centred else 0  # float32 then spends its digits on the signal.
        y = np.clip((tiles - offset) / unit / peak, -1e30, 1e30).astype(np.float32)
        x = solved(y, scale, trust)
        if trust is not None and near_gaps != usual:
            # A model is at its best with its own number of iterations, so the longer solve counts only near gaps.
            near = within_reach(trust < 1)
            x = x if near.all() else np.where(near, x, solved(np.where(trust < 1, x, y), scale, None))
        return (x - y) * peak

    result = map_tiles(tile_correction, planes, tiling, _or_ones(scales), _or_ones(trusts))
    if failures:
        message = f"The solve did not converge on {len(failures)} tiles. Check that sigma and W's scale are right."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _or_ones(arrays: Sequence[np.ndarray | None]) -> list[Any] | None:
    return None if all(array is None for array in arrays) else [1.0 if array is None else array for array in arrays]


def strength_at(model: Model, task: Task) -> float:
    """The factor on W from the model's `strength` curve."""
    if model.strength is None:
        return 1.0
    planes = task.planes if task.trust is None else np.where(task.trust > 0.5, task.planes, np.nan)
    return float(np.interp(detail_of(planes, task.unit, task.scale), *model.strength))


def _tiling(model: Model, shape: tuple[int, ...]) -> Tiling | FrameTiling:
    if as_scheme(model.W).is_for_frames:
        return FRAME_TILING
    margin = margins_of(model, shape)[0]
    if not margin:
        return Tiling(shape, 0, 64)
    if model.axes == 1 and model.patch is None and shape[0] + margin <= 3 * margin:
        return Tiling((3 * margin,), margin, 32)  # A stack of short series would be mostly padding.
    return Tiling((max(TILE_SIDES[model.axes], 4 * margin),) * model.axes, margin, TILES_AT_ONCE[model.axes])


def detail_of(planes: np.ndarray, sigma: float, scale: np.ndarray | None = None) -> float:
    """The logarithm of the mean difference of neighbours over what noise alone would give. It has no unit."""
    sizes = np.abs(neighbour_differences(planes, scale)) / sigma
    if not sizes.size:
        return 0.0
    # Hot pixels and the like would dominate the mean, yet they say nothing about the rest.
    usual = sizes[sizes <= OUTLIER_FACTOR * max(np.quantile(sizes, OUTLIER_QUANTILE), 1)]
    return math.log(max(usual.mean() / NOISE_ALONE, 1))
