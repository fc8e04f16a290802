"""Seeded random problems of every kind, degenerate ones included, each also written out as matrices."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import jax_blorc as blorc

SIGNALS = 10
SHAPES = ((1, 1), (3, 8), (12, 12), (24, 10), (32, 32), (60, 20))
BANKS = (((1, 2), (40,)), ((1, 4), (40,)), ((3, 3), (24,)), ((2, 2, 2), (5, 5)), ((4, 3, 3), (6, 6)))
FAMILIES = (
    "gaussian",
    "ill-conditioned",
    "low rank",
    "duplicates",
    "near duplicates",
    "row norms",
    "graph",
    "integers",
)
FORWARD_MODELS = ("tall", "wide", "mask", "blur")
KINDS = ("dense", "sparse", "filters", "forward model")


class Batch(NamedTuple):
    """The arguments of `solve`, and the same operators as float64 matrices."""

    name: str
    W: Any
    A: Any
    y: np.ndarray
    weights: np.ndarray
    W_matrix: np.ndarray
    A_matrix: np.ndarray


def random_matrix(random: np.random.Generator, family: str, k: int, n: int) -> np.ndarray:
    W = random.normal(size=(k, n)) / np.sqrt(n)
    if family in ("ill-conditioned", "low rank"):
        left, _, right = np.linalg.svd(W, full_matrices=False)
        rank = min(k, n)
        if family == "low rank":
            return left * (np.arange(rank) < random.integers(0, rank + 1)) @ right
        return left * np.geomspace(1, 10 ** -random.uniform(2, 8), rank) @ right
    if family in ("duplicates", "near duplicates"):
        copies = W[random.integers(0, max(k // 2, 1), k)] * random.choice([-1, 0, 1, 2], (k, 1))
        return copies + (family != "duplicates") * 10 ** -random.uniform(2, 10) * W
    if family == "row norms":
        return W * 10 ** random.uniform(-3, 3, (k, 1))
    if family == "graph":
        return np.eye(n)[random.integers(0, n, k)] - np.eye(n)[random.integers(0, n, k)]
    return np.round(W * np.sqrt(n)) if family == "integers" else W


def random_filters(random: np.random.Generator, family: str, shape: tuple[int, ...]) -> np.ndarray:
    """The rows of such a matrix. In a series, "graph" stands for differences of each order that fits."""
    count, *taps = shape
    if family != "graph" or len(taps) > 1:
        return random_matrix(random, family, count, int(np.prod(taps))).reshape(shape)
    return np.stack([np.diff(np.eye(taps[0]), max(taps[0] - 1 - index, 1), axis=0)[0] for index in range(count)])


def written_out(filters: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    impulses = np.eye(np.prod(shape)).reshape(*shape, -1)
    windows = np.lib.stride_tricks.sliding_window_view(impulses, filters.shape[1:], tuple(range(len(shape))))
    rows = np.tensordot(filters, windows, (range(-len(shape), 0),) * 2)
    return rows.reshape(-1, impulses.shape[-1]).astype(float)


def random_forward_model(random: np.random.Generator, kind: str, n: int, dtype: Any) -> tuple[Any, np.ndarray]:
    if kind == "mask":
        observed = random.random(n) < random.uniform(0.3, 0.9)
        return blorc.Mask(observed), np.diag(observed * 1.0)
    if kind == "blur":
        kernel = random.dirichlet(np.ones(3)).astype(dtype)
        return blorc.Blur(kernel), scipy.linalg.circulant(np.roll(np.pad(kernel, (0, n - 3)), -1)).astype(float)
    matrix = (random.normal(size=(n + 4 if kind == "tall" else n // 2, n)) / np.sqrt(n)).astype(dtype)
    return matrix, matrix.astype(float)


def random_batch(kind: str, index: int, dtype: Any) -> Batch:
    """Problem number `index` of a kind. Integer y puts solutions exactly on kinks."""
    random = np.random.default_rng([KINDS.index(kind), index])
    family, variant = FAMILIES[index % len(FAMILIES)], index // len(FAMILIES)
    unit, strength = 10.0 ** random.integers(-9, 7), 10.0 ** random.integers(-2, 2)
    bank = BANKS[variant % len(BANKS)] if kind == "filters" else None
    size = SHAPES[variant % len(SHAPES)]
    if kind == "forward model":
        bank, size = ((2, 3), (12,)) if variant // len(FORWARD_MODELS) % 2 else None, (14, 12)

    if bank is None:
        matrix = (unit * strength * random_matrix(random, family, *size)).astype(dtype)
        W, shape, rows = matrix, size[1:], size[:1]
        if kind == "sparse":  # Zeros are stored too, so that all problems of a shape share a compiled program.
            W = scipy.sparse.coo_array((matrix.ravel(), np.indices(size).reshape(2, -1)), shape=size)
    else:
        filters, shape = (unit * strength * random_filters(random, family, bank[0])).astype(dtype), bank[1]
        W, matrix = blorc.Convolution(filters), written_out(filters, shape)
        rows = (len(filters), *(np.subtract(shape, filters.shape[1:]) + 1))

    name, A, A_matrix = f"{kind} {index}: {family} {matrix.shape}", None, np.eye(matrix.shape[1])
    if kind == "forward model":
        model = FORWARD_MODELS[variant % len(FORWARD_MODELS)]
        name, (A, A_matrix) = f"{name}, {model}", random_forward_model(random, model, shape[0], dtype)
        shape = (len(A_matrix),)
    y = random.normal(size=(SIGNALS, *shape))
    y[0], y[1], y[2] = np.round(2 * y[0]), y[1].flat[0], y[2] + 1e3
    weights = np.where(random.random((SIGNALS, 1)) < 0.5, 1, random.choice([0, 0.5, 1, 3], (SIGNALS, len(matrix))))
    weights = weights.reshape(SIGNALS, *rows).astype(dtype)
    return Batch(name, W, A, (unit * y).astype(dtype), weights, matrix.astype(float), A_matrix)
