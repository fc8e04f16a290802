"""Save and load unfinished training runs. The format is described in docs/formats.md."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jax_blorc.learning.loop import FitResult
from jax_blorc.storage.archive import Arrays, Path, read_archive, write_archive
from jax_blorc.storage.members import pack_learned, unpack_learned


def _whole(array: Any) -> np.ndarray:
    local = getattr(array, "is_fully_addressable", True)
    return np.asarray(array if local else multihost_utils.process_allgather(array, tiled=True))


def save_checkpoint(path: Path, result: FitResult, *, overwrite: bool = True) -> None:
    """Write atomically all that `resume` needs. Call it from the `callback` of `fit` or `fit_model`.

    With several processes, every one must call it, and the first writes the file. `overwrite` is as in `save`.
    """
    arrays = pack_learned(result.W, result.history)
    for group, leaves in result.state.items():
        arrays |= {f"state.{group}.{index}": _whole(leaf) for index, leaf in enumerate(leaves)}
    if jax.process_index() == 0:
        counts = {group: len(leaves) for group, leaves in result.state.items()}
        header = {"settings": result.settings, "state": counts}
        write_archive(path, "checkpoint", header, arrays, overwrite)


def load_checkpoint(path: Path) -> FitResult:
    """Read a checkpoint, to pass as `resume`."""

    def build(header: dict[str, Any], arrays: Arrays) -> FitResult:
        W, history = unpack_learned(arrays)
        if history is None:
            raise KeyError("history")
        groups = ("training", "warm", "key") + ("best",) * ("best" in header["state"])
        state = {g: [arrays[f"state.{g}.{index}"] for index in range(header["state"][g])] for g in groups}
        return FitResult(W, history, state, dict(header["settings"]))

    return read_archive(path, "checkpoint", build)
