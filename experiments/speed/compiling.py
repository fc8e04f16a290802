"""CPU seconds to trace and compile a loss and its gradient, with default options, beside unrolled ADMM."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_blorc as blorc
from experiments import common
from experiments.speed import solvers


def seconds(function: Any, *arguments: Any) -> float:
    jax.clear_caches()
    start = time.process_time()
    function.lower(*arguments).compile()
    return time.process_time() - start


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    ours = jax.jit(jax.value_and_grad(lambda W, y, A: jnp.sum(blorc.reconstruct(W, y, A) ** 2)))
    matrix, signals, picture = solvers.make_matrix("learned", 64), np.zeros((100, 64)), np.zeros((64, 64))
    cases = {
        "unrolled ADMM": (solvers.unrolled(matrix.shape), matrix, signals, signals, np.ones(100)),
        "dense": (ours, matrix, signals, None),
        "series": (ours, blorc.Convolution(np.array([[1.0, -2, 1]])), np.zeros(5000), None),
        "image": (ours, blorc.transforms.dct_filters((5, 5), 0.1), picture, None),
        "blur": (ours, blorc.transforms.dct_filters((3, 3), 0.1), picture, blorc.Blur(np.ones((5, 5)) / 25)),
    }
    times = np.median([[seconds(*case) for case in cases.values()] for _ in range(1 if arguments.quick else 3)], axis=0)
    numbers = {
        name: {"s": round(own, 1), "ratio": round(own / times[0], 1)} for name, own in zip(cases, times, strict=True)
    }
    common.report(arguments, "compiling", numbers)


if __name__ == "__main__":
    main()
