"""`jax-blorc train`."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jax_blorc.cli.console import note, say, training_bar
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.inputs import Item, check_same_units, naming, read_all, read_pairs
from jax_blorc.learning.loop import FitResult
from jax_blorc.model_training.calibration import calibrate
from jax_blorc.model_training.decorrelating import decorrelated
from jax_blorc.model_training.fit_model import CROP, fit_model
from jax_blorc.model_training.pairing import assumes_white_noise, pairing
from jax_blorc.model_training.run import TAPS
from jax_blorc.restoring.noise.measure import readings_of
from jax_blorc.restoring.noise.white import unguarded_estimate
from jax_blorc.restoring.stacks.layout import KINDS, Layout
from jax_blorc.reweighting.reweighted import Reweighted
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.storage.atomic import check_writable
from jax_blorc.storage.checkpoint import load_checkpoint, save_checkpoint
from jax_blorc.storage.model_file import save
from jax_blorc.transforms import dct_filters

CALIBRATION_SIGNALS, CALIBRATION_SIDE = 6, {1: 4096, 2: 120, 3: 28}  # They bound the time that calibration takes.
DILATIONS = {1: (1, 2, 4, 8), 2: (1, 2, 4), 3: (1, 2)}  # By the number of signal axes. The reach stays within a crop.


def run(arguments: Namespace) -> int:
    checkpoint = arguments.output.with_name(arguments.output.name + ".checkpoint")
    check_writable(arguments.output, force=arguments.force)
    resume = _resume_from(checkpoint, arguments)
    data, source = _training_data(arguments, resume)
    planes = data = _without_lone_channels(data)
    if "channel_axis" in data:
        clean, noisy, repeat, sigma = map(data.get, ("clean", "noisy", "repeat", "sigma"))
        planes = {"sigma": sigma, **decorrelated(clean, noisy, repeat, sigma, channel_axis=0).data}
    key, level = jax.random.key(arguments.seed), pairing(**planes, is_resumed=resume is not None).level
    signals = planes.get("clean") or planes["noisy"]
    axes, count = signals[0].ndim, len(data.get("clean") or data["noisy"])
    say(f"training on {source}: {count} {KINDS[axes]}, {arguments.steps} steps")

    W: Any = dct_filters(TAPS[axes] if arguments.taps is None else (arguments.taps,) * axes, level)
    if arguments.passes > 1:
        deep = resume is None or as_scheme(resume.W).links_channels  # A checkpoint keeps its kind of weight map.
        W = Reweighted.create(W, level, key=key, passes=arguments.passes, dilations=DILATIONS[axes] if deep else None)
    owns_checkpoint = arguments.force or resume is not None
    with training_bar("training") as advance:

        def after_epoch(result: FitResult) -> None:
            nonlocal owns_checkpoint
            save_checkpoint(checkpoint, result, overwrite=owns_checkpoint)
            owns_checkpoint = True
            advance(result)

        model = fit_model(
            **data, key=key, W=W, steps=arguments.steps, augment=not arguments.no_augment,
            callback=after_epoch, resume=resume,
        )  # fmt: skip
    if "noisy" not in data:
        chosen = signals[:: -(-len(signals) // CALIBRATION_SIGNALS)]
        model = calibrate(model, [_middle(signal, CALIBRATION_SIDE[axes]) for signal in chosen], key=key)
    model = dataclasses.replace(model, description=f"Trained on {source}, {arguments.steps} steps.")
    save(arguments.output, model, overwrite=arguments.force)
    checkpoint.unlink(missing_ok=True)
    say(f"wrote {arguments.output}")
    return 0


def _without_lone_channels(data: dict[str, Any]) -> dict[str, Any]:
    """With `channel_axis` if any signal has several channels, and otherwise with that axis removed."""
    versions = {name: signals for name, signals in data.items() if name != "sigma"}
    if any(len(signal) > 1 for signals in versions.values() for signal in signals):
        return data | {"channel_axis": 0}
    return data | {name: [signal[0] for signal in signals] for name, signals in versions.items()}


def _middle(signal: np.ndarray, side: int) -> np.ndarray:
    return signal[tuple(slice(max(size - side, 0) // 2, (size + side) // 2) for size in signal.shape)]


def _resume_from(checkpoint: Path, arguments: Namespace) -> FitResult | None:
    if arguments.resume and checkpoint.exists():
        return load_checkpoint(checkpoint)
    if arguments.resume:
        note(f"there is no checkpoint at {checkpoint}, so training starts afresh")
    elif checkpoint.exists() and not arguments.force:
        raise FileError(f"{checkpoint}: holds an unfinished run; give --resume to go on, or --force to start afresh")
    return None


def _training_data(arguments: Namespace, resume: FitResult | None) -> tuple[dict[str, Any], str]:
    """The data arguments of `fit_model`, and a description of them. Each signal has its channels first."""
    apart = resume is not None and "linked channels" not in resume.settings  # As in the run of that checkpoint.
    clean, noisy, repeat, sigma = arguments.clean, arguments.noisy, arguments.repeat, arguments.sigma
    if repeat and (clean or not noisy):
        raise ValueError("--repeat is a second recording of the scenes in --noisy; give those two, and no --clean")
    if noisy and (clean or repeat):
        if sigma:
            raise ValueError("pairs of files show their own noise level; leave out --sigma")
        if repeat:
            first, second = _pieces(read_pairs(noisy, repeat, arguments), apart)
            return {"noisy": first, "repeat": second}, "two noisy recordings"
        pairs = read_pairs(clean, noisy, arguments)
        check_same_units([target for target, _ in pairs])
        targets, sources = _pieces(pairs, apart)
        return {"clean": targets, "noisy": sources}, "clean and noisy pairs"
    if arguments.suffixes:
        raise ValueError("--suffixes pairs files; give it --clean and --noisy, or --noisy and --repeat")
    if not (noisy or (clean and sigma)):
        raise ValueError("give --clean with --sigma, --clean with --noisy, --noisy with --repeat, or --noisy alone")
    items = read_all(clean or noisy, arguments)
    if sigma:
        check_same_units(items)
        kind = "clean" if clean else "noisy"
        return {
            kind: _pieces([(item,) for item in items], apart)[0],
            "sigma": sigma,
        }, f"{kind} data with sigma {sigma:.4g}"
    white = assumes_white_noise(resume)
    signals = _pieces([(_at_unit_noise(item, white),) for item in items], apart)[0]
    return {"noisy": signals, "sigma": 1.0 if white else None}, "noisy data alone"


def _at_unit_noise(item: Item, white: bool) -> Item:
    """Files and columns may differ in units and noise, so each is divided by its own level."""
    with naming(item.label):
        if white:
            level = unguarded_estimate(item.values, item.axes, item.channel_axis)
            finding = f"sigma {level:.4g}; taken to be white, as in the checkpoint"
        else:
            noise = readings_of(Layout.of(item.values, item.axes, item.channel_axis).channels, guard=False)[0]
            level, finding = float(noise.level.mean()), str(noise)
    if not level:
        raise FileError(f"{item.label}: shows no noise; leave it out, or give it as --clean")
    say(f"{item.label}: {finding}")
    return dataclasses.replace(item, values=item.values / level)


def _pieces(groups: list[Any], apart: bool) -> list[list[np.ndarray]]:
    """For each version of the data, its signals, or each of their channels `apart`. A series is cut at its gaps."""
    axes, pieces = groups[0][0].axes, []
    for group in groups:
        label = group[-1].label
        if group[0].axes != axes:
            raise FileError(f"{label}: holds {KINDS[group[0].axes]} among {KINDS[axes]}; train on one kind at a time")
        for item in group:
            if axes > 1 and item.missing.any():
                raise FileError(f"{item.label}: has missing pixels; crop them away or leave the file out of training")
        with naming(label):
            stacks = [np.stack(versions) for versions in zip(*(item.signals(apart) for item in group), strict=True)]
        for stack in stacks:
            if axes > 1:
                pieces.append((label, stack))
                continue
            edges = np.flatnonzero(np.diff(~np.isnan(stack).any(axis=(0, 1)), prepend=False, append=False))
            pieces += [(label, stack[..., start:stop]) for start, stop in edges.reshape(-1, 2)]
    if not pieces:
        raise FileError(f"{groups[0][0].label}: has no readings to train on")
    # One short piece would shrink every crop.
    shortest = min(CROP[axes], max(min(stack.shape[2:]) for _, stack in pieces) // 2)
    for label in dict.fromkeys(label for label, stack in pieces if min(stack.shape[2:]) < shortest):
        note(f"{label}: parts shorter than {shortest} samples are left out of training")
    kept = [stack for _, stack in pieces if min(stack.shape[2:]) >= shortest]
    return [list(version) for version in zip(*kept, strict=True)]
