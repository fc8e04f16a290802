"""What `tune` loses, in dB of the error in x, against the strength that is chosen with the truth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pywt
from skimage import data

import jax_blorc as blorc
from experiments import common


class Problem(NamedTuple):
    W: Any
    A: Any
    clean: np.ndarray
    sigma: float


def lasso(samples: int, features: int, correlation: float) -> Callable[[np.random.Generator], Problem]:
    def drawn(random: np.random.Generator) -> Problem:
        lags = np.abs(np.subtract.outer(*[np.arange(features)] * 2))
        A = random.normal(size=(samples, features)) @ np.linalg.cholesky(correlation**lags).T
        x = random.normal(size=features) * (random.permutation(features) < 15)
        return Problem(np.eye(features), A, x, 1.0)

    return drawn


def trend(name: str, degree: int) -> Callable[[np.random.Generator], Problem]:
    def drawn(random: np.random.Generator) -> Problem:
        times, curve = np.sort(random.random(1000)), pywt.data.demo_signal(name, 2**13)
        clean = np.interp(times, np.linspace(0, 1, len(curve)), curve / curve.std())
        return Problem(blorc.transforms.trend(times, degree), None, clean, 0.3)

    return drawn


def image(sigma: float, blurred: bool = False) -> Callable[[np.random.Generator], Problem]:
    def drawn(random: np.random.Generator) -> Problem:
        picture = [data.camera, data.coins, data.moon, data.brick, data.text][random.integers(5)]() / 255
        top, left = (random.integers(size - 96) for size in picture.shape)
        A = blorc.Blur(np.outer(*[np.hanning(7)[1:-1] / 3] * 2)) if blurred else None
        return Problem(blorc.transforms.total_variation(2), A, picture[top : top + 96, left : left + 96], sigma)

    return drawn


KINDS = {
    "lasso, 200×500": lasso(200, 500, 0.0),
    "lasso, 300×100, correlated": lasso(300, 100, 0.7),
    "Blocks, degree 0": trend("Blocks", 0),
    "HeaviSine, degree 1": trend("HeaviSine", 1),
    "Doppler, degree 2": trend("Doppler", 2),
    "image, σ = 0.1": image(0.1),
    "image, σ = 0.03": image(0.03),
    "blurred image, σ = 0.02": image(0.02, blurred=True),
}


def losses(kind: str, seed: int) -> dict[str, float]:
    W, A, clean, sigma = KINDS[kind](random := np.random.default_rng([seed, list(KINDS).index(kind)]))
    y = random.normal(clean if A is None else A.apply(clean) if hasattr(A, "apply") else A @ clean, sigma)

    def decibels(x: Any) -> float:
        return float(common.scores([x], [clean])[0])

    def at(strength: float) -> float:
        return decibels(blorc.solve(W, y, A=A, weights=strength, options=blorc.Options(tol=1e-4)).x)

    results, numbers = {}, {}
    for name, level in (("SURE", sigma), ("cross-validation", None)):
        results[name], numbers[f"{name}, s"] = common.timed(functools.partial(blorc.tune, W, y, A=A, sigma=level))
    on_path = [(decibels(x), own) for r in results.values() for x, own in zip(r.path.x, r.path.strengths, strict=True)]
    best, near = max(on_path)
    best = max(best, at(common.tune(at, near / 3, 3 * near, steps=6)))
    return {name: best - decibels(result.x) for name, result in results.items()} | numbers


def summary(kind: str, seeds: range) -> dict[str, Any]:
    rows = [losses(kind, seed) for seed in seeds]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {
        name: round(np.median(own), 2) if name.endswith(", s") else np.round([np.mean(own), max(own)], 2).tolist()
        for name, own in columns.items()
    }


def strength_for_each_feature(seed: int, steps: int) -> dict[str, float]:
    """The test error of a lasso whose 300 strengths follow the gradient of a held-out loss. The noise gives 1."""
    from sklearn.linear_model import LassoCV

    random = np.random.default_rng(seed)
    truth, X = random.choice([-1.0, 1.0], 300) * (np.arange(300) < 10), random.normal(size=(2200, 300))
    y = random.normal(X @ truth)
    (X, X_test), (y, y_test), identity = np.split(X, [200]), np.split(y, [200]), np.eye(300)

    def held_out_error(logarithms: jax.Array, kept: jax.Array) -> jax.Array:
        x = blorc.reconstruct(identity, kept * y, kept[:, None] * X, weights=jax.numpy.exp(logarithms))
        return jax.numpy.sum((~kept * (X @ x - y)) ** 2)

    folds, tuned = np.arange(200) % 5 != np.arange(5)[:, None], blorc.tune(identity, y, A=X)
    gradient = jax.jit(jax.grad(lambda own: jax.numpy.sum(jax.lax.map(lambda kept: held_out_error(own, kept), folds))))
    logarithms = np.full(300, np.log(3 * tuned.strength))
    for _ in range(steps):
        slopes = gradient(logarithms)
        logarithms -= 0.5 * slopes / np.abs(slopes).max()
    results = {
        "LassoCV": LassoCV(fit_intercept=False).fit(X, y).coef_,
        "tune": tuned.x,
        "a strength for each feature": blorc.reconstruct(identity, y, X, weights=np.exp(logarithms)),
    }
    return {name: float(np.mean((X_test @ x - y_test) ** 2)) for name, x in results.items()}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--first", type=int, default=100, help="the first seed; earlier ones are for choosing constants"
    )
    parser.add_argument("--draws", type=int, default=10, help="of each kind; half as many for images")
    parser.add_argument("--only", default="", help="the rows whose names contain this")
    arguments, numbers = parser.parse_args(argv), {}
    seeds = range(arguments.first, arguments.first + (2 if arguments.quick else arguments.draws))
    with jax.enable_x64(True):
        for kind in filter(lambda kind: ("Blocks" if arguments.quick else arguments.only) in kind, KINDS):
            numbers[kind] = summary(kind, seeds[: len(seeds) // 2] if "image" in kind else seeds)
            print(kind, numbers[kind], flush=True)
        if not arguments.quick and arguments.only in "test errors":
            rows = [strength_for_each_feature(seed, steps=10) for seed in seeds]
            numbers["test errors"] = {name: round(np.mean([row[name] for row in rows]), 2) for name in rows[0]}
    common.report(arguments, "tuning", numbers)


if __name__ == "__main__":
    main()
