"""A fit with its degrees of freedom: the trace of ∂(Ax)/∂y, or for labels that of their probabilities."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.compiling import jit_by_class
from jax_blorc.reweighting.filters import kernels
from jax_blorc.solver.inputs.arguments import fit_together
from jax_blorc.solver.inputs.ties import untied
from jax_blorc.solver.options import Options, Solution, WarmStart
from jax_blorc.tuning.family import Family, for_each_signal

LARGEST_RANKED = 1024  # Samples. The rank of a larger W is not worked out.
EXACT_TRACE = 128  # Up to this many samples, each gets a probe of its own.
PROBED_SAMPLES, FEWEST_PROBES, MOST_PROBES = 2**15, 2, 32


class Fit(NamedTuple):
    solution: Solution
    degrees_of_freedom: np.ndarray  # NaN where the derivative did not converge.


class Fitter:
    """For least squares with independent rows they are counted (Tibshirani and Taylor, 2012).

    Otherwise the trace is the mean of zᵀ(∂Ax/∂y)z over probes z, which stay the same at every strength.
    """

    def __init__(self, family: Family, options: Options) -> None:
        self.family, self.options, self.batch = family, options, family.batch
        self.penalised = family.row_sizes() > 0
        distinct = untied(family.W)
        self.unknowns = math.prod((distinct[0] if distinct else fit_together(family.W, family.A, family.y)[1]).shape)
        self.probes = None if self._can_count() else _probes(family)

    def __call__(self, strength: np.ndarray, start: WarmStart) -> Fit:
        strength = strength.astype(self.family.y.real.dtype)
        if self.probes is not None:
            solution, traces = _with_traces(self.family, strength, start, self.options, self.probes)
            return Fit(solution, np.asarray(traces, float))
        solution = self.family.solved(strength, start, self.options)
        free = for_each_signal((np.asarray(solution.sign) == 0) & self.penalised, self.batch)
        return Fit(solution, self.unknowns - np.sum(free, axis=-1, dtype=float))

    def _can_count(self) -> bool:
        family = self.family
        if family.is_composite or self.options.smoothing or jnp.iscomplexobj(family.cold_start().x):
            return False
        W = fit_together(family.W, family.A, family.y)[1].each[0].K
        if W.band_count is not None or family.W.filter_shape or self.unknowns > LARGEST_RANKED:
            return W.band_count == 1
        if math.prod(W.output_shape) > self.unknowns:
            return False
        rows = kernels(W).reshape(-1, self.unknowns)
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(rows.dtype).tiny)
        return np.linalg.matrix_rank(rows) == np.count_nonzero(rows.any(axis=1))


def _probes(family: Family) -> Array:
    """Their outer products add up to the identity, exactly or on average."""
    y, shape = family.y, family.y.shape[len(family.batch) :]
    parts = (1, 1j) if jnp.iscomplexobj(y) else (1,)
    if (samples := math.prod(shape)) <= EXACT_TRACE:
        probes = np.concatenate([part * np.eye(samples) for part in parts])
    else:
        count, random = int(np.clip(PROBED_SAMPLES // samples, FEWEST_PROBES, MOST_PROBES)), np.random.default_rng(0)
        probes = random.choice([-1.0, 1.0], (count, samples, len(parts))) @ np.array(parts) / math.sqrt(count)
    return jnp.asarray(probes.reshape(-1, *shape), y.dtype)


@jit_by_class()
def _with_traces(
    family: Family, strength: Array, start: WarmStart, options: Options, probes: Array
) -> tuple[Solution, Array]:
    def predicted(y: Array, probe: Array) -> tuple[Array, Solution]:
        counting = dataclasses.replace(options, probe=probe, differentiation="reverse")
        solution = family._replace(y=y).solved(strength, start, counting)
        prediction = family.A.apply(solution.x)
        return prediction if family.datafit is None else family.datafit.expected(prediction), solution

    _, transposed, solution = jax.vjp(predicted, family.y, jnp.zeros_like(strength, shape=()), has_aux=True)

    def probed(probe: Array) -> Array:
        probe = jnp.broadcast_to(probe, family.y.shape)
        gradient, failures = transposed(probe.conj())
        return jnp.where(failures > 0, jnp.nan, jnp.sum((gradient * probe).real, range(strength.ndim, probe.ndim)))

    return solution, jnp.sum(jax.vmap(probed)(probes), axis=0)
