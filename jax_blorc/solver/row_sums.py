"""Keep the derivative in W to the directions in which it exists.

Rows that sum to zero can all vanish on a flat part of x, even if there are more of them than samples. A change E that
gives them a sum makes that impossible: the derivative needs a dx with W₀dx = −E₀x, and there is none. The loss then has
a kink, which grows with the level of x and outweighs the rest of the gradient. So where that equation has no solution,
the rows' means count as constants.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_blorc.numerics.arrays import map_parameters, parameters_of
from jax_blorc.numerics.batch import each, everywhere, norm, peak, ratio, scrambled, summed
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.numerics.hints import stored
from jax_blorc.solver.batching import fold_vmap
from jax_blorc.solver.options import Options

ZERO_SUM = 1e-6  # A row's mean over that of its magnitudes, if it is only the rounding of float32.
# Least squares runs to this residual of its normal equations, or for so many steps, and must leave under `UNSOLVED`.
GOAL, MOST_STEPS, UNSOLVED = 1e-4, 200, 1e-2


def with_row_sums_held(Ws: Sequence[Any], actives: Sequence[Array], x: Array, options: Options) -> list[Any]:
    """Each W as it is, but without a derivative in its rows' sums if any signal has a kink there.

    `actives` are the rows W₀ of each, for the batch of minimisers x.
    """
    chosen = [index for index, W in enumerate(Ws) if W.row_means() is not None]
    unknowns, result = math.prod(x.shape[1:]), list(Ws)
    # Fewer rows than that are as a rule independent, and then the equation always has a solution.
    if (count := sum(math.prod(Ws[index].valid_shape) for index in chosen)) < unknowns:
        return result
    fixed, actives = [lax.stop_gradient(Ws[index]) for index in chosen], [actives[index] for index in chosen]
    changes, x = list(map(_change_of_zero_sums, fixed)), lax.stop_gradient(x)
    sums_to_zero = [E.apply(jnp.ones_like(x, shape=(1, *x.shape[1:]))) != 0 for E in changes]
    is_exact = lax.stop_gradient(options.smoothing) == 0
    if count == unknowns:  # So many rows that sum to zero are dependent only all together.
        is_kink = functools.reduce(
            jnp.logical_and, (everywhere(a & b) for a, b in zip(actives, sums_to_zero, strict=True))
        )
        is_kink = _for_any_signal(is_kink & is_exact)
    else:
        x = jnp.where((summed(map(jnp.count_nonzero, sums_to_zero)) >= unknowns) & is_exact, x, 0)
        is_kink = _for_any_signal(
            fold_vmap(functools.partial(_has_no_solution, options.max_iter))((fixed, changes), (actives, x))
        )
    for index, E in zip(chosen, changes, strict=True):
        means = _entries(Ws[index].row_means())
        held = jnp.where(is_kink & (_entries(E) != 0), means - lax.stop_gradient(means), 0)
        result[index] = map_parameters(lambda entries, held=held: entries - held, Ws[index])  # type: ignore[misc]
    return result


def _entries(W: Any) -> Array:
    return jax.tree.leaves(parameters_of(W))[0]


def _change_of_zero_sums(W: Any) -> Any:
    """An E that adds a random constant to each row of W that sums to zero."""
    sizes = _entries(map_parameters(jnp.abs, W).row_means())
    noise = _entries(map_parameters(lambda entries: scrambled(entries.shape, entries.dtype), W).row_means())
    change = jnp.where(jnp.abs(_entries(W.row_means())) <= ZERO_SUM * sizes, sizes * noise, 0)
    return map_parameters(lambda _: stored(change), W)


def _has_no_solution(limit: int, shared: Any, batch: Any) -> Array:
    (Ws, changes), (actives, x) = shared, batch
    norms = stored([W.row_norms() for W in Ws])
    unit_rows = [W.with_rows_scaled(ratio(1.0, own)) for W, own in zip(Ws, norms, strict=True)]
    x = ratio(x, each(peak(x), x))
    targets = [
        jnp.where(active, ratio(E.apply(x), own), 0) for E, active, own in zip(changes, actives, norms, strict=True)
    ]

    def apply(x: Array) -> list[Array]:
        return [jnp.where(active, W.apply(x), 0) for W, active in zip(unit_rows, actives, strict=True)]

    def adjoint(rows: Sequence[Array]) -> Array:
        return summed(W.adjoint(own) for W, own in zip(unit_rows, rows, strict=True))

    size, steps = summed(map(norm, targets)), min(limit, MOST_STEPS)
    fit = conjugate_gradients(lambda x: adjoint(apply(x)), lambda x: x, adjoint(targets), GOAL * size, steps).x
    return summed(norm(target - own) for target, own in zip(targets, apply(fit), strict=True)) > UNSOLVED * size


@custom_vmap
def _for_any_signal(flags: Array) -> Array:
    """Also over the axes of a `vmap`. Its signals share W, so a step for one of them meets the kinks of all."""
    return jnp.any(flags)


_for_any_signal.def_vmap(lambda size, mapped, flags: (_for_any_signal(flags), False))
