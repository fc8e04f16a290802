"""The dtype of `jax-blorc denoise`'s output: the input's, unless that would spoil the result."""

from typing import NamedTuple

import numpy as np

from jax_blorc.cli.console import note
from jax_blorc.cli.files.document import Document, FileError
from jax_blorc.cli.files.scaling import FLOAT32_HOLDS, Scaling
from jax_blorc.cli.inputs import Item
from jax_blorc.restoring.rounding import in_dtype, rounded
from jax_blorc.restoring.stacks.layout import Layout


class Result(NamedTuple):
    stored: np.ndarray  # In the dtype that was asked for, or the input's.
    floats: np.ndarray  # To write instead if that does `harm`.
    harm: str | None
    kind: str = ""  # What to call the stored numbers.


def result_of(item: Item, exact: np.ndarray, dtype: np.dtype | None) -> Result:
    """From a float result, in the `dtype` or else as the input is stored. Missing samples get their old values back."""
    scaling = item.scaling if dtype is None and item.scaling and item.scaling.dtype.kind != "f" else None
    dtype = item.values.dtype if dtype is None else dtype
    old, missing = np.asarray(item.values), item.missing
    exact = np.where(missing, old, exact) if missing.any() else np.asarray(exact)
    with np.errstate(invalid="ignore"):
        stored = rounded(exact, dtype) if scaling is None else scaling.nearest(exact)
    if dtype == old.dtype:
        np.copyto(stored, old, where=missing | (exact == old))  # float64 lacks the digits of the longest integers.
    elif not np.allclose(stored[missing], old[missing], rtol=1e-7 * (dtype.kind == "f"), atol=0, equal_nan=True):
        raise FileError(f"{item.label}: {dtype} cannot hold what marks its missing samples; give another --dtype")
    if dtype.kind == "f" and scaling is None and not (np.abs(stored[~missing]) == np.finfo(dtype).max).any():
        return Result(stored, stored, None)
    nearest, harm = _without_loss_of_flux(item, exact, dtype, scaling)
    if harm:
        np.copyto(stored, nearest, where=~missing & (exact != old))
    is_small = float(old.min()) > -FLOAT32_HOLDS and float(old.max()) < FLOAT32_HOLDS
    floats = exact.astype(np.float32, copy=False) if is_small else exact
    return Result(stored, floats, harm, str(dtype) if scaling is None else "scaled integers")


def _without_loss_of_flux(
    item: Item, exact: np.ndarray, dtype: np.dtype, scaling: Scaling | None
) -> tuple[np.ndarray, str | None]:
    """The values to store, and the harm that is left."""
    layout, result = (Layout.of(values, item.axes, item.channel_axis) for values in (item.values, exact))
    step, zero, stored_type = scaling or (1, 0, dtype)
    pairs = zip(layout.channels, result.channels, strict=True)
    channels, harms = zip(*(in_dtype(y / step, x / step, stored_type, zero / step) for y, x in pairs), strict=True)
    stored = result.as_data(np.array(channels))
    return scaling.values(stored) if scaling else stored, next(filter(None, harms), None)


def values_to_write(document: Document, results: list[Result], may_choose: bool) -> list[np.ndarray]:
    """One choice for the whole file, with a word to the user if rounding does harm."""
    spoiled = next((result for result in results if result.harm), None)
    if spoiled is None:
        return [result.stored for result in results]
    cause = f"{document.path}: rounding and clipping to {spoiled.kind}"
    if may_choose and document.takes_any_dtype:
        dtype = np.result_type(*(result.floats.dtype for result in results if result.floats is not result.stored))
        note(f"{cause} would {spoiled.harm}, so the output holds {dtype}; --dtype same keeps the input's")
        return [own.stored if own.floats is own.stored else own.floats.astype(dtype, copy=False) for own in results]
    remedy = "--dtype float32" + ("" if document.takes_any_dtype else ", which writes a TIFF (-o NAME.tif)")
    remedy = f"give {remedy}" if document.takes_any_dtype or document.is_picture else "save the input as floats"
    note(f"warning: {cause} will {spoiled.harm}; to avoid that, {remedy}")
    return [result.stored for result in results]
