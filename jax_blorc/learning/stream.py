"""Training pairs from any iterable of batches."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.learning import fingerprint
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.extras import Extras
from jax_blorc.learning.loop import Source, check_count
from jax_blorc.learning.pairs import checked_pairs
from jax_blorc.learning.step import Batch, StepInfo, TrainState
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_forward_model
from jax_blorc.reweighting.scheme import Scheme

STEPS_WITHOUT_LENGTH = 100
USAGE = "Give fit clean and noisy arrays, or one iterable of batches (clean, noisy) or (clean, noisy, A)"

Pairs = tuple[Array, Array, ForwardModel]


class Stream:
    def __init__(self, batches: Any, steps: int | None, scheme: Scheme, A: ForwardModel) -> None:
        if not isinstance(batches, Iterable) or hasattr(batches, "shape"):
            raise TypeError(f"noisy is missing, and clean is a {type(batches).__name__}. {USAGE}.")
        self.scheme, self.A, self.steps = scheme, A, _length(batches) if steps is None else steps
        drawn = _cycled(batches)
        if (first := next(drawn, None)) is None:
            raise ValueError("The iterable yields no batch. If it is a generator that has been used, make a new one.")
        check_count("steps_per_epoch", self.steps)
        self.first = self._checked(first)
        self.drawn = itertools.chain([self.first], map(self._checked, drawn))
        self.used = 0

    def as_source(self, extras: Extras, border: int, devices: Devices, settings: dict[str, Any]) -> Source:
        clean, _, A = self.first
        if any(len(leaf) > 1 for leaf in jax.tree.leaves(extras) if leaf.ndim == clean.ndim):
            raise ValueError("With an iterable, bounds and the data term serve every pair. Give them no axis of pairs.")

        def batches() -> Iterator[tuple[int, Any, Any]]:
            for own_clean, own_noisy, A in self._epoch():
                by_pair = {name: jnp.broadcast_to(own, own_noisy.shape) for name, own in A.own_arrays().items()}
                data = _padded((own_clean, own_noisy, by_pair, jnp.ones(len(own_clean), bool)), len(clean))
                yield len(own_clean), (A.shared_part(), extras), devices.split(data)

        def visit(
            step: Callable[..., Any], state: TrainState, entry: None, shared: Any, data: Any, warm: None
        ) -> tuple[TrainState, StepInfo, None]:
            (A, extras), (clean, noisy, by_pair, include) = shared, data
            state, info = step(
                state, Batch(clean, noisy, include, A.with_own(by_pair), None, border, **extras._asdict())
            )
            return state, info, None

        settings |= {"data": "an iterable", "steps in an epoch": int(self.steps), "border": border}
        settings[fingerprint.DETAILS] = fingerprint.of_fields("A", A) | extras.kinds()
        return Source(None, visit, np.zeros(self.steps, int), None, None, None, settings, batches=batches)

    def _epoch(self) -> Iterator[Pairs]:
        before = self.used
        for pairs in itertools.islice(self.drawn, self.steps):
            self.used += 1
            yield pairs
        if self.used == before:
            message = (
                f"The iterable ran out after {self.used} batches, before the last epoch. For the step size to fall as "
                "planned, make epochs × steps_per_epoch that number, or give an iterable that can start again."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=6)

    def _checked(self, batch: Any) -> Pairs:
        if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
            raise TypeError(f"The iterable yielded a {type(batch).__name__} that is no such batch. {USAGE}.")
        A = self.A if len(batch) == 2 else as_forward_model(batch[2])
        clean, noisy = (np.asarray(own) if hasattr(own, "numpy") else own for own in batch[:2])  # Other frameworks.
        return *checked_pairs("a batch's ", self.scheme, clean, noisy, A), A


def _length(batches: Any) -> int:
    try:
        return len(batches)
    except TypeError:
        return STEPS_WITHOUT_LENGTH


def _cycled(batches: Iterable[Any]) -> Iterator[Any]:
    """`itertools.cycle` would keep every batch."""
    is_empty = False
    while not is_empty:
        is_empty = True
        for batch in batches:
            is_empty = False
            yield batch


def _padded(data: Any, size: int) -> Any:
    """A short batch gets pairs of zeros, so that it needs no program of its own."""

    def padded(leaf: Array) -> Array:
        return leaf if len(leaf) >= size else jnp.pad(leaf, [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))

    return jax.tree.map(padded, data)
