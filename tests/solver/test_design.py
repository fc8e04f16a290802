"""The seams of the solver: the choice of method, an operator's hooks, and doing without what serves a CPU alone."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import cvxpy_minimiser, relative_error, steps

import jax_blorc as blorc
from experiments.speed.series import by_clarabel, make_series
from jax_blorc.solver.cpu import kernels

CHAIN, SERIES = 0.1 * np.diff(np.eye(16), axis=0), blorc.transforms.difference_filters(1, 0.1)
BANK = blorc.transforms.dct_filters((3, 3), 0.1)


@pytest.mark.parametrize(
    ("W", "shape", "settings", "name"),
    [
        (CHAIN, (3, 16), {}, "pivoting" if kernels.HAS_KERNELS else "ADMM, then Newton"),
        (CHAIN, (16,), {"platform": "tpu"}, "ADMM, then interior point"),
        (CHAIN, (16,), {"options": blorc.Options(method="portable")}, "ADMM, then interior point"),
        (CHAIN, (16,), {"A": np.eye(16) * 1j}, "ADMM, then Newton"),
        (CHAIN, (16,), {"options": blorc.Options(method="admm")}, "ADMM"),
        (CHAIN, (16,), {"options": blorc.Options(max_iter=40)}, "plain ADMM"),
        (SERIES, (2, 3, 50), {"A": blorc.Mask(np.arange(50) % 3 > 0)}, "interior point"),
        (SERIES, (5000,), {"platform": "gpu"}, "interior point"),
        (BANK, (10, 10), {}, "ADMM, then Newton"),
        (BANK, (64, 64), {}, "ADMM"),
    ],
)
def test_which_method(W, shape, settings, name):
    assert blorc.which_method(W, np.ones(shape), **settings) == name


def test_which_method_names_the_platforms():
    with pytest.raises(ValueError, match=r"gpu.*'cuda'"):
        blorc.which_method(CHAIN, np.ones(16), platform="cuda")


def test_series_need_no_kernel_attribute(rng, monkeypatch):
    monkeypatch.setattr(kernels, "HAS_KERNELS", False)
    # A length of its own, so that no program compiled with kernels is used again.
    taps, y, cotangent = np.array([[50.0, -100, 50]]), make_series(1234), rng.normal(size=1234)

    def pulled_back(y):
        _, pullback, solution = jax.vjp(
            lambda y: ((own := blorc.solve(blorc.Convolution(taps), y)).x, own), y, has_aux=True
        )
        return solution, pullback(cotangent)[0]

    lowered = jax.jit(pulled_back).lower(y)
    solution, gradient = lowered.compile()(y)
    assert "xla_cpu_small_call" not in lowered.as_text() and solution.converged and solution.iterations < 50
    assert relative_error(solution.x, by_clarabel(taps[0], y, 1e-14)[0]) < 1e-6
    free = np.diff(np.eye(1234), 2, axis=0)[solution.sign[0] == 0]
    assert relative_error(gradient, cotangent - free.T @ np.linalg.lstsq(free.T, cotangent)[0]) < 1e-6


@pytest.mark.slow
def test_the_library_works_without_its_cpu_folder(tmp_path):
    script = """
import pathlib, shutil, sys
shutil.copytree(sys.argv[1], "jax_blorc", ignore=shutil.ignore_patterns("cpu"))
import jax, jax.numpy as jnp, jax_blorc as blorc
assert pathlib.Path(blorc.__file__).parents[1] == pathlib.Path.cwd()
for W in (jnp.diff(jnp.eye(4), axis=0) / 2, blorc.Convolution(jnp.array([[-0.5, 0.5]]))):
    x, pullback = jax.vjp(lambda y: blorc.denoise(W, y), jnp.array([0.0, 0.2, 3.0, 3.2]))
    assert jnp.allclose(x, jnp.array([0.35, 0.35, 2.85, 2.85]), atol=1e-4)
    assert jnp.allclose(pullback(jnp.eye(4)[0])[0], jnp.array([0.5, 0.5, 0, 0]), atol=1e-4)
    assert blorc.which_method(W, x).endswith("interior point")
"""
    subprocess.run([sys.executable, "-c", script, blorc.__path__[0]], cwd=tmp_path, check=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hooked(blorc.Regularizer):
    """It still has two hooks that the solver no longer calls."""

    weight: jax.Array
    shape = (16,)

    def apply(self, x):
        return self.weight * jnp.diff(x)

    def squared_row_norms(self):
        return jnp.full((1, 15), 2 * self.weight**2)

    def normalised(self):
        return Hooked(self.weight / self.weight / 2**0.5), jnp.full((1, 15), 2**0.5 * self.weight)

    def shifted_system(self, A, like):
        return super().shifted_system(A, like)


def test_a_regularizers_row_norms_set_the_width_of_the_smoothing(rng):
    y = steps(rng, 3, 16)[1]
    found = blorc.denoise(Hooked(0.1), y, options=blorc.Options(smoothing=0.5))
    assert relative_error(found[0], cvxpy_minimiser(CHAIN, y[0], smoothing=0.5)) < 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Haar(blorc.Regularizer):
    """Orthonormal, and without its coarsest band."""

    strength: jax.Array
    shape = (64, 64)

    def apply(self, x):
        bands = []
        for _ in range(3):
            a, b, c, d = (x[..., row::2, column::2] / 2 for row in (0, 1) for column in (0, 1))
            bands += [band.reshape(*x.shape[:-2], -1) for band in (a - b + c - d, a + b - c - d, a - b - c + d)]
            x = a + b + c + d
        return self.strength * jnp.concatenate(bands, axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_operator_with_only_apply_has_its_gradient_without_a_warning(rng, dtype):
    y, unit = (100 + steps(rng, 64, 64)[1]).astype(dtype), Haar(np.ones((), dtype))

    def thresholded(strength):
        return y - unit.adjoint(jnp.clip(unit.apply(y.astype(float)), -strength, strength))

    found, expected = (
        jax.grad(lambda strength, solved=solved: jnp.sum((solved(strength) - 100.5) ** 2))(np.array(0.1, dtype))
        for solved in (lambda strength: blorc.denoise(Haar(strength), y), thresholded)
    )
    assert float(found) == pytest.approx(float(expected), rel=5e-3)
