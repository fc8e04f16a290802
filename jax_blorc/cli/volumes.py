"""Whether `jax-blorc denoise` takes a stack for one volume, where no flag says."""

import dataclasses
from argparse import Namespace

from jax_blorc.cli.console import say
from jax_blorc.cli.files.document import Document
from jax_blorc.cli.files.stacks import as_stacks
from jax_blorc.cli.inputs import Item, items_of
from jax_blorc.cli.psf import Psf
from jax_blorc.restoring.stacks.layout import Layout
from jax_blorc.restoring.wrappers.frames import are_alike

MOST_TESTED = 4  # Of the volumes in one array.


def joined_frames(
    document: Document, items: list[Item], psf: Psf | None, arguments: Namespace
) -> tuple[Document, list[Item]]:
    """It is one under a PSF with three axes, and without a PSF if its frames are alike."""
    if psf is not None and not psf.is_volume:
        return document, items
    if document.stacks:
        joined = as_stacks(document)
        volumes = items_of(joined, arguments, None)
        if psf is None and 2 * sum(map(_has_alike_frames, volumes)) < len(volumes):
            return document, items
    else:
        joined, volumes = document, [_as_volume(item, is_needed=psf is not None) for item in items]
    if psf is None and any(item.axes == 3 for item in volumes):
        say(f"{document.path}: its frames are alike, so they are denoised together; --model photo treats each alone")
    return joined, volumes


def _as_volume(item: Item, is_needed: bool) -> Item:
    if item.axes != 2 or item.values.ndim - (item.channel_axis is not None) < 3:
        return item
    volume = dataclasses.replace(item, axes=3)
    return volume if is_needed or _has_alike_frames(volume) else item


def _has_alike_frames(item: Item) -> bool:
    volumes = Layout.of(item.values, 3, item.channel_axis).channels[0, :MOST_TESTED]
    return 2 * sum(map(are_alike, volumes)) >= len(volumes)
