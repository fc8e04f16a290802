"""What the attributes of netCDF and the CF conventions declare about a data set of HDF5."""

import dataclasses
import re
from typing import Any

import numpy as np

from jax_blorc.cli.files.instruments.entries import Entry, Flagging, Replacement, is_not_zero
from jax_blorc.cli.files.instruments.hdf5_tree import Tree, numbers, text
from jax_blorc.cli.files.measurements import LABELS
from jax_blorc.cli.files.scaling import Scaling
from jax_blorc.restoring.rounding import rounded

_SCALING, _BLANKS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
# Attributes that name other data sets, with the role of those.
_ROLES = dict.fromkeys(("coordinates", "bounds", "cell_measures", "formula_terms"), "coordinates")
_ROLES |= {"ancillary_variables": "ancillary data"}
_GOOD = re.compile(r"(probably_)?(good|best|nominal|acceptable|valid|ok|pass)(_.*)?|no_(qc.*|errors?)", re.IGNORECASE)


def dtype_of(dataset: Any) -> np.dtype:
    """Classic netCDF has only signed integers, so an attribute says when the bits mean unsigned ones."""
    kind = {"true": "u", "false": "i"}.get(text(dataset, "_Unsigned").lower())
    dtype = dataset.dtype
    return np.dtype(f"{dtype.byteorder}{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype


def described(entry: Entry, dataset: Any) -> Entry:
    """With all that its own attributes say."""
    scaling = Scaling.of(entry.dtype, *(next(iter(numbers(dataset, key)), None) for key in _SCALING))
    quantity, _, modifier = text(dataset, "standard_name").partition(" ")
    has_flags = modifier == "status_flag" or any(key.startswith("flag_") for key in dataset.attrs)
    is_coordinate = re.fullmatch(r"degrees?_?(north|east|N|E)", text(dataset, "units"))
    return dataclasses.replace(
        entry,
        has_units=bool(quantity or text(dataset, "units")),
        role=entry.role or (LABELS if has_flags else "coordinates" if is_coordinate else None),
        error_power=1 if modifier == "standard_error" else None,
        flagging=_flagging(dataset, modifier or quantity),
        scaling=scaling,
        blanks=tuple(number for key in _BLANKS for number in _as_stored(dataset, key).tolist()),
        valid_range=_valid_range(dataset, scaling),
    )


def declared(entries: list[Entry], tree: Tree) -> list[Entry]:
    """With what the data sets say about each other."""

    def named_in(entry: Entry, key: str) -> tuple[str, ...]:
        paths = text(tree.node(entry.name), key).split()
        return tuple(filter(None, (tree.name_at(entry.name.rpartition("/")[0], path) for path in paths)))

    roles = {name: role for entry in entries for key, role in _ROLES.items() for name in named_in(entry, key)}
    return [
        dataclasses.replace(own, role=own.role or roles.get(own.name), linked=named_in(own, "ancillary_variables"))
        for own in entries
    ]


def renew(dataset: Any, old: Entry, new: Replacement) -> None:
    """Make the attributes of a data set fit its new values."""
    if len(numbers(dataset, "actual_range")) == 2 and new.valid.size:
        dataset.attrs["actual_range"] = np.array([new.valid.min(), new.valid.max()])
    if not new.is_retyped:
        return
    limits = np.array(old.valid_range)
    low, high = limits if old.scaling is None else np.sort(old.scaling.values(limits))
    for key in dataset.attrs.keys() & {*_SCALING, *_BLANKS, *_LIMITS, "_Unsigned"}:
        del dataset.attrs[key]
    both = np.isfinite(limits).all() and {"valid_range": [low, high]}
    for key, value in (both or {"valid_min": low, "valid_max": high}).items():
        if np.isfinite(value).all():
            dataset.attrs[key] = rounded(np.asarray(value, float), dataset.dtype)


def _as_stored(dataset: Any, key: str) -> np.ndarray:
    values = numbers(dataset, key)
    return values.astype(dtype_of(dataset)) if values.dtype == dataset.dtype.newbyteorder("=") else values


def _valid_range(dataset: Any, scaling: Scaling | None) -> tuple[float, float]:
    both, low, high = (_as_stored(dataset, key) for key in _LIMITS)
    limits = both if len(both) == 2 else np.array([next(iter(low), -np.inf), next(iter(high), np.inf)], float)
    # Some programs give the limits of packed integers as floats, in the units that those stand for.
    if scaling and dataset.dtype.kind != "f" and any(own.size and own.dtype.kind == "f" for own in (both, low, high)):
        limits = np.sort(np.rint((limits - scaling.zero) / scaling.step))
    return (float(limits[0]), float(limits[1])) if limits[0] <= limits[1] else (-np.inf, np.inf)


def _flagging(dataset: Any, kind: str) -> Flagging | None:
    """If its flags have meanings, and some of those are good ones."""
    values, meanings = _as_stored(dataset, "flag_values"), text(dataset, "flag_meanings").split()
    good = [value for value, meaning in zip(values, meanings, strict=False) if _GOOD.fullmatch(meaning)]
    if good:
        return lambda flags: ~np.isin(flags, good)
    return is_not_zero if kind in ("status_flag", "quality_flag") else None
