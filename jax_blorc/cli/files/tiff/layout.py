"""Which planes of a TIFF lie above or after each other, and how far apart its samples are."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from jax_blorc.cli.files.tiff import ome

_MICROMETRES = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "μm": 1.0, "\\u00b5m": 1.0, "micron": 1.0, "microns": 1.0, "mm": 1e3}


class Declared(NamedTuple):
    images: list[dict[str, int]]  # For each, the sizes of its axes beyond a plane, from the slowest.
    spacing: tuple[float, ...] | None  # In micrometres: of slices if that is known, of rows and of columns.
    order: list[int] | None = None  # The page of each plane, if they are not in turn.

    def stacks(self, planes: int) -> list[list[int]]:
        """Along the slices, or else along the times. Empty if the planes are not those declared."""
        images = self.images
        is_one_file_of_a_set = len(images) == 1 and planes in (images[0].get("Z"), images[0].get("T"))
        if is_one_file_of_a_set or all(math.prod(sizes.values()) == 1 for sizes in images):
            images = [{"Z": planes}]
        if sum(math.prod(sizes.values()) for sizes in images) != planes:
            return []
        pages, stacks = np.array(self.order if len(self.order or ()) == planes else range(planes)), []
        for sizes in images:
            along = next((axis for axis in "ZT" if sizes.get(axis, 1) > 1), None)
            if along is None:
                return []
            own, pages = np.split(pages, [math.prod(sizes.values())])
            lines = np.moveaxis(own.reshape(*sizes.values()), list(sizes).index(along), -1)
            stacks += lines.reshape(-1, sizes[along]).tolist()
        return stacks


def declared_by(tiff: Any, xml: Any) -> Declared:
    page = tiff.pages.first
    if xml:
        images = ome.axes_in(xml, page.samplesperpixel)
        return Declared(images, _in_micrometres(ome.lengths_in(xml)), ome.pages_in(xml, images))
    if imagej := tiff.imagej_metadata:
        sizes = {axis: imagej.get(name, 1) for axis, name in (("T", "frames"), ("Z", "slices"), ("C", "channels"))}
        lengths = [imagej.get("spacing"), *(1 / own if own else None for own in page.resolution[::-1])]
        units = (imagej.get(name, imagej.get("unit")) for name in ("zunit", "yunit", "unit"))
        return Declared([sizes], _in_micrometres(list(zip(lengths, units, strict=True))))
    return Declared([_shaped(page)], None)


def _shaped(page: Any) -> dict[str, int]:
    """tifffile notes the shape of an array, and perhaps the names of its axes."""
    try:
        noted = json.loads(page.shaped_description)
        shape = [int(size) for size in noted["shape"]][: -len(page.shape)]
    except (TypeError, ValueError, KeyError):
        return {}
    names = str(noted.get("axes", ""))[: len(shape)]
    if len(set(names)) == len(shape) and set(names) <= set("TZC"):
        return dict(zip(names, shape, strict=True))
    shape = [size for size in shape if size > 1]
    return {"T": math.prod(shape[:-1]), "Z": shape[-1]} if shape else {}


def _in_micrometres(lengths: list[tuple[Any, Any]]) -> tuple[float, ...] | None:
    def converted(length: Any, unit: Any) -> float:
        try:
            return float(length) * _MICROMETRES[str(unit).lower()]
        except (TypeError, ValueError, KeyError):
            return math.nan

    sizes = [converted(*own) for own in lengths]
    known = [0 < size < math.inf for size in sizes]
    return tuple(sizes[not known[0] :]) if all(known[1:]) else None
