"""A term with its linear map: h(Kx − anchor)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import map_parameters
from jax_blorc.numerics.compensated import Pair, exact_product
from jax_blorc.operators.parts import merged, split


class Single(NamedTuple):
    """Stands for a `Pair` in float64, which has digits enough."""

    high: Array

    def plus(self, other: "Single") -> "Single":
        return Single(self.high + other.high)


def precise(value: Array) -> Any:
    """A `Pair` in float32, and otherwise a `Single`."""
    return Single(value) if value.dtype == jnp.float64 else Pair.of(value)


@dataclasses.dataclass(frozen=True)
class LinearMap:
    """K, between real batches. Complex numbers have their two parts along axis 1."""

    operator: Any
    takes_parts: bool = False  # Whether x is complex,
    is_complex: bool = False  # and whether the operator is.
    is_diagonal: bool = False
    is_shared: bool = True  # Whether every signal has the same K.

    def apply(self, x: Array) -> Array:
        if self.is_complex:
            return split(self.operator.apply(merged(x, 1) if self.takes_parts else x), 1)
        return jax.vmap(self.operator.apply, 1, 1)(x) if self.takes_parts else self.operator.apply(x)

    def adjoint(self, u: Array) -> Array:
        if self.is_complex:
            x = self.operator.adjoint(merged(u, 1))
            return split(x, 1) if self.takes_parts else x
        return jax.vmap(self.operator.adjoint, 1, 1)(u) if self.takes_parts else self.operator.adjoint(u)

    def precisely(self, product: Callable[["LinearMap", Array], Array], vector: Any) -> Any:
        """`apply` or `adjoint`, for `precise` numbers."""
        if isinstance(vector, Single):
            return Single(product(self, vector.high))

        def with_operator(operator: Any, vector: Array) -> Array:
            return product(dataclasses.replace(self, operator=operator), vector)

        return exact_product(with_operator, self.operator, vector, None if self.is_complex else self.operator.summands)

    def squared(self) -> "LinearMap | None":
        """With each entry squared, if its entries are known."""
        if self.is_complex or self.operator.summands is None or getattr(self.operator, "takes_pairs", False):
            return None
        return dataclasses.replace(self, operator=map_parameters(jnp.square, self.operator))


@dataclasses.dataclass(frozen=True)
class Block:
    K: LinearMap
    term: Any  # A `Term`, or for the derivative's system its `Linearised` form.
    row_norms: Array  # Roughly, and broadcast against the rows. All are positive, and equal within a group.
    anchor: Array | None = None
    factors: Array | None = None  # On the rows of K, for each signal.

    def apply(self, x: Array) -> Array:
        return self.scaled(self.K.apply(x))

    def adjoint(self, u: Array) -> Array:
        return self.K.adjoint(self.scaled(u))

    def response(self, x: Array) -> Array:
        return self.apply(x) if self.anchor is None else self.apply(x) - self.anchor

    def precise_apply(self, x: Any) -> Any:
        return jax.tree.map(self.scaled, self.K.precisely(LinearMap.apply, x))

    def precise_adjoint(self, u: Array) -> Any:
        return self.K.precisely(LinearMap.adjoint, precise(self.scaled(u)))

    def precise_response(self, x: Any) -> Any:
        return self.precise_apply(x) if self.anchor is None else self.precise_apply(x).plus(precise(-self.anchor))

    def scaled(self, rows: Array) -> Array:
        return rows if self.factors is None else self.factors * rows
