"""The gain of `restore`, given nothing but the data, on scenes and noises unlike those that its models learned from."""

import itertools
import warnings
from collections.abc import Iterable

import numpy as np

import jax_blorc as blorc
from experiments import common
from experiments.denoising.harm_cases import CASES, UNDECIDABLE, Case, rough_cases, wrapped

LEVELS = (0.03, 0.1, 0.4)  # Of the noise, over the scene's standard deviation.
ROUGH_LENGTHS = (100, 300, 1000, 3000)


def gain(case: Case, level: float, seed: int) -> tuple[float, bool]:
    """In dB, and whether `restore` warned."""
    random = np.random.default_rng(seed)
    clean = case.scene(random).astype(float)
    noisy = case.noise(random, clean, level * (30 if case.noise is wrapped else clean.std()))
    model = blorc.pretrained("series" if clean.ndim == 1 else "photo")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = blorc.restore(model, noisy, channel_axis=-1 if clean.ndim == 3 else None)
    errors = np.array([noisy - clean, result - clean])
    before, after = (errors + 180) % 360 - 180 if case.noise is wrapped else errors
    return 10 * np.log10(np.mean(before**2) / np.mean(after**2)), bool(caught)


def _worst_gains(cases: dict[str, Case], seeds: list[int]) -> dict[str, list[float]]:
    worst = {}
    for name, case in cases.items():
        rows = [min(gain(case, level, seed) for seed in seeds) for level in LEVELS]
        worst[name] = [round(float(decibels), 2) for decibels, _ in rows]
        print(f"{name:36}" + "".join(f"{decibels:7.2f}{' *'[warned]}" for decibels, warned in rows), flush=True)
    return worst


def rough_gains(length: int, seeds: Iterable[int]) -> dict[str, np.ndarray]:
    """In dB, for each draw. The draws take the levels in turn."""
    return {
        name: np.array([gain(case, level, seed)[0] for seed, level in zip(seeds, itertools.cycle(LEVELS))])
        for name, case in rough_cases(length).items()
    }


def _rough_table(seeds: range) -> dict[str, dict[str, float]]:
    return {
        f"{name}, {length} samples": {
            "mean": round(gains.mean(), 2),
            "worst": round(gains.min(), 2),
            "draws below -0.5": int(np.sum(gains < -0.5)),
        }
        for length in ROUGH_LENGTHS
        for name, gains in rough_gains(length, seeds).items()
    }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[100, 101, 102], help="each gives one draw of a case")
    parser.add_argument("--rough", action="store_true", help="rough series instead, in 30 draws of each")
    arguments = parser.parse_args(argv)
    if arguments.rough:
        common.report(arguments, "harm_rough", _rough_table(range(100, 101 if arguments.quick else 130)))
        return
    seeds = arguments.seeds[: 1 if arguments.quick else None]
    gains = _worst_gains(dict(list(CASES.items())[:: 10 if arguments.quick else 1]), seeds)
    print("Scenes that hold something like noise themselves:")
    undecidable = _worst_gains(UNDECIDABLE, seeds)
    print("The worst of each case's draws, in dB, from weak to strong noise. * marks a warning.")
    summary = {"worst gain": min(map(min, gains.values())), "median gain": np.median(list(gains.values()))}
    common.report(arguments, "harm", summary | {"gains": gains, "undecidable": undecidable})


if __name__ == "__main__":
    main()
