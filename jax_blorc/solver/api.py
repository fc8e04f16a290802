"""`solve`, `denoise`, `reconstruct` and `which_method`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.datafits import Datafit
from jax_blorc.numerics.arrays import Shape, cast_floats, map_parameters, result_dtype, working_dtype
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.derived import Tied
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.penalties.l1 import L1
from jax_blorc.solver.batching import per_device
from jax_blorc.solver.choice import choose_method, composite_method_name
from jax_blorc.solver.composite.problem import Operators
from jax_blorc.solver.inputs import arguments, terms
from jax_blorc.solver.inputs.arguments import Signals
from jax_blorc.solver.inputs.channels import Channels
from jax_blorc.solver.inputs.complex_signals import on_both_parts, solve_apart, solve_together
from jax_blorc.solver.inputs.padding import at_good_lengths
from jax_blorc.solver.inputs.ties import for_distinct_times
from jax_blorc.solver.local.composite import solve_composite
from jax_blorc.solver.local.plain import solve_plain
from jax_blorc.solver.options import Options, Solution, WarmStart
from jax_blorc.solver.problem import Setup

DEFAULTS = Options()


def solve(
    W: Any,
    y: ArrayLike,
    *,
    A: Any = None,
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    datafit: Datafit | None = None,
    channel_axis: int | None = None,
    warm_start: Solution | WarmStart | None = None,
    options: Options = DEFAULTS,
) -> Solution:
    """Minimise ½‖Ax − y‖² + Σ weightsᵢ·|(Wx)ᵢ| for each signal, and report how it went.

    Args:
        W: A (k, n) matrix, dense or sparse, a `Convolution`, a `Grouped` or `Stacked` penalty, or a `Regularizer` of
            your own.
        y: One signal, or any leading batch axes. x keeps its float dtype.
        A: None for denoising, an (m, n) matrix, dense or sparse, or a `ForwardModel` such as `Mask` or `Blur`.
        weights: Numbers ≥ 0, broadcast against Wx. An infinite one holds its row at zero.
        bounds: (lower, upper), which x meets exactly. Each is None, or is broadcast against x and may be infinite.
        datafit: One of `datafits`, in place of ½‖Ax − y‖².
        channel_axis: In denoising, an axis of y whose entries are separate signals, such as −1 for NHWC. `weights` are
            then one for each channel, or are broadcast against y. In the fields but `x`, channels are a batch axis.
        warm_start: An earlier `Solution` of the same shapes. The interior-point method has no use for one.
        options: Solver settings.

    x is complex if y or A is, except under `Fourier`. The penalty is then Σ weightsᵢ·(|Re (Wx)ᵢ| + |Im (Wx)ᵢ|).
    Complex `weights` give each part its own. A group holds both parts of its rows.

    `x` is differentiable in W, y, weights, A, the bounds and the data term's arrays. Read `converged`: this function
    warns only of a derivative that did not converge.
    """
    problem, warm = posed(W, y, A, weights, bounds, datafit, options), arguments.as_warm_start(warm_start)
    return _solve_channels(problem, channel_axis, warm, options, only_x=False)


def denoise(
    W: Any,
    y: ArrayLike,
    *,
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    datafit: Datafit | None = None,
    channel_axis: int | None = None,
    options: Options = DEFAULTS,
) -> Array:
    """argmin ½‖x − y‖² + ‖Wx‖₁, with a `ConvergenceWarning` if it is not reached. See `solve`.

    >>> denoise([[1.0, 0.0], [0.0, 1.0]], [3.0, -1.5]).round(3).tolist()
    [2.0, -0.5]
    """
    problem = posed(W, y, None, weights, bounds, datafit, options)
    return _solve_channels(problem, channel_axis, None, options, only_x=True).x


def reconstruct(
    W: Any,
    y: ArrayLike,
    A: Any,
    *,
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    datafit: Datafit | None = None,
    options: Options = DEFAULTS,
) -> Array:
    """argmin ½‖Ax − y‖² + ‖Wx‖₁, with a `ConvergenceWarning` if it is not reached. See `solve`."""
    return _solve(*posed(W, y, A, weights, bounds, datafit, options), None, options, only_x=True).x


def which_method(
    W: Any,
    y: ArrayLike,
    *,
    A: Any = None,
    bounds: tuple[Any, Any] | None = None,
    datafit: Datafit | None = None,
    options: Options = DEFAULTS,
    platform: str | None = None,
) -> str:
    """The name of the method that `solve` uses for these arguments. Nothing is compiled or solved.

    It is "pivoting", "interior point", "ADMM, then Newton", "ADMM, then interior point", "ADMM" or "plain ADMM". With
    bounds, groups, a stack or a data term, it is "interior point, then Newton", "Newton" or "Newton-CG".
    `platform` is "cpu", "gpu" or "tpu", and by default that of JAX's default device.

    >>> which_method([[1.0, -1.0]], [3.0, 1.0], platform="gpu")
    'ADMM, then interior point'
    """
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f'platform must be "cpu", "gpu", "tpu" or None, but is {platform!r}.')
    problem = posed(W, y, A, None, bounds, datafit, options)

    def setup_of(W: Regularizer, y: Array, A: ForwardModel) -> Setup | Operators:
        if tied := W.tied():
            W, A = tied[0], Tied(A, tied[1], tied[0].shape[0])
        W, A, signals, batch, is_complex = arguments.fitted(W, y, A, None, None)
        W = map_parameters(lambda leaf: leaf[(0,) * len(W.batch_shape)], W)
        zero = jnp.zeros((), working_dtype(y))
        if terms.is_composite(W, problem.bounds, problem.datafit):
            return Operators(W.penalty_parts(), A, zero, is_complex)
        if is_complex and A.returns_complex(W.shape, zero.dtype):
            W, A = on_both_parts(W, A)
        own_arrays = arguments.with_one_batch_axis(signals.own_arrays, batch)
        return Setup.of(at_good_lengths(W, A, options), A.with_own(own_arrays), L1(None, zero))

    setup = jax.eval_shape(setup_of, problem.W, problem.y, problem.A)
    if isinstance(setup, Operators):
        return composite_method_name(setup)
    return choose_method(setup, options, on_cpu=(platform or jax.default_backend()) == "cpu").name


class Posed(NamedTuple):
    """A problem as the user gave it, checked."""

    W: Regularizer
    y: Array
    A: ForwardModel
    weights: Any
    bounds: terms.Bounds
    datafit: Datafit | None


def posed(W: Any, y: Any, A: Any, weights: Any, bounds: Any, datafit: Any, options: Options) -> Posed:
    table, (W, y, A), datafit = A, arguments.checked(W, y, A, options), terms.as_datafit(datafit)
    arguments.check_columns_survive(table, y)
    terms.check_datafit(datafit, y, A)
    return Posed(W, y, A, None if weights is None else W.checked_weights(weights), terms.as_bounds(bounds), datafit)


def _solve_channels(
    problem: Posed, axis: int | None, warm: WarmStart | None, options: Options, only_x: bool
) -> Solution:
    if axis is None:
        return _solve(*problem, warm, options, only_x=only_x)
    if not (problem.A.isometric and problem.A.any_size):
        raise ValueError("channel_axis is for denoising. With an A, move the channels to a leading axis of y.")
    channels = Channels.of(axis, problem.y, problem.W)
    y, bounds, datafit = channels.into_batch((problem.y, problem.bounds, problem.datafit))
    weights, warm = channels.for_rows(problem.weights, problem.W), warm and warm._replace(x=channels.into_batch(warm.x))
    solution = _solve(problem.W, y, problem.A, weights, bounds, datafit, warm, options, only_x=only_x)
    return solution._replace(x=channels.back(solution.x))


@functools.partial(jax.jit, static_argnames="only_x")
def _solve(
    W: Regularizer,
    y: Array,
    A: ForwardModel,
    weights: Any,
    bounds: terms.Bounds,
    datafit: Datafit | None,
    warm: WarmStart | None,
    options: Options,
    only_x: bool,
) -> Solution:
    """With `only_x`, the caller sees no status, so a failure is told by a warning."""
    if tied := W.tied():
        W, ties = tied
        bounds, warm = for_distinct_times(ties, W.shape[0], bounds, warm)
        solution = _solve(W, y, Tied(A, ties, W.shape[0]), weights, bounds, datafit, warm, options, only_x=only_x)
        return solution._replace(x=solution.x[..., ties])
    W, A, signals, batch, is_complex = arguments.fitted(W, y, A, weights, warm)
    if any(map(jax.export.is_symbolic_dim, batch)):  # JAX cannot mix symbolic sizes with a passing use of float64.
        options = options.made_portable()
    if terms.is_composite(W, bounds, datafit):
        bounds, datafit = terms.fitted(bounds, datafit, signals.y, batch + W.shape, is_complex)
        signals = signals._replace(bounds=bounds, datafit=datafit)
    solve_fitted = functools.partial(_solve_fitted, A, options, only_x, weights is not None, is_complex)
    if W.batch_shape:
        W = map_parameters(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape[len(W.batch_shape) :]), W)
        solve_each = functools.partial(solve_fitted, ())
        for _ in batch:
            solve_each = jax.vmap(solve_each)
        solution = solve_each(W, signals)
    else:
        solution = solve_fitted(batch, W, signals)
    return cast_floats(solution._replace(sign=W.masked(solution.sign)), result_dtype(y))


def _solve_fitted(
    A: ForwardModel,
    options: Options,
    only_x: bool,
    has_weights: bool,
    is_complex: bool,
    batch: Shape,
    W: Regularizer,
    signals: Signals,
) -> Solution:
    def solve_real(W: Regularizer, A: ForwardModel, signals: Signals, batch_axes: int) -> Solution:
        solve_local = per_device(functools.partial(solve_plain, batch_axes, only_x, has_weights), batch_axes)
        return solve_local((W, A.shared_part(), options), signals)

    if signals.datafit is not None:
        solve_local = per_device(functools.partial(solve_composite, len(batch), only_x, is_complex), len(batch))
        return solve_local((W, A.shared_part(), options), signals)
    if not is_complex:
        return solve_real(W, A, signals, len(batch))
    solve_parts = solve_together if A.returns_complex(W.shape, working_dtype(signals.y)) else solve_apart
    return solve_parts(solve_real, W, A, signals, len(batch))
