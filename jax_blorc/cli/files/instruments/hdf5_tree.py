"""Look up paths and attributes in an HDF5 file, without following a link out of it."""

import posixpath
from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

MOST_LINKS = 16  # On one path, as in HDF5 itself.


class Tree(NamedTuple):
    file: Any
    links: dict[str, Any]  # By their paths.
    names: dict[Any, list[str]]  # The paths of each group and data set. The first is its name.

    def name_at(self, group: str, path: str, depth: int = 0) -> str | None:
        """The name of what lies at a path from a group, or of the link by which that leaves the file."""
        name = "" if path.startswith("/") else group
        for part in filter(None, path.split("/")):
            parent, name = name, posixpath.normpath(posixpath.join(name, part))
            link = self.links.get(name)
            if isinstance(link, h5py.ExternalLink):
                return name
            if isinstance(link, h5py.HardLink):
                name = self.names[self.file[name]][0]
            elif link is not None and depth < MOST_LINKS and (target := self.name_at(parent, link.path, depth + 1)):
                name = target
            else:
                return None
        return name

    def node(self, name: str | None) -> Any:
        """None if it is not in this file."""
        if name == "":
            return self.file
        return self.file[name] if isinstance(self.links.get(name or ""), h5py.HardLink) else None

    def nodes(self) -> Iterator[tuple[str, Any]]:
        return ((paths[0], node) for node, paths in self.names.items())


def text(node: Any, key: str) -> str:
    """An attribute as words, whichever kind of string holds it. Empty if there is none."""
    values = np.ravel(node.attrs.get(key, [])) if node is not None else ()
    return " ".join(
        value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values
    ).strip()


def numbers(node: Any, key: str) -> np.ndarray:
    values = np.ravel(node.attrs.get(key, []))
    return values if values.dtype.kind in "iuf" else np.empty(0)
