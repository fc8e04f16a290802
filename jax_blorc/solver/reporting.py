"""Warnings from inside compiled code."""

import functools
import warnings
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.batch import varying_like
from jax_blorc.solver.options import ConvergenceWarning


class Outcome(Protocol):
    """How a solve went for each signal of a batch."""

    @property
    def converged(self) -> Array: ...

    @property
    def iterations(self) -> Array: ...


def _warn(stage: str, signals: int, max_iter: int, exhausted: Array, stalled: Array, invalid: Array) -> np.bool_:
    messages = []
    if invalid:
        messages.append(
            f"{invalid} of {signals} signals have a NaN, an infinity or a negative weight in their problem, "
            "and their results are NaN. Check y, W, weights and A."
        )
    if exhausted:
        messages.append(
            f"The {stage} did not converge for {exhausted} of {signals} signals within max_iter={max_iter}. "
            "Raise Options.max_iter or Options.tol, or use float64; Options(warn=False) silences this."
        )
    if stalled:
        messages.append(
            f"The {stage} did not converge for {stalled} of {signals} signals, and gave up early: the problem is too "
            "ill-conditioned, so more iterations would not help. Raise Options.tol, weaken the penalty, or set a "
            "little Options.smoothing; Options(warn=False) silences this."
        )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return np.True_


def with_warning(results: Any, stage: str, max_iter: int, outcome: Outcome, valid: Array) -> Any:
    """`results`, which cannot be had without a warning of any failures.

    A callback that is declared to have an effect would slow the dispatch of every call, so this one is passed off as
    pure, and the results are made to depend on it.
    """
    converged = outcome.converged
    failed, early = valid & ~converged, outcome.iterations < max_iter
    counts = jnp.sum(failed & ~early), jnp.sum(failed & early), jnp.sum(~valid)
    report = functools.partial(_warn, stage, len(converged), max_iter)

    def reported() -> Array:
        true = jax.pure_callback(report, jax.ShapeDtypeStruct((), bool), *counts, vmap_method="sequential")
        return varying_like(true, converged)

    # The branch spares a call to the host when all is well.
    true = lax.cond(sum(counts) > 0, reported, lambda: varying_like(jnp.bool(True), converged))
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, jnp.zeros_like(leaf)), results)
