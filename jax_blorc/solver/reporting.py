"""Warnings from inside compiled code."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

from jax_blorc.numerics.batch import anywhere, each
from jax_blorc.numerics.loops import varying_like
from jax_blorc.solver.options import ConvergenceWarning, Solution, Status


class Outcome(Protocol):
    """How a solve went for each signal of a batch."""

    @property
    def converged(self) -> Array: ...

    @property
    def iterations(self) -> Array: ...


FINE, EXHAUSTED, STALLED, INVALID = range(4)
DERIVATIVE = "solve for the derivative"
FOR_LEARNING = "To learn through the solve, give options=Options.training(). For the exact derivative: "


def marked(found: Solution, valid: Array) -> Solution:
    """With NaN and `INVALID_INPUT` for the signals that are not valid."""
    return found._replace(
        x=jnp.where(each(valid, found.x), found.x, jnp.nan),
        dual=jax.tree.map(lambda dual: jnp.where(each(valid, dual), dual, jnp.nan), found.dual),
        converged=found.converged & valid,
        status=jnp.where(valid, found.status, jnp.int32(Status.INVALID_INPUT)),
        error=jnp.where(valid, found.error, jnp.inf),
    )


def _warn(stage: str, max_iter: int, fates: Array) -> np.int32:
    _, exhausted, stalled, invalid = np.bincount(np.ravel(fates), minlength=4)
    signals = fates.size
    messages, remedy = [], FOR_LEARNING if stage == DERIVATIVE else ""
    if invalid:
        messages.append(
            f"{invalid} of {signals} signals have a NaN, an infinity or a negative weight in their problem, "
            "a group with both finite and infinite weights, or bounds or a datafit that their data does not allow, "
            "and their results are NaN. "
            "Check y, W, weights and A."
        )
    if exhausted:
        messages.append(
            f"The {stage} did not converge for {exhausted} of {signals} signals within max_iter={max_iter}. {remedy}"
            "Raise Options.max_iter or Options.tol, or on a CPU or GPU use float64; Options(warn=False) silences this."
        )
    if stalled:
        messages.append(
            f"The {stage} did not converge for {stalled} of {signals} signals, and gave up early: the problem is too "
            "ill-conditioned for its precision, has no minimiser or no unique one, or the solve before it did not "
            f"converge. {remedy}"
            "With a Penalty of your own, first check that its value is convex, and that its prox belongs to "
            "it and has a finite derivative. Otherwise use float64, raise Options.tol, change the penalty's strength, "
            "or set a little Options.smoothing. "
            "Options(warn=False) silences this."
        )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return np.int32(1)


def with_warning(results: Any, stage: str, max_iter: int, outcome: Outcome, valid: Array) -> Any:
    """`results`, which cannot be had without a warning of any failures.

    A callback that is declared to have an effect would slow the dispatch of every call, so this one is passed off as
    pure, and the results are made to depend on it.
    """
    converged = outcome.converged
    failure = jnp.where(outcome.iterations < max_iter, np.int32(STALLED), np.int32(EXHAUSTED))
    fates = jnp.where(valid, jnp.where(converged, FINE, failure), INVALID)

    def reported() -> Array:
        report, number = functools.partial(_warn, stage, max_iter), jax.ShapeDtypeStruct((), np.int32)

        def call(fates: Array) -> Array:
            return jax.pure_callback(report, number, _not_exported.bind(fates), vmap_method="sequential")

        return varying_like(_on_each_device(call)(fates), converged)

    # The branch spares a call to the host when all is well.
    one = lax.cond(anywhere(fates != FINE), reported, lambda: varying_like(jnp.int32(1), converged))
    return jax.tree.map(lambda leaf: leaf * one.astype(leaf.dtype), results)


def _on_each_device(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Within a `shard_map`, a callback needs every axis of the mesh to be manual."""
    mesh = jax.sharding.get_abstract_mesh()
    others = frozenset(mesh.axis_names) - frozenset(mesh.manual_axes)
    if not (mesh.manual_axes and others):
        return function
    return jax.shard_map(function, in_specs=PartitionSpec(), out_specs=PartitionSpec(), axis_names=others)


def _refuse_export(context: Any, value: Any) -> list[Any]:
    if getattr(context.module_context.lowering_parameters, "for_export", False):
        raise ValueError(
            "jax.export cannot hold the host callback that warns of unconverged solves. Pass "
            "options=Options(warn=False), and return `converged` from `solve` to learn of them."
        )
    return [value]


_not_exported = Primitive("blorc_not_exported")
_not_exported.def_impl(lambda value: value)
_not_exported.def_abstract_eval(lambda value: value)
batching.defvectorized(_not_exported)
mlir.register_lowering(_not_exported, _refuse_export)
