"""A solve on one device: from the checked arguments to a `Solution` that has its derivative."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, ratio
from jax_blorc.numerics.hints import stored
from jax_blorc.numerics.loops import varying_like
from jax_blorc.operators.parts import split
from jax_blorc.solver.batching import fold_vmap
from jax_blorc.solver.carry import Carry, unpacked
from jax_blorc.solver.derivative import Inputs, Inverse, differentiable_x, frozen
from jax_blorc.solver.inputs import arguments, validity
from jax_blorc.solver.inputs.arguments import Signals
from jax_blorc.solver.inputs.padding import at_good_lengths, padded
from jax_blorc.solver.minimise import Minimum, minimise
from jax_blorc.solver.objective import Data, Objective, Operators
from jax_blorc.solver.options import Options, Solution, WarmStart, status_of
from jax_blorc.solver.precision import is_differentiated
from jax_blorc.solver.reporting import marked, with_warning
from jax_blorc.solver.row_sums import with_row_sums_held
from jax_blorc.solver.training import for_training


def solve_locally(
    batch_axes: int, only_x: bool, has_weights: bool, shared: tuple[Operators, Options], signals: Signals
) -> Solution:
    """Its `dual` and `sign` are tuples, with those of each part of the penalty.

    An invalid signal is replaced by zero, so that it neither stalls nor spoils the others.
    """
    (given, options), batch = shared, signals.y.shape[:batch_axes]
    signals = arguments.flattened(signals, given.parts, batch)
    operators, options, signals, data = as_solved(given, options, signals)
    valid = stored(validity.of_signals(operators, options, data, has_weights))
    kept = validity.zero_unless(valid, data if has_weights else data._replace(weights=()))
    inputs, options = varying_like(
        (Inputs(operators, kept if has_weights else kept._replace(weights=data.weights)), options), valid
    )
    arguments.check_contracts(inputs.operators, inputs.data.own_arrays, signals.y)

    fixed, fixed_options, start = frozen((inputs, options, signals.warm_start), options)
    fixed = fixed._replace(operators=validity.made_finite(fixed.operators))
    objective = Objective.of(*fixed)
    warm, warm_backward = _starts(start, objective)

    @fold_vmap
    def minimise_batch(shared: Any, batch: Any) -> tuple[Minimum, Array]:
        (operators, options), (data, warm, differentiated, valid) = shared, batch
        minimum = minimise(operators, options, data, warm, differentiated, diagnose=not only_x)
        if only_x and options.warn:  # Both x and its derivative depend on `valid`.
            valid = with_warning(valid, "solve", options.max_iter, minimum, valid)
        return minimum, valid

    differentiated = jnp.zeros_like(valid) | is_differentiated(inputs)
    minimum, valid = minimise_batch(
        (fixed.operators, validity.made_finite(fixed_options)), (fixed.data, warm, differentiated, valid)
    )

    at = minimum.linearisation
    blocks, faces = objective.blocks[objective.penalties], at.faces[objective.penalties]
    signs: Any = minimum.signs[objective.penalties]
    maps = [part.K for part in inputs.operators.parts]
    if data.tuning is None:
        maps = with_row_sums_held(maps, [face.active for face in faces], minimum.x, fixed_options)
    parts = tuple(dataclasses.replace(part, K=K) for part, K in zip(inputs.operators.parts, maps, strict=True))
    live = Inputs(inputs.operators._replace(parts=parts), inputs.data)
    if operators.A.has_mask and data.datafit is None:
        # The data under a factor of zero say nothing about x, but give the derivative in that factor.
        y = jnp.where(jnp.isfinite(signals.y) & each(valid, signals.y), signals.y, live.data.y)
        live = live._replace(data=live.data._replace(y=y))
    inverse = Inverse(fixed, fixed_options, at._replace(is_trusted=at.is_trusted | ~valid), warm_backward)
    carry = varying_like(signals.warm_start, valid) if isinstance(start, Carry) else None
    x = differentiable_x(live, options, inverse, minimum.x, carry)

    duals: Any = tuple(block.scaled(block.term.exact_dual(face)) for block, face in zip(blocks, faces, strict=True))
    found = Solution(
        x, duals, signs, minimum.iterations, minimum.converged, status_of(minimum.converged), minimum.error
    )
    return arguments.unflattened(marked(found, valid), given, batch)


def as_solved(given: Operators, options: Options, signals: Signals) -> tuple[Operators, Options, Signals, Data]:
    """For a flat batch: with the settings of training, and at the size at which it is solved."""
    tuning, options = for_training(given, _measured(given, signals.data), options)
    operators = at_good_lengths(given, signals.data, options)
    signals = signals if operators is given else padded(signals, operators.shape)
    return operators, options, signals, _measured(operators, signals.data)._replace(tuning=tuning)


def _starts(start: Carry | WarmStart | None, objective: Objective) -> tuple[WarmStart | None, WarmStart | None]:
    """For the solve and for its derivative's, with a dual or None for each block."""
    if isinstance(start, Carry):
        return unpacked(start.forward, objective), unpacked(start.backward, objective)
    if start is None:
        return None, None
    duals: Any = [None] * len(objective.blocks)
    duals[objective.penalties] = (
        dual if block.factors is None else ratio(dual, block.factors)
        for block, dual in zip(objective.blocks[objective.penalties], start.dual, strict=True)
    )
    return start._replace(dual=duals), None


def _measured(operators: Operators, data: Data) -> Data:
    """With zeros where y holds no data. A data term gets the two parts of a complex y along axis 1."""
    measured = operators.A.with_own(data.own_arrays).measured
    y, datafit = (
        measured(data.y),
        data.datafit and dataclasses.replace(data.datafit, weights=measured(data.datafit.weights)),
    )
    if datafit is not None and jnp.iscomplexobj(y):
        y, datafit = split(y, 1), jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], 1), datafit)
    return data._replace(y=y, datafit=datafit)
