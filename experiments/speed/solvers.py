"""The loss ½Σ‖x*(W, y) − clean‖² and its gradient in W, from this library and from its peers.

Each entry of `SOLVERS` takes the shape of W and returns a function of (W, noisy, clean, counted), where
`counted` weights each signal's loss.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from skimage import data

import jax_blorc as blorc

Shape = tuple[int, int]
Solver = Callable[[Any, Any, Any, Any], tuple[Any, Any]]
KINDS = ("learned", "ill_conditioned", "overcomplete")


def make_matrix(kind: str, n: int) -> np.ndarray:
    """Like a learned W; with a condition number of 5e5; or with twice as many rows, of very unequal size."""
    random = np.random.default_rng(0)
    differences = np.eye(n) - np.eye(n, k=1)
    if kind == "learned":
        return 0.13 * differences + random.normal(0, 0.03 / np.sqrt(n), (n, n))
    if kind == "overcomplete":
        scales = np.geomspace(0.005, 0.1, n)[:, None]
        return np.vstack([0.1 * differences, scales * random.normal(size=(n, n)) / np.sqrt(n)])
    left, values, right = np.linalg.svd(0.35 * differences + random.normal(0, 0.2 / np.sqrt(n), (n, n)))
    values[-n // 8 :] = np.geomspace(values[-n // 8], 2e-6 * values[0], n // 8)
    return left * values @ right


def make_pairs(count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy and clean piecewise-constant signals, the same whatever JAX's precision."""
    random = np.random.default_rng(1)
    clean = np.take_along_axis(random.random((count, n + 1)), np.cumsum(random.random((count, n)) < 0.1, 1), 1)
    return random.normal(clean, 0.1), clean


def photograph_rows(count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy and clean pieces of the rows of a photograph."""
    clean = data.camera()[np.linspace(60, 500, count).astype(int), 256 - n // 2 :][:, :n] / 255
    return np.random.default_rng(1).normal(clean, 0.1), clean


def _differentiated(denoise: Callable[[Any, Any], Any]) -> Solver:
    def loss(W: Any, noisy: Any, clean: Any, counted: Any) -> Any:
        return jnp.sum(counted[:, None] * (denoise(W, noisy) - clean) ** 2) / 2

    return jax.jit(jax.value_and_grad(loss))


def _one_by_one(denoise: Callable[[Any, Any], Any]) -> Solver:
    return _differentiated(jax.vmap(denoise, (None, 0)))


def ours(shape: Shape, *, mapped: bool = False, **options: Any) -> Solver:
    denoise = functools.partial(blorc.denoise, options=blorc.Options(**options))
    return _one_by_one(denoise) if mapped else _differentiated(denoise)


def dual_solver(W: np.ndarray, *, reuse: bool = False) -> Callable[[np.ndarray], np.ndarray]:
    """DAQP on the dual, a box-constrained QP. With `reuse`, all signals share one factorised workspace."""
    import daqp

    gram, k = W @ W.T, len(W)
    box = np.zeros((0, k)), np.ones(k), -np.ones(k), np.zeros(k, np.int32)
    settings = {"primal_tol": 1e-10, "iter_limit": 100 * k}
    if k > W.shape[1]:  # A singular Hessian needs DAQP's proximal iterations.
        settings |= {"eps_prox": 1e-6, "eta_prox": 1e-12}
    if not reuse:
        return lambda y: daqp.solve(gram, -W @ y, *box, **settings)[0]
    model = daqp.Model()
    model.settings = settings
    model.setup(gram, np.zeros(k), *box)

    def solve(y: np.ndarray) -> np.ndarray:
        model.update(f=-W @ y, sense=np.zeros(k, np.int32))
        return model.solve()[0].copy()

    return solve


def daqp_closed_form(shape: Shape, *, pseudo_inverse: bool = False, reuse: bool = False) -> Solver:
    """The closed form by a Cholesky solve, or through W₀⁺ as the paper writes it."""

    def run(W: Any, noisy: Any, clean: Any, counted: Any) -> tuple[Any, Any]:
        W, noisy, clean, counted = (np.asarray(array, float) for array in (W, noisy, clean, counted))
        solve, gram = dual_solver(W, reuse=reuse), W @ W.T
        u = np.array([solve(y) for y in noisy])
        x = noisy - u @ W
        g, v = counted[:, None] * (x - clean), np.zeros_like(u)
        for row, free, cotangent, response in zip(v, np.abs(u) < 1 - 1e-9, g, g @ W.T, strict=True):
            if pseudo_inverse:
                row[free] = cotangent @ np.linalg.pinv(W[free])
            elif free.any():
                row[free] = scipy.linalg.lapack.dposv(gram[free][:, free], response[free])[1]
        return np.sum(g * (x - clean)) / 2, -(u.T @ (g - v @ W) + v.T @ x)

    return run


def cvxpylayers(shape: Shape, backend: str = "MOREAU") -> Solver:
    """Moreau is its default backend from release 1.3 on, and diffcp was before."""
    import cvxpy
    import torch
    from cvxpylayers.torch import CvxpyLayer

    matrix, y, x = cvxpy.Parameter(shape), cvxpy.Parameter(shape[1]), cvxpy.Variable(shape[1])
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y) / 2 + cvxpy.norm1(matrix @ x)))
    tight = {"ipm_settings": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}}
    settings = tight if backend == "MOREAU" else {"eps": 1e-9, "mode": "dense"}
    layer = CvxpyLayer(problem, [matrix, y], [x], solver=backend, solver_args=settings)

    def run(*arrays: Any) -> tuple[Any, Any]:
        W, noisy, clean, counted = (torch.tensor(np.asarray(array, float)) for array in arrays)
        (solution,) = layer(W.requires_grad_(), noisy)
        loss = (counted[:, None] * (solution - clean) ** 2).sum() / 2
        loss.backward()
        return loss.item(), W.grad.numpy()

    return run


def qpax(shape: Shape) -> Solver:
    import qpax

    def denoise(W: Any, y: Any) -> Any:
        eye = jnp.eye(len(W), dtype=W.dtype)
        tol = 1e-12 if W.dtype == jnp.float64 else 1e-4  # Up to 1e-6, a looser one saves it no time.
        no_equalities, box = (eye[:0], y[:0]), (jnp.vstack([eye, -eye]), jnp.ones(2 * len(W), W.dtype))
        # The implicit backend is the more exact one.
        settings = {"backend": "i", "solver_tol": tol, "target_kappa": tol}
        return y - qpax.solve_qp_primal(W @ W.T, -W @ y, *no_equalities, *box, **settings) @ W

    return _one_by_one(denoise)


def jaxopt(shape: Shape) -> Solver:
    import jaxopt

    def denoise(W: Any, y: Any) -> Any:
        tol = 1e-10 if W.dtype == jnp.float64 else 1e-5
        solve = jaxopt.linear_solve.solve_lu
        solver, one = (
            jaxopt.BoxCDQP(tol=tol, maxiter=5000, implicit_diff_solve=solve),
            jnp.ones(len(W), W.dtype),
        )
        return y - solver.run(0 * one, (W @ W.T, -W @ y), (-one, one)).params @ W

    return _one_by_one(denoise)


def moreau(shape: Shape) -> Solver:
    """Its active-set method on the dual. With more rows than columns that is singular, so it gets the primal."""
    import moreau
    from moreau.jax import Solver

    k, n = shape

    def qp(hessian: np.ndarray, constraints: np.ndarray, method: str) -> Callable[..., Any]:
        """Minimise ½vᵀPv + qᵀv subject to Gv ≤ h, where P and G are nonzero as these two arrays are."""
        patterns = [scipy.sparse.csr_array(matrix) for matrix in (hessian, constraints)]
        tight = moreau.IPMSettings(tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        settings = moreau.Settings(solver=method, device="cpu", ipm_settings=tight, max_iter=50 * k)
        indices = [part for pattern in patterns for part in (pattern.indptr, pattern.indices)]
        solver = Solver(len(hessian), 2 * k, *indices, moreau.Cones(num_nonneg_cones=2 * k), settings)
        return lambda P, q, G, h: solver.solve(P[hessian.nonzero()], G[constraints.nonzero()], q, h).x

    if k <= n:
        box = np.vstack([np.eye(k), -np.eye(k)])
        dual = qp(np.ones((k, k)), box, "active_set")
        return _one_by_one(lambda W, y: y - dual(W @ W.T, -W @ y, jnp.asarray(box), jnp.ones(2 * k)) @ W)

    def epigraph(W: Any) -> Any:
        return jnp.block([[W, -jnp.eye(k)], [-W, -jnp.eye(k)]])

    hessian = np.diag(np.arange(n + k) < n) * 1.0
    primal = qp(hessian, np.asarray(epigraph(np.ones(shape))), "ipm")
    return _one_by_one(
        lambda W, y: primal(jnp.asarray(hessian), jnp.append(-y, jnp.ones(k)), epigraph(W), jnp.zeros(2 * k))[:n]
    )


def unrolled(shape: Shape, iterations: int = 300) -> Solver:
    """Autodiff through the iterations of ADMM, with unit rows, over-relaxation and a tuned fixed ρ."""

    def denoise(W: Any, y: Any) -> Any:
        bound, rho = jnp.linalg.norm(W, axis=1), 5.0 * shape[1] / max(shape)
        W = W / bound[:, None]
        back = jnp.linalg.solve(jnp.eye(shape[1], dtype=W.dtype) + rho * W.T @ W, W.T).T
        coupling, driven = rho * back @ W.T, rho * y @ back.T

        def step(t: Any, _: None) -> tuple[Any, None]:
            u = jnp.clip(t, -bound, bound)
            return t + 1.7 * (u - t + driven + (t - 2 * u) @ coupling), None

        return y - jnp.clip(jax.lax.scan(step, 0 * driven, length=iterations)[0], -bound, bound) @ W

    return _differentiated(denoise)


SOLVERS: dict[str, Callable[[Shape], Solver]] = {
    "jax_blorc": ours,
    "DAQP": functools.partial(daqp_closed_form, reuse=True),
    "cvxpylayers": cvxpylayers,
    "Moreau": moreau,
    "qpax": qpax,
    "JAXopt": jaxopt,
    "unrolled ADMM": unrolled,
}
LOOPS = ("DAQP", "cvxpylayers")  # Their time is proportional to the batch, so a part of it can stand for all.


def relative_error(value: Any, reference: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(value) - reference) / np.linalg.norm(reference))
