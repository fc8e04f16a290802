"""Seeded problems of each kind, and a compiled loss and gradient for one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage
from skimage import data

import jax_blorc as blorc
from experiments.speed import solvers
from experiments.speed.series import make_series


class Case(NamedTuple):
    W: Any
    y: Any
    A: Any = None
    options: blorc.Options = blorc.Options(warn=False)
    bounds: Any = None
    datafit: Any = None
    differentiated: bool = True

    def compiled(self) -> Callable[[], Any]:
        def loss(W: Any, y: Any, A: Any) -> Any:
            # The gradient of Σx² would lie in the null space of W₀, and leave the derivative nothing to solve.
            target = jnp.roll(y if A is None else A.adjoint(y), 1, -1)
            x = blorc.reconstruct(W, y, A, bounds=self.bounds, datafit=self.datafit, options=self.options)
            return jnp.sum((x - target) ** 2)

        arguments = jax.tree.map(jnp.asarray, self[:3])
        program = jax.jit(jax.value_and_grad(loss) if self.differentiated else loss).lower(*arguments).compile()
        return lambda: program(*arguments)


def dense(kind: str, n: int) -> Case:
    return Case(solvers.make_matrix(kind, n), solvers.make_pairs(100, n)[0])


def trend(order: int, weight: float, length: int, signals: int = 1) -> Case:
    taps = weight * np.diff(np.eye(order + 1), order, axis=0)
    return Case(blorc.Convolution(taps), make_series(signals * length).reshape(signals, length))


def crops(side: int, count: int = 1) -> np.ndarray:
    tops = range(100, 100 + 90 * count, 90)
    clean = np.stack([data.camera()[top : top + side, 200 : 200 + side] / 255 for top in tops])
    return np.random.default_rng(0).normal(clean, 0.1)


def image(taps: int, side: int, count: int = 1) -> Case:
    W = blorc.transforms.dct_filters((taps, taps), 0.1) if taps > 2 else blorc.transforms.difference_filters(2, 0.1)
    return Case(W, crops(side, count))


def measured(A: Any) -> Case:
    return Case(image(3, 64).W, A.apply(crops(64)), A, blorc.Options(tol=1e-4, warn=False))


def activations() -> Case:
    """Total variation on 8 images of 8 channels of 32×32, as they leave a convolution and a ReLU."""
    white = np.random.default_rng(0).normal(size=(8, 8, 32, 32))
    smooth = ndimage.gaussian_filter(white[::-1], (0, 0, 2, 2))
    return Case(blorc.transforms.difference_filters(2, 0.1), np.maximum(smooth / smooth.std() + white / 2, 0))


def deblurring_with_bounds() -> Case:
    A = blorc.Blur(np.outer(*[np.hanning(9) / 4] * 2))
    return Case(blorc.transforms.total_variation(2, 1e-3), A.apply(crops(64)), A, bounds=(0.1, 0.8))
