"""Training runs that go on from their checkpoints, since a recipe can take an hour."""

import argparse
import dataclasses
import zlib
from collections.abc import Callable, Iterable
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
        return blorc.fit_model(clean, steps=self.count(steps), **self._resumable(stage), **settings)

    def fit_batches(
        self, stage: str, W: Any, batches: Callable[[int], Iterable[Any]], *, steps: int, **settings: Any
    ) -> blorc.FitResult:
        """`batches` gets the number of epochs that are done, so that a run that goes on draws new ones."""
        settings |= self._resumable(stage)
        done, per_epoch = len(settings["resume"].history.loss) if settings["resume"] else 0, self.count(100)
        return blorc.fit(W, batches(done), epochs=self.count(steps) // per_epoch, steps_per_epoch=per_epoch, **settings)

    def _resumable(self, stage: str) -> dict[str, Any]:
        checkpoint = common.output_path(self.arguments, f"{self.name}.{stage}.checkpoint")

        def after_epoch(result: blorc.FitResult) -> None:
            blorc.save_checkpoint(checkpoint, result)
            common.print_progress(result)

        print(f"{self.name}: {stage}", flush=True)
        return {
            "key": jax.random.key(zlib.crc32(stage.encode()) % 2**31),
            "callback": after_epoch,
            "resume": blorc.load_checkpoint(checkpoint) if checkpoint.exists() else None,
        }


def falling_to_exact(max_iter: int, smoothing: float) -> Callable[[jax.Array], blorc.Options]:
    """Smoothing that falls to 0 between 40% and 80% of a stage. A model keeps the last value, so it is exactly ℓ1."""
    return lambda progress: blorc.Options(
        max_iter=max_iter, smoothing=smoothing * jnp.clip(2 - 2.5 * progress, 0, 1), warn=False
    )
