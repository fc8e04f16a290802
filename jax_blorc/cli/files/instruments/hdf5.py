"""HDF5, through h5py. New values go into a copy of the file, and nothing that lies in another file is touched."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.arrays import ShapeCheck
from jax_blorc.cli.files.instruments import cf, nexus
from jax_blorc.cli.files.instruments.entries import ELSEWHERE, Container, Entry, Replacement
from jax_blorc.cli.files.instruments.hdf5_tree import Tree
from jax_blorc.cli.files.measurements import LABELS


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
    entries += [Entry(name, obstacle=ELSEWHERE) for name in links if isinstance(links[name], h5py.ExternalLink)]
    tree = Tree(file, links, names)
    entries = nexus.declared(cf.declared(entries, tree), tree)

    def write(replacements: dict[int, Replacement]) -> bytes:
        output = io.BytesIO(data)
        with h5py.File(output, "r+") as copy:
            for index, new in replacements.items():
                own_names = names[datasets[index]]
                dataset = _retyped(copy, own_names, new.stored.dtype) if new.is_retyped else copy[own_names[0]]
                # HDF5 would clip numbers that are stored without the sign of their type.
                dataset[...] = new.stored.view(dataset.dtype.newbyteorder("="))
                cf.renew(dataset, entries[index], new)
        return output.getvalue()

    # Another dtype needs a new data set, to which no reference would point.
    dtypes = [own.attrs.get_id(key).dtype for own in (file, *names) for key in own.attrs] + [
        own.dtype for own in datasets
    ]
    return Container(
        entries, write, is_grey=nexus.is_nexus(tree), takes_any_dtype=not any(map(_has_references, dtypes))
    )


def _entry(names: list[str], dataset: Any) -> Entry:
    if dataset.is_virtual or dataset.external:
        return Entry(names[0], obstacle=ELSEWHERE)
    settings = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(settings.get_filter(index)[0]) for index in range(settings.get_nfilters())):
        return Entry(names[0], obstacle="h5py lacks its compression, which h5repack can change")
    dtype, is_labels = cf.dtype_of(dataset), h5py.check_enum_dtype(dataset.dtype)
    entry = Entry(
        names[0],
        dataset.shape or (),
        dtype,
        lambda: dataset[...].view(dtype),
        families=frozenset(own.rpartition("/")[0] for own in names),
        role="coordinates" if dataset.is_scale else "a table" if dtype.names else LABELS if is_labels else None,
    )
    return cf.described(entry, dataset)


def _has_references(dtype: np.dtype) -> bool:
    parts = [dtype[name] for name in dtype.names or ()] or [h5py.check_vlen_dtype(dtype)]
    return bool(h5py.check_ref_dtype(dtype)) or any(
        isinstance(part, np.dtype) and _has_references(part) for part in parts
    )


def _retyped(file: Any, names: list[str], dtype: np.dtype) -> Any:
    old = file[names[0]]
    new = file.create_dataset_like(None, old, dtype=dtype, fillvalue=None, scaleoffset=None)
    for key in old.attrs:
        new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    for name in names:
        del file[name]
        file[name] = new
    return new
