"""The paper's algorithm: minibatch descent over a fixed set of clean and noisy pairs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jax_blorc.learning import fingerprint
from jax_blorc.learning.defaults import (
    OptionsSchedule,
    default_optimizer,
    default_options,
    in_dct_basis,
    keeping_mean,
    without_mean,
)
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.loop import FitResult, Source, check_count, exact, run_epochs
from jax_blorc.learning.reweighted import Learnable, Reweighted, as_learnable, penalty_of, solve_any
from jax_blorc.learning.signals import psnr
from jax_blorc.learning.step import StepInfo, TrainState
from jax_blorc.operators.batch import everywhere, signal_axes
from jax_blorc.operators.measurements import Fourier, Mask, Measurement
from jax_blorc.solver import arguments
from jax_blorc.solver.options import Options, Solution

LARGEST_WARM_STARTS = 2**28  # Numbers. Past this, every solve starts cold.


def fit(
    W: ArrayLike | Learnable,
    clean: ArrayLike,
    noisy: ArrayLike,
    *,
    key: Array,
    optimizer: optax.GradientTransformation | None = None,
    epochs: int = 300,
    batch_size: int = 100,
    A: Any = None,
    validation: tuple[Any, ...] | None = None,
    mesh: Mesh | None = None,
    options: OptionsSchedule | None = None,
    zero_mean: bool = True,
    border: int = 0,
    callback: Callable[[FitResult], Any] | None = None,
    resume: FitResult | None = None,
) -> FitResult:
    """Learn the W whose reconstructions from `noisy` come closest to `clean`.

    Args:
        W: The starting point: a matrix, a `Convolution` or a `Reweighted`.
        clean, noisy: Pairs along the first axis. With `A`, `noisy` holds the measurements.
        key: Decides the shuffling. The same key gives the same result.
        optimizer: Any optax optimizer. The default is Adam with cosine decay, scaled to the noise level.
        epochs, batch_size: The last batch of an epoch may be short.
        A: A forward model, as for `solve`. A `Mask` may hold one mask for each pair.
        validation: (clean, noisy) or (clean, noisy, A), for the PSNR in the history. Its peak is the range
            of that clean data.
        mesh: Shares each batch among the devices of a mesh.
        options: Solver settings, or a function from the fraction of training done to them. The default
            uses smoothing, and for filters a fixed budget of iterations.
        zero_mean: Whether filters are kept at zero mean. A matrix is never constrained.
        border: How many samples at each edge the loss leaves out. For crops of larger signals, whose
            edges lie under few filter positions, use the filters' width less one.
        callback: Called with the `FitResult` so far after each epoch.
        resume: A `FitResult` of an unfinished run with the same arguments.
    """
    check_count("epochs", epochs)
    check_count("batch_size", batch_size)
    W, A, devices = as_learnable(W), arguments.as_measurement(A), Devices.of(mesh)
    clean, noisy = _checked_pairs("", W, clean, noisy, A)
    if not (isinstance(border, int) and 0 <= 2 * border < min(clean.shape[1:])):
        raise ValueError(f"border is {border!r}, but must be an integer ≥ 0 that leaves some of {clean.shape[1:]}.")
    source = _shuffled_pairs(W, clean, noisy, A, min(batch_size, len(clean)), border, devices)
    if optimizer is None:
        steps = epochs * len(source.sizes)
        optimizer = in_dct_basis(default_optimizer(W, _noise_level(W, clean, noisy, A), steps))
    if zero_mean:
        W, optimizer = without_mean(W), keeping_mean(optimizer)
    options = default_options(W, A) if options is None else options
    validate = None if validation is None else _validator(W, validation, A, exact(options))
    return run_epochs(
        W, source, devices, key=key, optimizer=optimizer, epochs=epochs, options=options,
        validate=validate, callback=callback, resume=resume,
    )  # fmt: skip


def _checked_pairs(role: str, W: Learnable, clean: Any, noisy: Any, A: Measurement | None) -> tuple[Array, Array]:
    clean = arguments.as_array(f"{role}clean", clean)
    noisy = arguments.as_array(f"{role}noisy", noisy, complex_allowed=isinstance(A, Fourier))
    batch, shape = arguments.split_shape(penalty_of(W), A, noisy)
    if len(batch) != 1 or clean.shape != batch + shape or not len(clean):
        raise ValueError(
            f"{role}clean has shape {clean.shape} and {role}noisy has shape {noisy.shape}. "
            f"They must hold the same number of signals, at least one, each clean one of shape {shape}."
        )
    if isinstance(A, Mask | Fourier):
        (pattern,) = vars(A).values()
        noisy = jnp.where(arguments.broadcast("The mask", pattern, noisy.shape, f"{role}noisy's shape"), noisy, 0)
    for name, values in (("clean", clean), ("noisy", noisy)):
        bad = int(jnp.sum(~everywhere(jnp.isfinite(values))))
        if bad:
            raise ValueError(f"{bad} of the {len(values)} {role}{name} signals hold NaN or inf. Remove those pairs.")
    dtype = jnp.float64 if arguments.result_dtype(noisy) == jnp.float64 else jnp.float32
    return clean.astype(dtype), noisy if jnp.iscomplexobj(noisy) else noisy.astype(dtype)


def _noise_level(W: Learnable, clean: Array, noisy: Array, A: Measurement | None) -> float:
    """The scale that W should have: the noise as it reaches the signal, or failing that W's own."""
    noise = noisy - clean if A is None else A.adjoint(noisy - A.apply(clean))
    largest = float(jnp.max(jnp.abs(noise)))
    if largest > 1e-5 * float(jnp.max(jnp.abs(clean - jnp.mean(clean)))):
        return largest * float(jnp.sqrt(jnp.mean((noise / largest) ** 2)))
    return float(jnp.max(jnp.abs(jax.tree.leaves(penalty_of(W))[0]))) or 1.0


def _shuffled_pairs(
    W: Learnable, clean: Array, noisy: Array, A: Measurement | None, batch_size: int, border: int, devices: Devices
) -> Source:
    count, steps = len(clean), -(-len(clean) // batch_size)
    absent = devices.round_up(count)  # The index that pads a batch.
    masks = None
    if isinstance(A, Mask) and A.observed.ndim == noisy.ndim:
        masks = jnp.broadcast_to(A.observed, noisy.shape)
    rows = arguments.bind(penalty_of(W), clean.shape[1:]).valid_rows
    warm = None
    if not isinstance(W, Reweighted) and count * math.prod(rows) <= LARGEST_WARM_STARTS:
        # NaN stands for a pair not yet visited, which the solver starts cold.
        warm = np.full(clean.shape, np.nan, clean.dtype), np.zeros((count, *rows), clean.dtype)

    def plan(key: Array) -> Array:
        order = jnp.pad(jax.random.permutation(key, count), (0, steps * batch_size - count), constant_values=absent)
        spare = devices.round_up(batch_size) - batch_size
        return jnp.pad(order.reshape(steps, batch_size), ((0, 0), (0, spare)), constant_values=absent)

    def visit(
        step: Callable[..., Any], state: TrainState, indices: Array, A: Any, data: Any, warm: Any
    ) -> tuple[TrainState, StepInfo, Any]:
        (clean, noisy, masks), start = devices.fetch((data, warm), indices)
        state, info = step(
            state,
            clean,
            noisy,
            A=A if masks is None else Mask(masks),
            warm_start=None if start is None else Solution(*start, *[None] * 5),  # type: ignore[arg-type]
            include=devices.share(indices) < count,
            border=border,
        )
        found = None if warm is None else (info.solution.x, info.solution.dual)
        return state, info, devices.store(warm, indices, found)

    sizes = np.minimum(batch_size, count - batch_size * np.arange(steps))
    settings = {"data": fingerprint.of_arrays((clean, noisy, A)), "batch size": batch_size, "border": border}
    data = devices.split((clean, noisy, masks))
    return Source(plan, visit, sizes, A if masks is None else None, data, devices.split(warm), settings)


def _validator(
    W: Learnable, validation: tuple[Any, ...], A: Measurement | None, options: Options
) -> Callable[[Learnable], Array]:
    if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
        raise ValueError("validation must be a tuple (clean, noisy), or (clean, noisy, A) to give it its own A.")
    if len(validation) == 3:
        A = arguments.as_measurement(validation[2])
    clean, noisy = _checked_pairs("validation ", W, validation[0], validation[1], A)
    peak = float(jnp.ptp(clean)) or 1.0

    @jax.jit
    def mean_psnr(W: Learnable, clean: Array, noisy: Array, A: Any) -> Array:
        return jnp.mean(psnr(solve_any(W, noisy, A, None, options).x, clean, peak=peak, axis=signal_axes(clean)))

    return lambda W: mean_psnr(W, clean, noisy, A)
