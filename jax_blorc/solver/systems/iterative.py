"""Newton's system for large problems, by conjugate gradients.

Preconditioned by the diagonal, their steps grow with √Θ. Where the rows are differences of samples, KᵀΘK is the
Laplacian of a graph, and `numerics/clusters.py` removes that growth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import map_parameters
from jax_blorc.numerics.batch import column_norms, each, norm, ratio, summed, total
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.numerics.clusters import Graph, Levels, levels_of
from jax_blorc.penalties.jacobian import Jacobian
from jax_blorc.solver.parts import Block
from jax_blorc.solver.systems.base import NewtonFactors, NewtonSystem

CG_REDUCTION = 0.1  # Of the residual, in one Newton step. Fitted on composite problems.
CG_STEPS = 1000
LARGEST_THETA = {"float64": 1e5, "float32": 1e4}

Others = list[tuple[int, Block, Jacobian]]


class IterativeSystem(NewtonSystem):
    is_direct = False

    @property
    def largest_theta(self) -> float:
        return LARGEST_THETA[self.dtype]

    @property
    def typical_curvature(self) -> Array | float:
        """The mean eigenvalue of AᵀA over the largest."""
        return self.K.A.curvature(self.K.shape, jnp.zeros_like(self.K.gain)).typical

    def factors_of(self, diagonal: Array, others: Others) -> NewtonFactors:
        precondition = self._preconditioner(diagonal, others)

        def multiply(x: Array) -> Array:
            product = diagonal * x + summed(block.adjoint(theta.times(block.apply(x))) for _, block, theta in others)
            return product if self.has_diagonal_Q else product + self.K.apply_Q(x)

        def solve(rhs: Array) -> Array:
            return conjugate_gradients(multiply, precondition, rhs, CG_REDUCTION * norm(rhs), CG_STEPS).x

        return NewtonFactors(solve, diagonal)

    def _preconditioner(self, diagonal: Array, others: Others) -> Callable[[Array], Array]:
        of_data, graphs = jnp.full_like(diagonal, 0.0 if self.has_diagonal_Q else self.typical_curvature), []
        for index, block, theta in others:
            if index == 0 and not self.K.is_least_squares:
                of_data = self._diagonal_of_data_term(block, theta)
            elif (ends := block.K.ends()) is not None:
                weights = block.scaled(block.scaled(theta.estimated_diagonal())) * block.K.squared_row_norms() / 2
                graphs.append(Graph(ends[0].ravel(), ends[1].ravel(), lax.collapse(weights, 1)))
            else:
                diagonal += self._diagonal_of(block, theta, diagonal)
        if not graphs:
            inverse = 1 / (diagonal + of_data)
            return lambda x: inverse * x

        def growth(size: Array) -> Array:
            """A blur or a projection sees more of a wide cluster than of one sample."""
            return jnp.minimum(jnp.sqrt(size), 1 / self.typical_curvature)

        graph = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *graphs)
        for_each = jax.vmap(levels_of, (Graph(None, None, 0), 0, 0, None))  # type: ignore[arg-type]
        levels = for_each(graph, lax.collapse(diagonal, 1), lax.collapse(of_data, 1), jax.tree_util.Partial(growth))
        return lambda x: jax.vmap(Levels.precondition)(levels, lax.collapse(x, 1)).reshape(x.shape)

    def _diagonal_of(self, block: Block, theta: Jacobian, like: Array) -> Array:
        """That of KᵀΘK, or its mean if the entries of K are not known."""
        rows = theta.estimated_diagonal()
        if block.K.summands is None or getattr(block.K, "takes_pairs", False):
            return each(total(rows) / self.K.unknowns, like)
        return jnp.maximum(map_parameters(jnp.square, block.K).adjoint(block.scaled(block.scaled(rows))), 0)

    def _diagonal_of_data_term(self, block: Block, theta: Jacobian) -> Array:
        """That of AᵀΘA, from the same random probes with Θ and without, so that it is exact for a constant Θ."""
        rows = theta.estimated_diagonal()
        weighted, plain = (column_norms(block.adjoint, own) for own in (jnp.sqrt(rows), jnp.ones_like(rows)))
        if self.K.A.mixes_units:
            return weighted**2
        return self.typical_curvature * ratio(weighted, plain) ** 2
