"""Columns and arrays that state the noise of another, as `flux_err` does for `flux`."""

import re
from collections.abc import Callable

import numpy as np

from jax_blorc.cli.files.choosing import is_label, words_of

# A word of the name, or its ending as in "magerr". Each kind is the standard deviation raised to a power.
KINDS = {
    re.compile(
        r"(\b(std ?)?|\B)err(ors?)?\b|\bstandard dev(iation)?\b"
        r"|\b(e|se|sem|sd|std|st(d ?)?dev|sig|sigma|unc|uncert|uncertainty)\b"
    ): 1,
    re.compile(r"\b(var|variance)\b"): 2,
    re.compile(r"\b(ivar|invvar)\b"): -2,
}
_SIDES = {"lo", "low", "lower", "minus", "neg", "hi", "high", "up", "upper", "plus", "pos"}
# Alone, the shorter words are as likely to name a quantity: E, var.
_ALONE = {"err", "error", "errors", "stderr", "std err", "std", "sd", "sigma", "unc", "uncertainty", "variance", "ivar"}


def deviations(values: np.ndarray, power: int) -> np.ndarray:
    """From this power of them. NaN is an unknown one, and infinity marks a sample without weight."""
    with np.errstate(divide="ignore"):
        return np.where(values >= 0 if power < 0 else values > 0, values.astype(float), np.nan) ** (1 / power)


def find_error_bars(
    names: list[str], candidates: list[int], owners: list[int], values_of: Callable[[int], np.ndarray]
) -> tuple[dict[int, np.ndarray], dict[int, str]]:
    """The standard deviations of those `owners` that have them, and why those `candidates` are no readings.

    A bare name such as "error" goes with the entry before it. Upper and lower bars are averaged.
    """
    by_name = {words_of(names[index]): index for index in owners}
    bars: dict[int, list[np.ndarray]] = {}
    reasons: dict[int, str] = {}
    for index in candidates:
        name = words_of(names[index])
        for pattern, power in KINDS.items():
            stem = " ".join(word for word in pattern.sub("", name).split() if word not in _SIDES)
            owner = index - 1 if name in _ALONE else by_name.get(stem) if stem and pattern.search(name) else None
            if owner not in owners or owner in reasons or not pattern.search(name) or is_label(names[owner]):
                continue
            values = values_of(index).astype(float)
            # Catalogues mark a few unknown bars by -1 or the like. A signal named "error" is negative more often.
            if values.shape == values_of(owner).shape and np.mean(values < 0) < 0.1:
                bars.setdefault(owner, []).append(deviations(values, power))
                reasons[index] = f"error bars of {names[owner]}"
                break
    return {owner: np.mean(sides, axis=0) for owner, sides in bars.items()}, reasons
