"""Training data with channels, as the components that `restore` would make of it."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jax_blorc.model_training.pairing import Signals, checked_data
from jax_blorc.restoring import components
from jax_blorc.restoring.noise.description import Noise
from jax_blorc.restoring.noise.measure import readings_of
from jax_blorc.transforms import dct_basis


class Decorrelated(NamedTuple):
    data: dict[str, Signals]  # By the names of `fit_model`'s arguments: the components of one signal after another.
    counts: list[int]  # How many each signal has.

    def linked_count(self) -> int:
        """How many components a deep map can learn to read together."""
        if len(set(self.counts)) == 1:
            return self.counts[0]
        message = (
            f"Signals have from {min(self.counts)} to {max(self.counts)} distinct channels, so the model learns from "
            "each channel apart. To have it read them together, leave out the signals with another number."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
        return 1


def decorrelated(clean: Any, noisy: Any, repeat: Any, sigma: Any, channel_axis: int) -> Decorrelated:
    """The arguments are those of `fit_model`."""
    if isinstance(sigma, Noise):
        raise ValueError("With channel_axis, the noise of each component is measured anew. Leave out sigma.")
    given = checked_data(clean, noisy, repeat, sigma, channel_axis)
    signals = [dict(zip(given, versions, strict=True)) for versions in zip(*given.values(), strict=True)]
    mixes = [_mix(versions, sigma) for versions in signals]
    data = {
        name: [plane for mix, signal in zip(mixes, given[name], strict=True) for plane in np.tensordot(mix, signal, 1)]
        for name in given
    }
    return Decorrelated(data, [len(mix) for mix in mixes])


def _mix(versions: dict[str, np.ndarray], sigma: Any) -> np.ndarray:
    """A row for each component that has noise, scaled so that all have the same."""
    first = next(iter(versions.values()))
    if "noisy" not in versions or len(first) == 1:
        return dct_basis((len(first),))
    channels = versions["noisy"][:, None].astype(np.float64)
    if sigma is None:
        mix, noise_in = components.of_noise(channels, channels, readings_of(channels, guard=False)[0])
    else:
        mix, noise_in = components.of_number(channels, float(sigma))
    levels = np.array([noise_in(row).level for row in range(len(mix))])
    if "clean" in versions:
        noise = (channels[:, 0] - versions["clean"]).reshape(len(mix), -1)
        levels, sigma = np.sqrt(np.mean((mix @ noise) ** 2, axis=1)), np.sqrt(np.mean(noise**2))
    kept = levels > components.NEGLIGIBLE * levels.max()
    if not kept.any():  # `pairing` says what is wrong with it.
        return np.eye(len(mix))
    return mix[kept] * (sigma or 1) / levels[kept, None]
