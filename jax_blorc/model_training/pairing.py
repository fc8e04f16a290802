"""From each kind of training data to (target, input) pairs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.learning.crops import MakePair
from jax_blorc.learning.loop import FitResult
from jax_blorc.numerics.batch import matmul
from jax_blorc.restoring.measured import white_equivalents
from jax_blorc.restoring.noise.description import Noise, curve_of
from jax_blorc.restoring.noise.guard.verdict import is_considerable
from jax_blorc.restoring.noise.measure import SELF_SUFFICIENT, readings_of
from jax_blorc.restoring.noise.spectrum import spectrum_of_pure_noise
from jax_blorc.restoring.noise.synthesis import equalised, noise_with_spectrum
from jax_blorc.restoring.noise.white import unguarded_estimate
from jax_blorc.restoring.stacks.layout import KINDS
from jax_blorc.signals import add_noise, recorrupt
from jax_blorc.transforms import dct

RECORRUPTION = 0.5  # α of `recorrupt`.
Signals = list[np.ndarray]


class Pairing(NamedTuple):
    versions: list[Signals]  # The same crop of each is an argument of `make_pair`.
    make_pair: MakePair
    level: float  # Of the noise in the input.
    noise_gain: float = 1.0
    source: str | None = None  # Of the knowledge about the noise, where that is more than `level`.


def pairing(
    clean: Any = None, noisy: Any = None, repeat: Any = None, sigma: Any = None, is_resumed: bool = False
) -> Pairing:
    """The arguments are those of `fit_model`. A run that is resumed goes on with the noise that it began with."""
    data = checked_data(clean, noisy, repeat, sigma)
    if len(data) == 2:
        return _from_repeats(*data.values()) if "repeat" in data else _from_pairs(*data.values())
    if "clean" in data:
        return _from_clean(data["clean"], *_checked_levels(sigma, range_allowed=True))
    if sigma is None or isinstance(sigma, Noise):
        return _from_measured_noise(data["noisy"], sigma, is_resumed)
    return _from_white_noise(data["noisy"], _checked_levels(sigma, range_allowed=False)[0])


def checked_data(
    clean: Any, noisy: Any, repeat: Any, sigma: Any, channel_axis: int | None = None
) -> dict[str, Signals]:
    """Those of the first three that are given, by name."""
    given = {"clean": clean, "noisy": noisy, "repeat": repeat}
    simulated = noisy is None and repeat is None
    data = {
        name: checked_signals(name, signals, simulated, channel_axis)
        for name, signals in given.items()
        if signals is not None
    }
    if "repeat" in data and list(data) != ["noisy", "repeat"]:
        raise ValueError("repeat is a second recording of the scenes in noisy. Give those two, and no clean data.")
    if not data:
        raise ValueError("Give clean data, noisy data, or both.")
    if len(data) == 2:
        _check_pairs(data, sigma)
    elif simulated and sigma is None:
        raise ValueError("Training from clean data needs sigma, the noise level to learn for.")
    elif simulated or not (sigma is None or isinstance(sigma, Noise)):
        _checked_levels(sigma, range_allowed=simulated)
    return data


def assumes_white_noise(resume: FitResult | None) -> bool:
    """Whether a run on noisy data alone took its noise for white, as those of early checkpoints all did."""
    return resume is not None and "source of the noise" not in resume.settings


def white_noise_level(noisy: Any) -> float:
    """The `sigma` that such a run estimated."""
    return float(np.median([unguarded_estimate(signal, signal.ndim) for signal in checked_signals("noisy", noisy)]))


def checked_signals(name: str, data: Any, complex_allowed: bool = False, channel_axis: int | None = None) -> Signals:
    """With their channels first, if they have any."""
    if not isinstance(data, list | tuple) or not data:
        raise ValueError(f"{name} must be a list of signals. Pass [signal] for one, or list(array) for a stack.")
    signals = [np.asarray(signal) for signal in data]
    for index, signal in enumerate(signals):
        if (
            signal.dtype.kind not in "fiub" + "c" * complex_allowed
            or signal.ndim != signals[0].ndim
            or signal.ndim - (channel_axis is not None) not in KINDS
        ):
            raise ValueError(
                f"{name}[{index}] has dtype {signal.dtype} and shape {signal.shape}. All signals must have the same "
                "1, 2 or 3 axes besides any channel_axis, and be real unless they are clean data alone."
            )
        if channel_axis is None and signal.ndim == 3 and signal.shape[-1] <= 4:
            raise ValueError(
                f"{name}[{index}] has shape {signal.shape}, like a colour image. "
                "Give fit_model channel_axis=-1, or list its channels apart."
            )
        if channel_axis is not None and not (-signal.ndim <= channel_axis < signal.ndim and signal.size):
            raise ValueError(f"channel_axis is {channel_axis}, but {name}[{index}] has shape {signal.shape}.")
        if np.ma.is_masked(data[index]) or not np.isfinite(signal).all():
            raise ValueError(f"{name}[{index}] holds NaN or inf, or is masked. Cut it into pieces without gaps.")
    return signals if channel_axis is None else [np.moveaxis(signal, channel_axis, 0) for signal in signals]


def _check_pairs(data: dict[str, Signals], sigma: Any) -> None:
    names = " and ".join(data)
    if sigma is not None:
        raise ValueError(f"sigma is {sigma}, but {names} pairs show their own noise. Leave it out.")
    first, second = ([signal.shape for signal in signals] for signals in data.values())
    if first != second:
        raise ValueError(f"{names} must match, but have shapes {first} and {second}.")


def _checked_levels(sigma: Any, range_allowed: bool) -> tuple[float, float]:
    levels = np.atleast_1d(math.nan if isinstance(sigma, Noise) else np.asarray(sigma, float))
    if levels.shape not in ([(1,), (2,)] if range_allowed else [(1,)]) or not 0 < levels[0] <= levels[-1] < math.inf:
        raise ValueError(f"sigma must be a positive number, or with clean data a range (low, high), but is {sigma}.")
    return float(levels[0]), float(levels[-1])


def _from_clean(clean: Signals, low: float, high: float) -> Pairing:
    middle = (low + high) / 2

    def with_fresh_noise(key: Array, clean: Array) -> tuple[Array, Array]:
        level_key, noise_key = jax.random.split(key)
        # `restore` scales data to the model's noise level, so another level is another contrast.
        clean = clean * (middle / jax.random.uniform(level_key, (), clean.real.dtype, low, high))
        return clean, add_noise(noise_key, clean, middle)

    return Pairing([clean], with_fresh_noise, middle)


def _from_pairs(clean: Signals, noisy: Signals) -> Pairing:
    squared, gains = 0.0, []
    for target, source in zip(clean, noisy, strict=True):
        noise = np.subtract(target, source, dtype=np.float64)
        squared += np.sum(noise**2)
        gains.append(_white_gain(spectrum_of_pure_noise(noise)))
    if not squared:
        raise ValueError("clean and noisy are the same. Give clean alone, with the sigma to learn for.")
    level = math.sqrt(squared / sum(signal.size for signal in clean))
    return Pairing([clean, noisy], lambda key, clean, noisy: (clean, noisy), level, float(np.median(gains)))


def _from_repeats(first: Signals, second: Signals) -> Pairing:
    """The other recording's noise is independent, so as a target it adds only a constant to the expected loss."""
    pairs, levels = [], []
    for index, recordings in enumerate(zip(first, second, strict=True)):
        stack = np.array(recordings, np.float64)
        stack = equalised(stack, curve_of(readings_of(stack[None], guard=False)[0], 0))
        noise = (stack[0] - stack[1]) / math.sqrt(2)
        if not noise.any():
            raise ValueError(f"noisy[{index}] and repeat[{index}] are the same. Each needs noise of its own.")
        pairs.append(stack)
        levels.append(math.sqrt(np.mean(noise**2)) * _white_gain(spectrum_of_pure_noise(noise)))

    def either_way(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
        swapped = jax.random.bernoulli(key)
        return jnp.where(swapped, first, second), jnp.where(swapped, second, first)

    common = float(np.median(levels))
    versions = [[pair[side] * (common / level) for pair, level in zip(pairs, levels, strict=True)] for side in (0, 1)]
    return Pairing(versions, either_way, common, source="two recordings")


def _from_white_noise(noisy: Signals, sigma: float) -> Pairing:
    level = sigma * math.hypot(1, RECORRUPTION)
    return Pairing([noisy], lambda key, noisy: recorrupt(key, noisy, sigma, alpha=RECORRUPTION), level)


def _noise_to_learn_for(signal: np.ndarray) -> tuple[Noise, str | None]:
    """As it appears, and any doubt about it. The guard's own level may be 0, which would teach nothing."""
    noise, _, doubt = readings_of(signal[None, None].astype(np.float64), has_scene=False)
    return noise, doubt if doubt and is_considerable(signal[None, None], noise) else None


def _from_measured_noise(noisy: Signals, known: Noise | None, is_resumed: bool) -> Pairing:
    """Recorrupt each signal with noise of its own spectrum, after making that noise even and of one strength."""
    if known is not None and len(known.level) != 1:
        raise ValueError(f"sigma was measured on {len(known.level)} channels. Leave it out, and give channel_axis.")
    noises, doubts = zip(*((known, None) if known else _noise_to_learn_for(signal) for signal in noisy), strict=True)
    if not is_resumed and any(doubts):
        index = next(index for index, doubt in enumerate(doubts) if doubt)
        raise ValueError(
            f"What was measured as noise in signal {index + 1} of {len(noisy)} may be part of the scene: "
            f"{doubts[index]}. The model would learn to remove it. Leave that signal out, or give the level of the "
            "noise as sigma (--sigma), or a second recording as repeat (--repeat)."
        )
    spectra = [noise.spectrum[0] if noisy[0].ndim == 2 else np.ones_like(noise.frequency) for noise in noises]
    levels = _trusted_levels(noisy, [n.level[0] * _white_gain(s) for n, s in zip(noises, spectra, strict=True)])
    common = float(np.median(levels))
    signals = [
        equalised(signal[None], curve_of(noise, 0))[0] * (common / level)
        for signal, noise, level in zip(noisy, noises, levels, strict=True)
    ]
    white = _from_white_noise(signals, common)._replace(source="measured")
    if not np.ptp(spectra, axis=1).any():
        return white

    def recorrupted(key: Array, noisy: Array, noisier: Array) -> tuple[Array, Array]:
        # New signs on the DCT coefficients of an example give new noise with the same spectrum.
        example, basis = noisier - noisy, dct(noisy.shape[-1]).astype(noisy.dtype)
        coefficients = matmul(matmul(basis, example), basis.T) * jax.random.rademacher(key, noisy.shape, noisy.dtype)
        fresh = matmul(matmul(basis.T, coefficients), basis)
        return noisy - fresh / RECORRUPTION, noisy + RECORRUPTION * fresh

    random = np.random.default_rng(0)
    noisier = [
        signal + noise_with_spectrum(random, signal.shape, spectrum * common / _white_gain(spectrum))
        for signal, spectrum in zip(signals, spectra, strict=True)
    ]
    return white._replace(versions=[signals, noisier], make_pair=recorrupted)


def _trusted_levels(signals: Signals, levels: Sequence[float]) -> list[float]:
    """Each signal's own level, or the median for one that is too small to tell."""
    median = float(np.median(levels))
    trusted = [v if s.size >= SELF_SUFFICIENT[s.ndim] else median for s, v in zip(signals, levels, strict=True)]
    if 0 in trusted:
        raise ValueError(f"noisy[{trusted.index(0)}] shows no noise. Leave it out, or give it as clean.")
    return trusted


def _white_gain(spectrum: np.ndarray) -> float:
    """The white noise that small filters find as strong as noise of level 1 with this spectrum."""
    return float(white_equivalents(spectrum)[0]) if np.ptp(spectrum) else 1.0
