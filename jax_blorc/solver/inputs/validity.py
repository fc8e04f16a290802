"""Find the signals whose numbers make no problem, even under `jit`, and keep them from spoiling the others."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import is_inexact
from jax_blorc.numerics.batch import anywhere, each, everywhere
from jax_blorc.numerics.hints import stored
from jax_blorc.penalties.base import Penalty
from jax_blorc.solver.inputs.terms import requirements
from jax_blorc.solver.objective import Data, Operators
from jax_blorc.solver.options import Options
from jax_blorc.solver.parts import Part


def of_signals(operators: Operators, options: Options, data: Data, has_weights: bool) -> Array:
    """For each signal, whether all numbers of its problem are in their range. The default weights need no check."""
    # Masks are left out: XLA would take many seconds to work out that a large one is finite.
    valid = everywhere(jnp.isfinite(data.y)) & (options.smoothing >= 0)
    for leaf in filter(is_inexact, jax.tree.leaves((data.own_arrays, data.datafit))):
        valid &= everywhere(jnp.isfinite(leaf))
    for flags in jax.tree.leaves(_map_shared(_is_bad, (operators, options), lambda leaf: None)):
        valid &= ~anywhere(flags)
    if operators.sample_weights is not None:
        valid &= ~anywhere(operators.sample_weights < 0)
    for part, weights in zip(operators.parts, data.weights, strict=True):
        valid &= _has_valid_weights(part, weights) if has_weights else True
    if any(side is not None for side in data.bounds):
        lower, upper = (
            none if side is None else side for side, none in zip(data.bounds, (-jnp.inf, jnp.inf), strict=True)
        )
        valid &= everywhere(jnp.less_equal(lower, upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    for kept in () if data.datafit is None else requirements(data.datafit, data.y).values():
        valid &= everywhere(jnp.broadcast_to(kept, data.y.shape))
    return valid


def _has_valid_weights(part: Part, weights: Array) -> Array:
    """An infinite one holds its row or its whole group at zero. A prox cannot take one."""
    valid = everywhere(weights >= 0)
    if part.kind == "groups":
        kinds = weights == jnp.inf, (weights > 0) & (weights < jnp.inf)
        infinite, finite = (part.group_sums(flags.astype(weights.dtype)) for flags in kinds)
        valid &= everywhere((infinite == 0) | (finite == 0))
    return valid & everywhere(weights < jnp.inf) if part.kind == "prox" else valid


def zero_unless(valid: Array, batches: Any) -> Any:
    return stored(jax.tree.map(lambda leaf: jnp.where(each(valid, leaf), leaf, jnp.zeros((), leaf.dtype)), batches))


def made_finite(tree: Any) -> Any:
    """For what all signals share. If it has a NaN none is valid, but the loops must still end."""
    return _map_shared(lambda leaf, in_penalty: jnp.where(_is_bad(leaf, in_penalty), 0, leaf), tree, lambda leaf: leaf)


def _is_bad(leaf: Array, in_penalty: bool) -> Array:
    """A penalty's own arrays may hold infinities, as limits do."""
    return jnp.isnan(leaf) if in_penalty else ~jnp.isfinite(leaf)


def _map_shared(function: Any, tree: Any, otherwise: Any) -> Any:
    """`function` of each float leaf, and of whether it belongs to a `Penalty`."""

    def mapped(node: Any) -> Any:
        in_penalty = isinstance(node, Penalty)
        return jax.tree.map(lambda leaf: function(leaf, in_penalty) if is_inexact(leaf) else otherwise(leaf), node)

    return jax.tree.map(mapped, tree, is_leaf=lambda node: isinstance(node, Penalty))
