"""The paper's piecewise-constant signals: its literal settings, our defaults, and the shipped model."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import jax_blorc as blorc
from experiments import common, figures

SIGMA, N = 0.1, 64


def draw(generator: Callable[..., Any], seed: int, count: int) -> tuple[Any, Any]:
    signal_key, noise_key = jax.random.split(jax.random.key(seed))
    clean = generator(signal_key, count)
    return clean, blorc.signals.add_noise(noise_key, clean, SIGMA)


def unit_peak_steps(key: Any, count: int) -> Any:
    signals = blorc.signals.piecewise_constant(key, count)
    return signals / signals.max(axis=1, keepdims=True)


def threshold_disagreement(W: Any, noisy: Any) -> float:
    """The share of rows on which the paper's threshold γ = 1e-3 gives another sign than the exact pattern."""
    solution = blorc.solve(W, noisy)
    thresholded = jax.vmap(lambda x: blorc.closed_form.sign_pattern(W, x, gamma=1e-3))(solution.x)
    return float(np.mean(thresholded != solution.sign))


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    pairs, tests = (500, 20) if arguments.quick else (4000, 1000)
    key, numbers, matrices = jax.random.key(0), {}, {}
    # The paper scales each signal to peak 1; the authors' public code does not.
    runs = {
        "paper's settings": (unit_peak_steps, blorc.transforms.identity(N), 750),
        "defaults": (blorc.signals.piecewise_constant, SIGMA * blorc.transforms.centering(N), 300),
    }
    literal = {"optimizer": optax.sgd(1e-4), "options": blorc.Options()}
    for name, (generator, start, epochs) in runs.items():
        training, validation, (clean, noisy) = (draw(generator, *which) for which in enumerate((pairs, tests, tests)))
        settings = {"epochs": 40 if arguments.quick else epochs} | (literal if name == "paper's settings" else {})
        result, seconds = common.timed(lambda s=start, t=training, k=settings: blorc.fit(s, *t, key=key, **k))
        variation = common.tuned_transform(blorc.transforms.finite_difference(N), *validation)
        estimates = {
            "noisy": noisy,
            "tuned total variation": blorc.denoise(variation, noisy),
            "learned": blorc.denoise(result.W, noisy),
            "shipped steps": blorc.restore(blorc.pretrained("steps"), noisy, sigma=SIGMA),
        }
        scores = {method: common.scores(np.asarray(x), np.asarray(clean)) for method, x in estimates.items()}
        numbers[name] = {method: common.summary(values) for method, values in scores.items()} | {
            f"{method} minus total variation": common.summary(scores[method] - scores["tuned total variation"])
            for method in ("learned", "shipped steps")
        }
        numbers[name] |= {"seconds": round(seconds), "unconverged": result.history.unconverged.sum()}
        numbers[name]["signs changed by the threshold"] = threshold_disagreement(result.W, noisy)
        matrices[name] = result.W

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    example, *panels = figure.subplots(1, 3)
    figures.pair(example, clean[0], noisy[0], "A test pair")
    for axes, (name, W) in zip(panels, matrices.items(), strict=True):
        figures.signed(axes, W, f"W from the {name}")
    figure.savefig(common.output_path(arguments, "paper_steps.png"), dpi=90)
    common.report(arguments, "paper_steps", numbers)


if __name__ == "__main__":
    main()
