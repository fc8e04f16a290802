"""HDF5, through h5py. New values go into a copy of the file, and nothing that lies in another file is touched."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.arrays import ShapeCheck
from jax_blorc.cli.files.instruments.entries import Container, Entry, Replacement
from jax_blorc.cli.files.scaling import Scaling

# The attributes of the CF conventions.
_SCALING, _BLANKS, _RANGE = ("scale_factor", "add_offset"), ("_FillValue", "missing_value"), "actual_range"


def opened(path: Path, stream: BinaryIO, check_shape: ShapeCheck) -> Container:
    data, links = stream.read(), {}
    file = h5py.File(io.BytesIO(data), "r")
    file.visititems_links(lambda name, link: links.update({name: link}))  # It follows hard links alone.
    limits.check(path, len(links), limits.MAX_SIGNALS, "arrays and groups")
    names: dict[Any, list[str]] = {}
    for name in (name for name, link in links.items() if isinstance(link, h5py.HardLink)):
        names.setdefault(file[name], []).append(name)
    datasets = [own for own in names if isinstance(own, h5py.Dataset)]
    entries = [_entry(names[own], own) for own in datasets]
    entries += [Entry(name, obstacle="in another file") for name in links if isinstance(links[name], h5py.ExternalLink)]

    def write(replacements: dict[int, Replacement]) -> bytes:
        output = io.BytesIO(data)
        with h5py.File(output, "r+") as copy:
            for index, new in replacements.items():
                own_names = names[datasets[index]]
                dataset = _retyped(copy, own_names, new.stored.dtype) if new.is_retyped else copy[own_names[0]]
                dataset[...] = new.stored
                if np.shape(dataset.attrs.get(_RANGE)) == (2,) and new.valid.size:
                    dataset.attrs[_RANGE] = np.array([new.valid.min(), new.valid.max()])
        return output.getvalue()

    # Another dtype needs a new data set, to which no reference would point.
    dtypes = [own.attrs.get_id(key).dtype for own in (file, *names) for key in own.attrs] + [
        own.dtype for own in datasets
    ]
    return Container(entries, write, is_grey=False, takes_any_dtype=not any(map(_has_references, dtypes)))


def _entry(names: list[str], dataset: Any) -> Entry:
    name = names[0]
    if dataset.is_virtual or dataset.external:
        return Entry(name, obstacle="a view of other data")
    settings = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(settings.get_filter(index)[0]) for index in range(settings.get_nfilters())):
        return Entry(name, obstacle="h5py lacks its compression, which h5repack can change")
    is_labels = h5py.check_enum_dtype(dataset.dtype) or any(key.startswith("flag_") for key in dataset.attrs)
    role = "a table" if dataset.dtype.names else "a mask or labels" if is_labels else None
    return Entry(
        name,
        dataset.shape or (),
        dataset.dtype,
        lambda: dataset[...],
        families=frozenset(own.rpartition("/")[0] for own in names),
        role="coordinates" if dataset.is_scale else role,
        scaling=Scaling.of(dataset.dtype, *(next(iter(_numbers(dataset, key)), None) for key in _SCALING)),
        blanks=tuple(number for key in _BLANKS for number in _numbers(dataset, key)),
    )


def _numbers(dataset: Any, key: str) -> list[float]:
    values = np.ravel(dataset.attrs.get(key, []))
    return values.tolist() if values.dtype.kind in "iuf" else []


def _has_references(dtype: np.dtype) -> bool:
    parts = [dtype[name] for name in dtype.names or ()] or [h5py.check_vlen_dtype(dtype)]
    return bool(h5py.check_ref_dtype(dtype)) or any(
        isinstance(part, np.dtype) and _has_references(part) for part in parts
    )


def _retyped(file: Any, names: list[str], dtype: np.dtype) -> Any:
    old = file[names[0]]
    new = file.create_dataset_like(None, old, dtype=dtype, fillvalue=None, scaleoffset=None)
    for key in (key for key in old.attrs if key not in _SCALING + _BLANKS):
        new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    for name in names:
        del file[name]
        file[name] = new
    return new
