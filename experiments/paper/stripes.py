"""The paper's striped images: a dense W on 8×8 patches at stride 7, and the orientation of its rows."""

import jax
import numpy as np
from matplotlib.figure import Figure
from skimage.restoration import denoise_tv_chambolle

import jax_blorc as blorc
from experiments import common, figures

SIGMA, PATCH, STRIDE = 0.1, 8, 7


def share_constant_along_stripes(W: np.ndarray, orientation: str) -> float:
    """The share of W's energy in patterns that are themselves stripes. Clean patches excite only that part."""
    row, column = np.indices((PATCH, PATCH))
    line = (column if orientation == "vertical" else row + column).ravel()
    basis, _ = np.linalg.qr((line[:, None] == np.unique(line)[None]).astype(float))
    return float(np.sum((W @ basis) ** 2) / np.sum(W**2))


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    size, epochs = (120, 100) if arguments.quick else (256, 750)
    figure, numbers = Figure(figsize=(13, 6.8), layout="constrained"), {}
    start = SIGMA * blorc.transforms.centering(PATCH**2)
    for panels, orientation in zip(figure.subplots(2, 4), ("vertical", "diagonal"), strict=True):
        clean = np.asarray(blorc.signals.stripes(jax.random.key(0), size, orientation=orientation))
        training, noisy = common.with_noise([clean, clean], SIGMA)
        pairs = (blorc.patches.extract(image, PATCH, STRIDE) for image in (clean, training))
        W = np.asarray(blorc.fit(start, *pairs, key=jax.random.key(1), epochs=epochs).W)
        cut = blorc.patches.extract(noisy, PATCH, STRIDE)
        weight = common.tune(
            lambda w, y=training, x=clean: common.scores([denoise_tv_chambolle(y, weight=w)], [x])[0],
            0.02,
            0.5,
        )
        estimates = {
            "noisy": noisy,
            "tuned total variation": denoise_tv_chambolle(noisy, weight=weight),
            "learned, stride 7": blorc.patches.assemble(blorc.denoise(W, cut), clean.shape, PATCH, STRIDE),
            "learned, stride 2": blorc.restore(blorc.Model(W, SIGMA, patch=(PATCH, PATCH)), noisy, sigma=SIGMA),
        }
        numbers[orientation] = {name: round(common.scores([x], [clean])[0], 2) for name, x in estimates.items()}
        numbers[orientation]["energy constant along the stripes"] = {
            name: round(share_constant_along_stripes(np.asarray(matrix), orientation), 4)
            for name, matrix in (("start", start), ("learned", W))
        }
        for axes, name in zip(panels[1:3], ("noisy", "learned, stride 7"), strict=True):
            figures.picture(axes, estimates[name], name)
        figures.picture(panels[0], clean, orientation)
        figures.signed(panels[3], figures.grid(W.reshape(-1, PATCH, PATCH), 8), "rows of W")
    figure.savefig(common.output_path(arguments, "paper_stripes.png"), dpi=75)
    common.report(arguments, "paper_stripes", numbers)


if __name__ == "__main__":
    main()
