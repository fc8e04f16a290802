"""A multilevel preconditioner for H, a diagonal plus the Laplacian of a graph whose weights span many decades.

Heavy edges tie their ends together, so H has its least curvature along vectors that are constant on clusters of nodes,
and its diagonal misjudges those. Each round of Borůvka's algorithm joins every cluster to the neighbour across its
heaviest edge, which at least halves their number. With P for the indicators of one level's clusters, the
preconditioner is the sum over the levels of P·diag(PᵀHP)⁻¹·Pᵀ, as in additive multigrid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import scrambled

LEVELS = 5  # Fitted on inverse problems.
JUMPS = 5  # Each halves a node's distance from the root of its cluster.


class Graph(NamedTuple):
    first: Array  # The two ends of each edge.
    second: Array
    weights: Array


class Levels(NamedTuple):
    labels: list[Array]  # For each cluster of a level, that of the next which holds it.
    inverses: list[Array]  # Of diag(PᵀHP), from the nodes up.

    def precondition(self, x: Array) -> Array:
        sums = [x]
        for labels, inverse in zip(self.labels, self.inverses[1:], strict=True):
            sums.append(_sums(sums[-1], labels, len(inverse)))
        result = self.inverses[-1] * sums.pop()
        for labels, inverse, own in reversed(list(zip(self.labels, self.inverses, sums, strict=False))):
            result = inverse * own + _at(result, labels)
        return result


def levels_of(graph: Graph, diagonal: Array, smooth: Array, growth: Callable[[Array], Array]) -> Levels:
    """H may also have a dense part with the diagonal `smooth`, which counts `growth(size)` times over in a cluster."""
    first, second, weights = graph
    # Equal weights would join whole lines at once. A little noise makes the clusters round.
    priorities = (weights + 1e-6 * jnp.mean(diagonal + smooth)) * (1 + 1e-3 * scrambled(weights.shape, weights.dtype))
    levels, sizes = Levels([], []), jnp.ones_like(diagonal)
    for level in range(LEVELS + 1):
        if level:
            labels, count = _joined(Graph(first, second, priorities), len(sizes))
            diagonal, smooth, sizes = (_sums(own, labels, count) for own in (diagonal, smooth, sizes))
            first, second = _at(labels, first), _at(labels, second)
            levels.labels.append(labels)
        cut = jnp.where(first != second, weights, 0)
        curvature = diagonal + smooth * growth(sizes) + _sums(cut, first, len(sizes)) + _sums(cut, second, len(sizes))
        levels.inverses.append(jnp.where(sizes > 0, 1 / curvature, 0))
    return levels


def _joined(graph: Graph, nodes: int) -> tuple[Array, int]:
    """One round: each node's cluster, and a bound on their number. A wrong label would only cost iterations."""
    own = jnp.arange(nodes, dtype=jnp.int32)
    ends, others = jnp.concatenate(graph[:2]), jnp.concatenate(graph[1::-1])
    weights = jnp.tile(jnp.where(graph.first != graph.second, graph.weights, -1), 2)
    heaviest = jnp.zeros_like(weights, shape=nodes).at[ends].max(weights)
    parents = jnp.full_like(ends, -1, shape=nodes).at[ends].max(jnp.where(weights == _at(heaviest, ends), others, -1))
    has_edges, parents = parents >= 0, jnp.where(parents < 0, own, parents)
    parents = jnp.where((_at(parents, parents) == own) & (own < parents), own, parents)  # Two chose each other.
    roots = lax.fori_loop(0, JUMPS, lambda _, up: _at(up, up), parents)
    # Nodes without edges are spare, or whole components that have had their level. They share the last label.
    numbers, count = jnp.cumsum((roots == own) & has_edges, dtype=jnp.int32) - 1, nodes // 2 + 1
    return jnp.where(has_edges, jnp.clip(_at(numbers, roots), 0, count - 1), count - 1), count


def _sums(values: Array, labels: Array, count: int) -> Array:
    zeros = jnp.zeros_like(values, shape=count)
    return zeros.at[labels].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _at(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
