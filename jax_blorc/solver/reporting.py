"""Warnings from inside compiled code."""

import functools
import warnings

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.solver.options import ConvergenceWarning


def _warn(stage: str, signals: int, max_iter: int, unconverged: Array, invalid: Array) -> None:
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


def warn_of_failures(stage: str, max_iter: int, converged: Array, valid: Array) -> None:
    counts = jnp.sum(valid & ~converged), jnp.sum(~valid)
    report = functools.partial(_warn, stage, len(converged), max_iter)
    # The branch spares a call to the host when all is well.
    lax.cond(counts[0] + counts[1] > 0, lambda: jax.debug.callback(report, *counts), lambda: None)
