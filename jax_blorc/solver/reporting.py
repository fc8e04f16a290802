"""Warnings from inside compiled code."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.operators.batch import varying_like
from jax_blorc.solver.options import ConvergenceWarning


def _warn(stage: str, signals: int, max_iter: int, unconverged: Array, invalid: Array) -> np.bool_:
    if invalid:
        message = (
            f"{invalid} of {signals} signals have a NaN, an infinity or a negative weight in their problem, "
            "and their results are NaN. Check y, W, weights and A."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    if unconverged:
        message = (
            f"The {stage} did not converge for {unconverged} of {signals} signals within max_iter={max_iter}. "
            "Raise Options.max_iter or Options.tol, or use float64; Options(warn=False) silences this."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return np.True_


def with_warning(results: Any, stage: str, max_iter: int, converged: Array, valid: Array) -> Any:
    """`results`, which cannot be had without a warning of any failures.

    A callback that is declared to have an effect would slow the dispatch of every call, so this one is passed off as
    pure, and the results are made to depend on it.
    """
    counts = jnp.sum(valid & ~converged), jnp.sum(~valid)
    report = functools.partial(_warn, stage, len(converged), max_iter)

    def reported() -> Array:
        true = jax.pure_callback(report, jax.ShapeDtypeStruct((), bool), *counts, vmap_method="sequential")
        return varying_like(true, converged)

    # The branch spares a call to the host when all is well.
    true = lax.cond(counts[0] + counts[1] > 0, reported, lambda: varying_like(jnp.bool(True), converged))
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, jnp.zeros_like(leaf)), results)
