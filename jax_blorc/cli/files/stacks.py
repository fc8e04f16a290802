"""The planes of a file, joined into the stacks that it declares."""

import dataclasses

import numpy as np

from jax_blorc.cli.files.document import Document, FileError, Signal


def as_stacks(document: Document) -> Document:
    """Each stack becomes one signal of shape (depth, height, width, channels)."""
    planes, stacks = document.signals, document.stacks
    if not stacks:
        raise FileError(
            f"{document.path}: its {len(planes)} planes differ in size, or their order is unknown, "
            "so they are not one volume; save each volume as a file of its own"
        )
    signals = []
    for number, indices in enumerate(stacks, start=1):
        members, first = [planes[index].values for index in indices], planes[indices[0]]
        stacked = (np.ma.stack if any(map(np.ma.is_masked, members)) else np.stack)(members)
        name, values = f"stack {number}" if len(stacks) > 1 else "volume", stacked.reshape(*stacked.shape[:3], -1)
        signals.append(Signal(name, values, 3, 3, first.markers, spacing=first.spacing))

    def encode(new_values: list[np.ndarray]) -> bytes:
        new = {index: own for pair in zip(stacks, new_values, strict=True) for index, own in zip(*pair, strict=True)}
        return document.encoder([new[index].reshape(plane.values.shape) for index, plane in enumerate(planes)])

    return dataclasses.replace(document, signals=signals, encoder=encode, stacks=[])
