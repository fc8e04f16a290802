"""Conjugate gradients for a batch.

`jax.scipy.sparse.linalg.cg` would treat the batch as one vector, and does not say whether it converged.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_blorc.operators.batch import each, ratio, repeat_while, totals


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    goal: Array,
    steps: Array | int,
) -> tuple[Array, Array, Array]:
    """Solve from zero until each signal's residual is within its `goal`.

    Returns the solution, the norms of the residuals, and the number of steps.
    """

    def measure(residual: Array) -> tuple[Array, Array, Array]:
        preconditioned = precondition(residual)
        return preconditioned, *totals(residual * preconditioned, residual * residual)  # type: ignore[return-value]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, direction, energy, squared = state
        image = multiply(direction)
        length = each(jnp.where(squared > goal**2, ratio(energy, *totals(direction * image)), 0), x)
        x, residual = x + length * direction, residual - length * image
        preconditioned, new_energy, squared = measure(residual)
        momentum = jnp.where(squared > goal**2, ratio(new_energy, energy), 0)
        return count + 1, x, residual, preconditioned + each(momentum, x) * direction, new_energy, squared

    count, x, *_, squared = repeat_while(
        lambda state: (state[0] < steps) & jnp.any(state[-1] > goal**2),
        step,
        (jnp.int32(0), jnp.zeros_like(rhs), rhs, *measure(rhs)),
        rhs,
    )
    return x, jnp.sqrt(squared), count
