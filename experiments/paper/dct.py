"""The paper's smooth signals: does the learned W become the DCT, and does it denoise better?"""

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

import jax_blorc as blorc
from experiments import common, figures
from experiments.paper.steps import SIGMA, N, draw


def matched_to_dct(W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order and sign that best match the DCT, and each one's correlation with its partner."""
    correlations = np.asarray(blorc.transforms.dct(N)) @ (W / np.linalg.norm(W, axis=1, keepdims=True)).T
    partners, rows = linear_sum_assignment(np.abs(correlations), maximize=True)
    matched = correlations[partners, rows]
    return np.sign(matched)[:, None] * W[rows], np.abs(matched)


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    pairs, tests, epochs = (500, 20, 60) if arguments.quick else (4000, 1000, 300)
    generators = {"DCT-sparse": blorc.signals.dct_sparse, "harmonics": blorc.signals.harmonics}
    figure, numbers = Figure(figsize=(11, 6.4), layout="constrained"), {}
    for panels, (name, generator) in zip(figure.subplots(2, 3), generators.items(), strict=True):
        training, validation, (clean, noisy) = (draw(generator, *which) for which in enumerate((pairs, tests, tests)))
        W = blorc.fit(SIGMA * blorc.transforms.centering(N), *training, key=jax.random.key(0), epochs=epochs).W
        tuned = common.tuned_transform(blorc.transforms.dct(N), *validation)
        estimates = {
            "noisy": noisy,
            "tuned DCT": blorc.denoise(tuned, noisy),
            "learned": blorc.denoise(W, noisy),
        }
        rows, correlations = matched_to_dct(np.asarray(W))
        numbers[name] = {
            m: common.summary(common.scores(np.asarray(x), np.asarray(clean))) for m, x in estimates.items()
        }
        numbers[name]["correlation"] = {
            "median": np.median(correlations),
            "above 0.9": np.sum(correlations > 0.9),
        }
        figures.pair(panels[0], clean[0], noisy[0], name)
        figures.signed(panels[1], rows, "W, rows matched to the DCT")
        panels[2].plot(correlations, ".")
        panels[2].set(title="Correlation with the DCT row", xlabel="frequency", ylim=(0, 1.02))
    figure.savefig(common.output_path(arguments, "paper_dct.png"), dpi=90)
    common.report(arguments, "paper_dct", numbers)


if __name__ == "__main__":
    main()
