"""Users' clean and noisy pairs: check them, measure their noise, and validate on them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.learning.extras import Extras
from jax_blorc.learning.step import Loss, losses_of
from jax_blorc.numerics.arrays import as_array, as_complex, parameters_of, working_dtype
from jax_blorc.numerics.batch import everywhere, signal_axes
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_forward_model
from jax_blorc.reweighting.scheme import Scheme, as_scheme
from jax_blorc.signals import psnr
from jax_blorc.solver.inputs import arguments, terms
from jax_blorc.solver.options import Options


def checked_pairs(role: str, scheme: Scheme, clean: Any, noisy: Any, A: ForwardModel) -> tuple[Array, Array]:
    clean = as_array(f"{role}clean", clean, complex_allowed=True)
    noisy = as_array(f"{role}noisy", noisy, complex_allowed=True)
    batch, W = arguments.fit_together(scheme.penalty, A, noisy)
    if len(batch) != 1 or clean.shape != batch + W.shape or not len(clean):
        raise ValueError(
            f"{role}clean has shape {clean.shape} and {role}noisy has shape {noisy.shape}. "
            f"They must hold the same number of signals, at least one, each clean one of shape {W.shape}."
        )
    noisy = A.with_own(arguments.own_arrays_for(A, noisy)).measured(noisy)
    for name, values in (("clean", clean), ("noisy", noisy)):
        bad = int(jnp.sum(~everywhere(jnp.isfinite(values))))
        if bad:
            raise ValueError(f"{bad} of the {len(values)} {role}{name} signals hold NaN or inf. Remove those pairs.")
    dtype = working_dtype(noisy)
    if arguments.has_complex_signal(A, noisy, W.shape):
        return as_complex(clean, dtype), as_complex(noisy, dtype)
    if jnp.iscomplexobj(clean):
        raise TypeError(
            f"{role}clean is complex, but x is real for this {role}noisy and A. Make both complex, or neither."
        )
    return clean.astype(dtype), noisy if jnp.iscomplexobj(noisy) else noisy.astype(dtype)


def noise_level(scheme: Scheme, clean: Array, noisy: Array, A: ForwardModel) -> float:
    """The scale that W should have: the noise as it reaches the signal, or failing that W's own."""
    noise = A.adjoint(noisy - A.apply(clean))
    largest = float(jnp.max(jnp.abs(noise)))
    if largest > 1e-5 * float(jnp.max(jnp.abs(clean - jnp.mean(clean)))):
        return largest * float(jnp.sqrt(jnp.mean(jnp.abs(noise / largest) ** 2)))
    sizes = [float(jnp.max(jnp.abs(leaf), initial=0)) for leaf in jax.tree.leaves(parameters_of(scheme.W))]
    return max(sizes, default=0) or 1.0


def validator(
    scheme: Scheme, validation: tuple[Any, ...], A: ForwardModel, extras: Extras, options: Options, loss: Loss | None
) -> Callable[[Any], Array]:
    """For a W, the mean PSNR, and with a `loss`, minus its mean."""
    if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
        raise ValueError("validation must be a tuple (clean, noisy), or (clean, noisy, A) to give it its own A.")
    if len(validation) == 3:
        A = as_forward_model(validation[2])
    clean, noisy = checked_pairs("validation ", scheme, validation[0], validation[1], A)
    terms.check_datafit(extras.datafit, noisy, A)
    peak = float(jnp.max(jnp.abs(clean)) if jnp.iscomplexobj(clean) else jnp.ptp(clean)) or 1.0

    @jax.jit
    def scores(W: Any, clean: Array, noisy: Array, A: Any, extras: Extras) -> Array:
        x = as_scheme(W).solve(noisy, A=A, options=options, **extras._asdict()).x
        decibels = jnp.mean(psnr(x, clean, peak=peak, axis=signal_axes(clean)))
        return decibels if loss is None else jnp.stack([decibels, -jnp.mean(losses_of(loss, x, clean))])

    return lambda W: scores(W, clean, noisy, A, extras)
