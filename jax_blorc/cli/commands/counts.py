"""The part of `jax-blorc denoise --psf` that treats the data as counts of photons."""

from argparse import Namespace

import numpy as np
from tqdm import tqdm

from jax_blorc.cli.console import note, say, warnings_about
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.inputs import Item, naming
from jax_blorc.cli.psf import Psf, kernel_for
from jax_blorc.restoring.counts.camera import Scatter
from jax_blorc.restoring.counts.deconvolve import deconvolve
from jax_blorc.restoring.counts.psf_mending import resampled
from jax_blorc.restoring.stacks.layout import Layout

SETTINGS = ("gain", "offset", "background", "strength")


def check_flags(arguments: Namespace) -> None:
    for_counts, for_models = _for_counts(arguments), _for_models(arguments)
    if arguments.psf is None and for_counts:
        raise FileError(f"{for_counts[0]} is for deconvolution; give --psf too")
    if for_counts and for_models:
        raise FileError(f"{for_counts[0]} is for counts, and {for_models[0]} for a model's noise; leave one out")
    for name in ("outliers", "rician"):
        if arguments.psf is not None and getattr(arguments, name):
            raise FileError(f"--{name} cannot be combined with --psf; denoise with --{name} first, and then deconvolve")


def is_counted(item: Item, psf: Psf, arguments: Namespace) -> bool:
    """Without a flag: any volume, and a grey image whose noise rises with the intensity."""
    if _for_counts(arguments) or _for_models(arguments):
        return bool(_for_counts(arguments))
    if item.axes != 2:
        return item.axes == 3
    channels = Layout.of(item.values, item.axes, item.channel_axis).channels
    return len(channels) == 1 and Scatter.of(channels[0]).rises(kernel_for(item, psf.values))


def deconvolved_counts(item: Item, psf: Psf, arguments: Namespace) -> np.ndarray:
    if item.axes == 1:
        raise FileError(
            f"{item.label}: holds series, but counts are deconvolved in images and volumes; give --no-counts"
        )
    kernel, spacing = kernel_for(item, psf.values), arguments.voxel_size
    declared, of_psf = (
        own[-item.axes :] if own and len(own) >= item.axes else None for own in (item.spacing, psf.spacing)
    )
    if spacing is not None and len(spacing) != item.axes:
        raise FileError(f"{item.label}: has {item.axes} axes, so give --voxel-size as many numbers, in the same order")
    if spacing is None and declared and of_psf:
        kernel, change = resampled(kernel, of_psf, declared)
        if change:
            note(f"{item.label}: {change}; with --voxel-size it is used as it is")
    spacing, given = spacing or declared or of_psf, {name: getattr(arguments, name) for name in SETTINGS}
    with naming(item.label), warnings_about(item.label), tqdm(unit="tile", disable=None, leave=False) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        found = deconvolve(
            item.values, kernel, voxel_size=spacing, channel_axis=item.channel_axis, progress=advance, **given
        )
    parts = [
        f"{name} {_joined(getattr(found, name), '/')}" + " (given)" * (given[name] is not None) for name in SETTINGS
    ]
    parts += [f"voxel size {_joined(spacing, ' × ')}"] if spacing else []
    say(f"{item.label}: deconvolved as counts, with {', '.join(parts)}")
    return found.x


def _joined(numbers: object, separator: str) -> str:
    return separator.join(f"{number:.5g}" for number in np.ravel(numbers))  # type: ignore[call-overload]


def _for_counts(arguments: Namespace) -> list[str]:
    given = [name for name in (*SETTINGS, "voxel_size") if getattr(arguments, name) is not None]
    return ["--counts"] * bool(arguments.counts) + ["--" + name.replace("_", "-") for name in given]


def _for_models(arguments: Namespace) -> list[str]:
    flags = {
        "--no-counts": arguments.counts is False,
        "--model": arguments.model is not None,
        "--sigma": arguments.sigma is not None,
        "--white": arguments.white,
    }
    return [flag for flag, is_given in flags.items() if is_given]
