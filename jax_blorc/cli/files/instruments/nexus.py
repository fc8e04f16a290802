"""What NeXus declares: the signal of its default NXdata, its errors, and the masks of its detectors."""

import dataclasses
from typing import Any

import numpy as np

from jax_blorc.cli.files.instruments.entries import ELSEWHERE, Entry
from jax_blorc.cli.files.instruments.hdf5_tree import MOST_LINKS, Tree, text
from jax_blorc.cli.files.measurements import UNKNOWN

BAD_BITS = 0xFFFF  # Of a pixel mask. The higher ones only describe a pixel.


def is_nexus(tree: Tree) -> bool:
    return any(text(node, "NX_class") for _, node in tree.nodes())


def declared(entries: list[Entry], tree: Tree) -> list[Entry]:
    """Detectors write their masks in this layout even where they leave out its classes."""
    masks = [entry.name for entry in entries if entry.name.endswith("/pixel_mask")]
    errors_of = dict(filter(None, (_signal(tree, group) for group in _data_groups(tree))))
    holders = ("NXdata", "NXdetector") if is_nexus(tree) else None

    def changes(entry: Entry) -> dict[str, Any]:
        if entry.name in masks:
            return {"flagging": lambda mask: mask.astype(np.int64) & BAD_BITS != 0}
        if entry.name in errors_of.values():
            return {"error_power": 1}
        # A detector's own mask, or else those of its entry.
        beside = [mask for mask in masks if mask.rpartition("/")[0] in entry.families]
        own_masks = beside or [mask for mask in masks if mask.split("/")[0] == entry.name.split("/")[0]]
        linked = (*entry.linked, *own_masks, *filter(None, [errors_of.get(entry.name)]))
        classes = (text(tree.node(str(group)), "NX_class") for group in entry.families)
        is_elsewhere = (
            holders is not None and entry.name not in errors_of and not any(own in holders for own in classes)
        )
        role = entry.role or (UNKNOWN if is_elsewhere else None)
        return {"linked": linked, "is_signal": entry.name in errors_of, "role": role}

    entries = [dataclasses.replace(entry, **changes(entry)) for entry in entries]
    unlisted = errors_of.keys() - {entry.name for entry in entries}
    return entries + [Entry(name, is_signal=True, obstacle=ELSEWHERE) for name in sorted(unlisted)]


def _data_groups(tree: Tree) -> list[str]:
    """The NXdata to which the chain of `default` attributes leads, or all below where that ends."""
    name = ""
    for _ in range(MOST_LINKS):
        following = text(tree.node(name), "default") and tree.name_at(name, text(tree.node(name), "default"))
        if not following or tree.node(following) is None:
            break
        name = following
    groups = [own for own, node in tree.nodes() if text(node, "NX_class") == "NXdata"]
    return [own for own in groups if f"{own}/".startswith(f"{name}/")] or groups


def _signal(tree: Tree, group: str) -> tuple[str, str | None] | None:
    """The names of a group's signal and of its errors. Older files mark the signal by an attribute of its own."""
    node = tree.node(group)
    members = {key: tree.name_at(group, key) for key in node}
    marked = (key for key, name in members.items() if text(tree.node(name), "signal") == "1")
    if not (key := text(node, "signal") or next(marked, "")):
        return None
    errors = (
        members.get(own) for own in (f"{key}_errors", text(tree.node(members.get(key)), "uncertainties"), "errors")
    )
    return members.get(key) or f"{group}/{key}", next(filter(None, errors), None)
