"""`solve`, `denoise` and `reconstruct`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.numerics.arrays import as_array, as_complex, cast_floats, opaque, result_dtype, working_dtype
from jax_blorc.numerics.batch import anywhere, each, everywhere, varying_like, zero_padded
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_forward_model, as_regularizer
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.solver import arguments
from jax_blorc.solver.arguments import Signals
from jax_blorc.solver.batching import fold_vmap, per_device
from jax_blorc.solver.complex_signals import solve_apart, solve_together
from jax_blorc.solver.derivative import Inputs, differentiable_x, frozen
from jax_blorc.solver.minimise import Minimum, minimise
from jax_blorc.solver.options import Options, Solution, Status, WarmStart
from jax_blorc.solver.reporting import with_warning
from jax_blorc.solver.setup import Setup

DEFAULTS = Options()


def solve(
    W: Any,
    y: ArrayLike,
    *,
    A: Any = None,
    weights: ArrayLike | None = None,
    warm_start: Solution | WarmStart | None = None,
    options: Options = DEFAULTS,
) -> Solution:
    """Minimise ½‖Ax − y‖² + Σ weightsᵢ·|(Wx)ᵢ| for each signal, and report how it went.

    Args:
        W: A (k, n) matrix, dense or sparse, a `Convolution`, or a `Regularizer` of your own.
        y: One signal, or any leading batch axes. x keeps its float dtype.
        A: None for denoising, an (m, n) matrix, dense or sparse, or a `ForwardModel` such as `Mask` or `Blur`.
        weights: Numbers ≥ 0, broadcast against Wx.
        warm_start: An earlier `Solution` of the same shapes. The method for series on a CPU has no use for one.
        options: Solver settings.

    x is complex if y or A is, except under `Fourier`. The penalty is then Σ weightsᵢ·(|Re (Wx)ᵢ| + |Im (Wx)ᵢ|).
    Complex `weights` give each part its own.

    `x` is differentiable in W, y, weights and A. Read `converged`: this function warns only of a
    derivative that did not converge.
    """
    return _checked_solve(W, y, A, weights, warm_start, options, warn=False)


def denoise(W: Any, y: ArrayLike, *, weights: ArrayLike | None = None, options: Options = DEFAULTS) -> Array:
    """argmin ½‖x − y‖² + ‖Wx‖₁, with a `ConvergenceWarning` if it is not reached. See `solve`.

    >>> denoise([[1.0, 0.0], [0.0, 1.0]], [3.0, -1.5]).round(3).tolist()
    [2.0, -0.5]
    """
    return _checked_solve(W, y, None, weights, None, options, warn=True).x


def reconstruct(
    W: Any,
    y: ArrayLike,
    A: Any,
    *,
    weights: ArrayLike | None = None,
    options: Options = DEFAULTS,
) -> Array:
    """argmin ½‖Ax − y‖² + ‖Wx‖₁, with a `ConvergenceWarning` if it is not reached. See `solve`."""
    return _checked_solve(W, y, A, weights, None, options, warn=True).x


def _checked_solve(W: Any, y: Any, A: Any, weights: Any, warm: Any, options: Options, *, warn: bool) -> Solution:
    if not isinstance(options, Options):
        raise TypeError(f"options must be an Options, but is {options!r}.")
    W, A, warm = as_regularizer(W), as_forward_model(A), arguments.as_warm_start(warm)
    y = as_array("y", y, complex_allowed=True)
    return _solve(W, y, A, arguments.as_weights(weights), warm, options, warn and options.warn)


@functools.partial(jax.jit, static_argnames="warn")
def _solve(
    W: Regularizer,
    y: Array,
    A: ForwardModel,
    weights: Array | None,
    warm: WarmStart | None,
    options: Options,
    warn: bool,
) -> Solution:
    """Bring the arguments to one dtype and to the full batch shape."""
    result, dtype = result_dtype(y), working_dtype(y)
    y, weights = opaque((y, jnp.ones((), dtype) if weights is None else weights))
    W, A, warm = cast_floats(opaque((W, A, warm)), dtype)
    batch, W = arguments.fit_together(W, A, y)
    is_complex = arguments.has_complex_signal(A, y, W.shape)
    if not is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves((weights, warm)))):
        raise TypeError("x is real here, so weights and warm_start must be real too.")
    y = as_complex(y, dtype) if is_complex or A.complex_data else y.astype(dtype)
    weights = as_complex(weights, dtype) if jnp.iscomplexobj(weights) else weights.astype(dtype)
    shape, rows = batch + W.shape, batch + W.valid_shape
    weights = W.weights_for_rows(weights, batch)
    if warm is not None and (warm.x.shape, warm.dual.shape) != (shape, rows):
        raise ValueError(
            f"warm_start has x of shape {warm.x.shape} and dual of shape {warm.dual.shape}, "
            f"but this problem needs {shape} and {rows}."
        )

    def solve_real(W: Regularizer, A: ForwardModel, signals: Signals, batch_axes: int) -> Solution:
        solve_local = per_device(functools.partial(_solve_local, batch_axes, warn), batch_axes)
        return solve_local((W, A.shared_part(), options), signals)

    problem = W, A, Signals(y, arguments.own_arrays_for(A, y), weights, warm), len(batch)
    if is_complex:
        solve_parts = solve_together if A.returns_complex(W.shape, dtype) else solve_apart
        solution = solve_parts(solve_real, *problem)
    else:
        solution = solve_real(*problem)
    return cast_floats(solution._replace(sign=W.masked(solution.sign)), result)


def _solve_local(batch_axes: int, warn: bool, shared: Any, signals: Signals) -> Solution:
    """Flatten the batch and extend the rows to those that the operator uses inside the solver."""
    W, A, options = shared
    batch = signals.y.shape[:batch_axes]
    signals = jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[batch_axes:]), signals)

    def extended(rows: Array) -> Array:
        return zero_padded(rows, [(0, n - v) for n, v in zip(W.output_shape, W.valid_shape, strict=True)])

    warm = signals.warm_start and signals.warm_start._replace(dual=extended(signals.warm_start.dual))
    signals = signals._replace(weights=extended(signals.weights), warm_start=warm)
    solution = _solve_flat(W, A.with_own(signals.own_arrays), signals, options, warn)
    valid = (slice(None), *(slice(size) for size in W.valid_shape))
    solution = solution._replace(dual=solution.dual[valid], sign=solution.sign[valid])
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solution)


def _solve_flat(W: Regularizer, A: ForwardModel, signals: Signals, options: Options, warn: bool) -> Solution:
    """Solve with each invalid signal replaced by zero, so that it can neither stall nor spoil the others."""
    signals = signals._replace(y=A.measured(signals.y))
    valid = _validity(signals, (W, A.shared_part(), options)) & (options.smoothing >= 0)
    y, own_arrays, weights = jax.tree.map(
        lambda leaf: jnp.where(each(valid, leaf), leaf, jnp.zeros((), leaf.dtype)),
        (signals.y, signals.own_arrays, signals.weights),
    )
    W, A, options, zero = varying_like((W, A.with_own(own_arrays), options, jnp.zeros((), weights.dtype)), valid)
    arguments.check_contracts(W, A, y)

    fixed_W, fixed_A, fixed_options = jax.tree.map(jnp.nan_to_num, frozen((W, A, options), options))
    setup = Setup.of(fixed_W, fixed_A, zero)
    fixed_signals = frozen(Signals(y, own_arrays, weights, signals.warm_start), options)
    minimum = fold_vmap(functools.partial(_minimise_batch, warn))((setup, fixed_options), (fixed_signals, valid))
    x = differentiable_x(Inputs(W, A, y, weights, jnp.asarray(options.smoothing, zero.dtype)), options, setup, minimum)
    found = minimum.solution
    return found._replace(
        x=jnp.where(each(valid, x), x, jnp.nan),
        dual=jnp.where(each(valid, weights), found.dual, jnp.nan),
        converged=found.converged & valid,
        status=jnp.where(valid, found.status, jnp.int32(Status.INVALID_INPUT)),
        error=jnp.where(valid, found.error, jnp.inf),
    )


def _validity(signals: Signals, shared: Any) -> Array:
    """For each signal, whether all the numbers of its problem are finite, and its weights not negative."""
    valid = everywhere((signals.weights >= 0) & (signals.weights < jnp.inf))
    for leaf in _inexact_leaves((signals.y, signals.own_arrays)):
        valid &= everywhere(jnp.isfinite(leaf))
    for leaf in _inexact_leaves(shared):
        valid &= ~anywhere(~jnp.isfinite(leaf))
    return valid


def _inexact_leaves(tree: Any) -> list[Array]:
    """A mask is always finite, which XLA would take many seconds to work out for a large one."""
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]


def _minimise_batch(warn: bool, shared: Any, batch: Any) -> Minimum:
    (setup, options), (signals, valid) = shared, batch
    minimum = minimise(setup.with_own(signals.own_arrays), signals.y, signals.weights, signals.warm_start, options)
    return with_warning(minimum, "solve", options.max_iter, minimum.solution, valid) if warn else minimum
