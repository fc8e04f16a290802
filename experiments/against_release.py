"""Time this code against an earlier revision of the repository. Each runs in processes of its own, taking turns."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from skimage import data
from skimage.io import imsave

import jax_blorc as blorc
from experiments import common, solvers

SIGMA = 0.1
CLEAN = data.camera() / 255
NOISY = np.random.default_rng(0).normal(CLEAN, SIGMA)


def best_seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    jax.block_until_ready(function())
    return min(common.timed(function)[1] for _ in range(repeats))


def loss_and_gradient(W: Any, noisy: np.ndarray, clean: np.ndarray) -> tuple[Any, tuple[Any, ...]]:
    def loss(W: Any, noisy: Any, clean: Any) -> Any:
        return jnp.sum((blorc.denoise(W, noisy) - clean) ** 2) / 2

    return jax.jit(jax.value_and_grad(loss)).lower(W, noisy, clean).compile(), (W, noisy, clean)


def crops() -> list[tuple[np.ndarray, np.ndarray]]:
    """Noisy and clean, 64×64, along the diagonal."""
    parts = [(slice(corner, corner + 64),) * 2 for corner in range(32, 512, 128)]
    return [(NOISY[part], CLEAN[part]) for part in parts]


def filters(learned: bool) -> float:
    jax.config.update("jax_enable_x64", True)
    model = blorc.pretrained("photo-convex")
    W = blorc.Convolution(np.asarray(model.W.filters, float) * SIGMA / model.sigma)
    program, (W, *_) = loss_and_gradient(W if learned else blorc.transforms.dct_filters((5, 5), SIGMA), *crops()[0])
    return common.timed(lambda: [program(W, *pair) for pair in crops()])[1] / len(crops())


def short_series(dtype: str, bank: bool) -> float:
    jax.config.update("jax_enable_x64", dtype == "float64")
    W = blorc.transforms.dct_filters((4,), SIGMA) if bank else blorc.transforms.difference_filters(1, SIGMA)
    program, arguments = loss_and_gradient(W, *solvers.make_pairs(100, 128))
    return best_seconds(lambda: program(*arguments), 20)


def training_step() -> float:
    ends: list[float] = []
    blorc.fit_model([CLEAN], sigma=SIGMA, key=jax.random.key(0), steps=300, callback=lambda _: ends.append(time.time()))
    return min(np.diff(ends)) / 100


def restoring() -> float:
    model = blorc.pretrained("photo")
    return best_seconds(lambda: blorc.restore(model, NOISY, sigma=SIGMA))


def compiling(dense: bool) -> float:
    jax.config.update("jax_enable_x64", True)
    W = jnp.asarray(solvers.make_matrix("learned", 64)) if dense else blorc.transforms.dct_filters((5, 5), SIGMA)
    pair = solvers.make_pairs(100, 64) if dense else crops()[0]
    return common.timed(lambda: loss_and_gradient(W, *pair))[1]


def command() -> float:
    with tempfile.TemporaryDirectory() as folder:
        imsave(f"{folder}/in.png", np.round(255 * NOISY.clip(0, 1)).astype(np.uint8))
        line = [sys.executable, "-m", "jax_blorc", "denoise", "in.png", "-o", "out.png", "--force"]
        settings = {"cwd": folder, "env": os.environ | {"XDG_CACHE_HOME": folder}, "capture_output": True}
        return best_seconds(lambda: subprocess.run(line, check=True, **settings), 1)


CASES: dict[str, Callable[[], float]] = {
    "learned filters": lambda: filters(learned=True),
    "DCT filters": lambda: filters(learned=False),
    "training step": training_step,
    "restore": restoring,
    "compiling, dense": lambda: compiling(dense=True),
    "compiling, filters": lambda: compiling(dense=False),
    "command": command,
    "short series, float64": lambda: short_series("float64", bank=False),
    "short series, float32": lambda: short_series("float32", bank=False),
    "short series, bank, float32": lambda: short_series("float32", bank=True),
}


def in_subprocess(case: str, package_root: Path) -> float:
    """-P keeps the working folder, and so today's package, from coming first in the path."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package_root, Path.cwd())))}
    line = [sys.executable, "-P", "-m", "experiments.against_release", "--one", case]
    return json.loads(subprocess.run(line, env=environment, capture_output=True, check=True).stdout.splitlines()[-1])


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--revision", default="71aa716", help="default: the latest release")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv)
    if arguments.one:
        print(CASES[arguments.one]())
        return
    archive = subprocess.run(["git", "archive", arguments.revision, "jax_blorc"], capture_output=True, check=True)
    numbers = {}
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        for case in arguments.cases:
            turns = [[in_subprocess(case, root) for root in (Path(folder), Path.cwd())] for _ in range(arguments.turns)]
            then, now = np.median(turns, axis=0).tolist()
            numbers[case] = {"then, s": round(then, 4), "now, s": round(now, 4), "ratio": round(then / now, 2)}
            print(case, numbers[case], flush=True)
    common.report(arguments, "against_release", numbers)


if __name__ == "__main__":
    main()
