"""Runs of `fit_model` that go on from their checkpoints, since a recipe can take an hour."""

import argparse
import dataclasses
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jax_blorc as blorc
from experiments import common

QUICK_COUNT = 4


@dataclasses.dataclass(frozen=True)
class Stages:
    """The checkpoints lie beside the result. Delete them to train afresh."""

    arguments: argparse.Namespace
    name: str

    def count(self, full: int) -> int:
        return QUICK_COUNT if self.arguments.quick else full

    def fit(self, stage: str, clean: Any, *, steps: int, **settings: Any) -> blorc.Model:
        checkpoint = common.output_path(self.arguments, f"{self.name}.{stage}.checkpoint")

        def after_epoch(result: blorc.FitResult) -> None:
            blorc.save_checkpoint(checkpoint, result)
            common.print_progress(result)

        print(f"{self.name}: {stage}", flush=True)
        return blorc.fit_model(
            clean,
            key=jax.random.key(zlib.crc32(stage.encode()) % 2**31),
            steps=self.count(steps),
            callback=after_epoch,
            resume=blorc.load_checkpoint(checkpoint) if checkpoint.exists() else None,
            **settings,
        )


def falling_to_exact(max_iter: int, smoothing: float) -> Callable[[jax.Array], blorc.Options]:
    """Smoothing that falls to 0 between 40% and 80% of a stage. A model keeps the last value, so it is exactly ℓ1."""
    return lambda progress: blorc.Options(
        max_iter=max_iter, smoothing=smoothing * jnp.clip(2 - 2.5 * progress, 0, 1), warn=False
    )
