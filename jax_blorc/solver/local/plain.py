"""Least squares with ‖Wx‖₁."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each
from jax_blorc.numerics.hints import stored
from jax_blorc.numerics.loops import varying_like
from jax_blorc.penalties.l1 import L1
from jax_blorc.solver.batching import fold_vmap
from jax_blorc.solver.derivative import Inputs, differentiable_x, frozen
from jax_blorc.solver.inputs import arguments
from jax_blorc.solver.inputs.arguments import Signals
from jax_blorc.solver.inputs.padding import at_good_lengths, padded
from jax_blorc.solver.local.row_sums import with_row_sums_held
from jax_blorc.solver.minimise import Minimum, minimise
from jax_blorc.solver.options import Solution
from jax_blorc.solver.precision import is_differentiated
from jax_blorc.solver.problem import Setup
from jax_blorc.solver.reporting import marked, with_warning


def solve_plain(batch_axes: int, only_x: bool, has_weights: bool, shared: Any, signals: Signals) -> Solution:
    """An invalid signal is replaced by zero, so that it neither stalls nor spoils the others."""
    (own_W, A, options), batch = shared, signals.y.shape[:batch_axes]
    signals, W = arguments.flattened(signals, own_W, batch), at_good_lengths(own_W, A, options)
    signals = signals if W is own_W else padded(signals, W.shape)
    raw, signals = signals.y, signals._replace(y=A.with_own(signals.own_arrays).measured(signals.y))
    given = signals if has_weights else signals._replace(weights=None)  # The default weights need no check.
    valid = stored(arguments.validity(given, shared) & (options.smoothing >= 0))
    y, own_arrays, weights = arguments.zero_unless(valid, (given.y, given.own_arrays, given.weights))
    weights = weights if has_weights else signals.weights
    penalty = L1(weights, jnp.asarray(options.smoothing, weights.dtype))
    inputs, options = varying_like((Inputs(W, A.with_own(own_arrays), y, penalty), options), valid)
    arguments.check_contracts(inputs.W, inputs.A, y)

    (W, A, y, penalty), fixed_options, warm = frozen((inputs, options, signals.warm_start), options)
    finite_W, finite_A, shared_penalty = arguments.made_finite((W, A, penalty.with_weights(None)))
    setup = Setup.of(finite_W, finite_A, shared_penalty, options.is_portable)

    @fold_vmap
    def minimise_batch(shared: Any, batch: Any) -> tuple[Minimum, Array]:
        (setup, options), (y, own_arrays, weights, warm, valid, differentiated) = shared, batch
        minimum = minimise(setup.with_own(own_arrays), options, y, weights, warm, not only_x, differentiated)
        if only_x and options.warn:  # Both x and its derivative depend on `valid`.
            valid = with_warning(valid, "solve", options.max_iter, minimum.solution, valid)
        return minimum, valid

    shared = setup, arguments.made_finite(fixed_options)
    differentiated = jnp.zeros_like(valid) | is_differentiated(inputs)
    minimum, valid = minimise_batch(shared, (y, A.own_arrays(), penalty.weights, warm, valid, differentiated))
    (held_W,) = with_row_sums_held([inputs.W], [minimum.pattern.free], minimum.solution.x, fixed_options)
    inputs = inputs._replace(W=held_W)
    if A.has_mask:  # The data under a factor of zero say nothing about x, but give the derivative in that factor.
        inputs = inputs._replace(y=jnp.where(jnp.isfinite(raw) & each(valid, raw), raw, inputs.y))
    found = minimum.solution._replace(x=differentiable_x(inputs, options, setup, minimum))
    return arguments.unflattened(marked(found, valid), own_W, batch)
