"""`solve`, `denoise`, `reconstruct`, `which_method` and `carry_for`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.datafits import Datafit
from jax_blorc.numerics.arrays import Shape, cast_floats, map_parameters, result_dtype, working_dtype
from jax_blorc.numerics.compiling import jit_by_class
from jax_blorc.operators.forward.derived import Tied
from jax_blorc.solver.batching import per_device
from jax_blorc.solver.carry import Carry, size_for
from jax_blorc.solver.choice import choose_plan, method_name
from jax_blorc.solver.inputs import arguments
from jax_blorc.solver.inputs.arguments import Posed, Signals, posed
from jax_blorc.solver.inputs.channels import Channels
from jax_blorc.solver.inputs.complex_signals import as_real_problem, solve_complex
from jax_blorc.solver.inputs.ties import for_distinct_times, untied
from jax_blorc.solver.local import as_solved, solve_locally
from jax_blorc.solver.objective import Data, Objective, Operators
from jax_blorc.solver.options import Options, Solution, WarmStart
from jax_blorc.solver.outline import Outline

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
    warm_start: Solution | WarmStart | Carry | None = None,
    options: Options = DEFAULTS,
) -> Solution:
    """Minimise ½‖Ax − y‖² + Σ weightsᵢ·|(Wx)ᵢ| for each signal, and report how it went.

    Args:
        W: A (k, n) matrix, dense or sparse, a `Convolution`, a `Regularizer` of your own, or a `Grouped`, `Term` or
            `Stacked` penalty.
        y: One signal, or any leading batch axes. x keeps its float dtype.
        A: None for denoising, an (m, n) matrix, dense or sparse, or a `ForwardModel` such as `Mask` or `Blur`.
        weights: Numbers ≥ 0, broadcast against Wx. An infinite one holds its row at zero.
        bounds: (lower, upper), which x meets exactly. Each is None, or is broadcast against x and may be infinite.
        datafit: One of `datafits`, in place of ½‖Ax − y‖².
        channel_axis: In denoising, an axis of y whose entries are separate signals, such as −1 for NHWC. `weights` are
            then one for each channel, or are broadcast against y. In the fields but `x`, channels are a batch axis.
        warm_start: An earlier `Solution` of the same shapes, or a `Carry` from `carry_for`, which serves the derivative
            too. The interior-point method has no use for either.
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
    return _solve(posed(W, y, A, weights, bounds, datafit, options), None, options, only_x=True).x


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

    It is "pivoting" or "plain ADMM", or names the methods in their order, as in "ADMM, then Newton". Those are "ADMM",
    "interior point", "Newton" and "Newton-CG".
    `platform` is "cpu", "gpu" or "tpu", and by default that of JAX's default device.

    >>> which_method([[1.0, -1.0]], [3.0, 1.0], platform="gpu")
    'ADMM, then interior point'
    """
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f'platform must be "cpu", "gpu", "tpu" or None, but is {platform!r}.')
    on_cpu = (platform or jax.default_backend()) == "cpu"

    def name_of(operators: Operators, options: Options, data: Data, batch: Shape) -> str:
        return method_name(choose_plan(Outline.of(operators, data, options), options, on_cpu))

    return _without_solving(name_of, posed(W, y, A, None, bounds, datafit, options), options)


def carry_for(
    W: Any,
    y: ArrayLike,
    *,
    A: Any = None,
    bounds: tuple[Any, Any] | None = None,
    datafit: Datafit | None = None,
    channel_axis: int | None = None,
    options: Options = DEFAULTS,
) -> Carry:
    """The first `warm_start` of a loop that calls `solve` with these arguments, for the same signals at each step.

    It starts cold. The gradient of a loss with respect to it is the `Carry` for the next step, which holds the
    solution and that of the derivative's system. Nothing is compiled or solved here.
    """
    problem = posed(W, y, A, None, bounds, datafit, options)
    problem = problem if channel_axis is None else _by_channel(problem, channel_axis)[0]

    def shape_of(operators: Operators, options: Options, data: Data, batch: Shape) -> Shape:
        halves = len(data.y) // max(math.prod(batch), 1)  # The parts of a complex signal may be solved apart.
        return (*batch, max(halves, 1) * size_for(Objective.of(operators, data)))

    shape = _without_solving(shape_of, problem, options)
    return Carry(*(jnp.zeros(shape, working_dtype(problem.y)) for _ in Carry._fields))


def _without_solving(describe: Callable[..., Any], problem: Posed, options: Options) -> Any:
    """What `describe` makes of the sizes and the structure of a problem, as one device gets it."""
    found = []

    def trace(problem: Posed) -> None:
        problem, _, _ = _with_distinct_times(problem, None)
        _, operators, signals, batch, is_complex = arguments.fitted(problem, None, options)
        first, axes = (0,) * len(arguments.batch_shape_of(problem.W)), len(batch)
        operators = operators._replace(parts=map_parameters(lambda leaf: leaf[first], operators.parts))
        if is_complex:
            operators, signals, axes = as_real_problem(operators, signals, axes)
        signals = arguments.flattened(signals, operators.parts, signals.y.shape[:axes])
        operators, chosen, _, data = as_solved(operators, options, signals)
        found.append(describe(operators, chosen, data, batch))

    jax.eval_shape(trace, problem)
    return found[0]


def _solve_channels(problem: Posed, axis: int | None, warm: Any, options: Options, only_x: bool) -> Solution:
    if axis is None:
        return _solve(problem, warm, options, only_x=only_x)
    problem, channels = _by_channel(problem, axis)
    warm = warm._replace(x=channels.into_batch(warm.x)) if isinstance(warm, WarmStart) else warm
    solution = _solve(problem, warm, options, only_x=only_x)
    return solution._replace(x=channels.back(solution.x))


def _by_channel(problem: Posed, axis: int) -> tuple[Posed, Channels]:
    if not (problem.A.isometric and problem.A.any_size):
        raise ValueError("channel_axis is for denoising. With an A, move the channels to a leading axis of y.")
    channels = Channels.of(axis, problem.y, problem.W)
    y, bounds, datafit = channels.into_batch((problem.y, problem.bounds, problem.datafit))
    return Posed(problem.W, y, problem.A, channels.for_rows(problem.weights, problem.W), bounds, datafit), channels


def _with_distinct_times(problem: Posed, warm: Any) -> tuple[Posed, Any, Array | None]:
    """With one unknown for each time of a trend, and the index of each sample's unknown."""
    if (distinct := untied(problem.W)) is None:
        return problem, warm, None
    W, ties = distinct
    bounds, warm = for_distinct_times(ties, W.shape[0], problem.bounds, warm)
    return problem._replace(W=W, A=Tied(problem.A, ties, W.shape[0]), bounds=bounds), warm, ties


@jit_by_class("only_x")
def _solve(problem: Posed, warm: WarmStart | Carry | None, options: Options, only_x: bool) -> Solution:
    """With `only_x`, the caller sees no status, so a failure is told by a warning."""
    problem, warm, ties = _with_distinct_times(problem, warm)
    parts, operators, signals, batch, is_complex = arguments.fitted(problem, warm, options)
    if any(map(jax.export.is_symbolic_dim, batch)):  # JAX cannot mix symbolic sizes with a passing use of float64.
        options = options.made_portable()

    def solve_real(operators: Operators, signals: Signals, batch_axes: int) -> Solution:
        solve = functools.partial(solve_locally, batch_axes, only_x, problem.weights is not None)
        return per_device(solve, batch_axes)((operators._replace(A=operators.A.shared_part()), options), signals)

    def solve_batch(batch_axes: int, each_part: Any, signals: Signals) -> Solution:
        arguments = operators._replace(parts=each_part), signals, batch_axes
        return solve_complex(solve_real, *arguments) if is_complex else solve_real(*arguments)

    if times := arguments.batch_shape_of(problem.W):
        solve_each = functools.partial(solve_batch, 0)
        for _ in batch:
            solve_each = jax.vmap(solve_each)
        found = solve_each(
            map_parameters(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape[len(times) :]), parts.each), signals
        )
    else:
        found = solve_batch(len(batch), parts.each, signals)
    x = found.x if ties is None else found.x[..., ties]
    return cast_floats(
        found._replace(x=x, dual=parts.join(found.dual), sign=parts.join(found.sign)), result_dtype(problem.y)
    )
