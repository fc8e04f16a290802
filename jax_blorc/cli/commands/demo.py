"""`jax-blorc demo`: learn on the paper's signals and on photographs, and denoise held-out data."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jax_blorc as blorc
from jax_blorc.cli.commands.baseline import best_weight, total_variation
from jax_blorc.cli.commands.plots import check_picture, draw_image, draw_signed, mosaic, write_picture
from jax_blorc.cli.commands.samples import held_out_photograph, training_photographs
from jax_blorc.cli.console import say, training_bar

SIGMA = 0.1  # The paper's noise level.


def run(arguments: Namespace) -> int:
    check_picture(arguments.output, arguments.force)
    figure = Figure(figsize=(15, 6.6), layout="constrained")
    top, bottom = figure.subplots(2, 5)
    say(f"Mean PSNR on held-out data with noise of sigma {SIGMA}. Total variation is tuned on that same data.")
    _signals(top, epochs=1 if arguments.quick else 12, count=50 if arguments.quick else 1000)
    _photograph(bottom, steps=5 if arguments.quick else 500)
    write_picture(figure, arguments.output, arguments.force)
    say(f"wrote {arguments.output}")
    return 0


def _compare(title: str, clean: Any, noisy: Any, results: dict[str, Any]) -> dict[str, np.ndarray]:
    """Print each method's PSNR on a stack of signals. Returns the first signal of each, under its caption."""
    noisy, axes = np.asarray(noisy), tuple(range(1, clean.ndim))

    def score(estimate: Any) -> float:
        return float(blorc.signals.psnr(estimate, clean, axis=axes).mean())

    weight = best_weight(lambda weight: score(total_variation(noisy, weight, len(axes))), SIGMA)
    results = {"noisy": noisy, "total variation": total_variation(noisy, weight, len(axes))} | results
    say(title)
    for name, estimate in results.items():
        say(f"  {name:<20}{score(estimate):6.2f} dB")
    return {f"{name}: {score(estimate):.2f} dB": estimate[0] for name, estimate in results.items()}


def _signals(panels: Any, epochs: int, count: int) -> None:
    signal_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
    clean = blorc.signals.piecewise_constant(signal_key, count + 4000)
    noisy = blorc.signals.add_noise(noise_key, clean, SIGMA)
    with training_bar("learning where to weaken total variation") as advance:
        W, sensors = blorc.transforms.difference_filters(1, SIGMA), blorc.transforms.dct_filters(6)
        start = blorc.Reweighted.create(W, SIGMA, key=key, hidden=8, sensors=sensors)
        learned = blorc.fit(start, clean[count:], noisy[count:], key=key, epochs=epochs, callback=advance).W
    clean, noisy = clean[:count], noisy[:count]
    weights, solution = learned.passes(noisy)[-1]
    results = {
        "learned here": solution.x,
        'shipped "steps"': blorc.restore(blorc.pretrained("steps"), noisy, sigma=SIGMA),
    }
    examples = _compare(f"{count} piecewise-constant signals", clean, noisy, results)
    for axes, (caption, example) in zip(panels, examples.items(), strict=False):
        axes.plot(clean[0], color="0.7", linewidth=3, drawstyle="steps-mid", label="clean")
        axes.plot(example, drawstyle="steps-mid")
        axes.set(title=caption, ylim=(-0.2, 1.2))
    panels[0].legend()
    panels[4].bar(np.arange(weights.shape[-1]) + 0.5, weights[0, 0])
    panels[4].set(title="weights learned here")


def _photograph(panels: Any, steps: int) -> None:
    noise_key, key = jax.random.split(jax.random.key(1))
    with training_bar("learning 24 filters") as advance:
        model = blorc.fit_model(training_photographs(), sigma=SIGMA, key=key, steps=steps, callback=advance)
    clean = held_out_photograph()[None]
    noisy = blorc.signals.add_noise(noise_key, clean, SIGMA)
    models = {"learned here": model, 'shipped "photo"': blorc.pretrained("photo")}
    results = {name: blorc.restore(model, noisy, sigma=SIGMA) for name, model in models.items()}
    for axes, (caption, image) in zip(panels, _compare("A photograph", clean, noisy, results).items(), strict=False):
        draw_image(axes, image, caption, vmin=0, vmax=1)
    draw_signed(panels[4], mosaic(model.W.kernels()), "filters learned here")
