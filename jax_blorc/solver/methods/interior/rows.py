"""Each row's interval in a unit c of its own, and a first point near the central path."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, ratio, totals
from jax_blorc.numerics.hints import stored, together
from jax_blorc.penalties.base import Barrier, Scale
from jax_blorc.solver.methods.interior.point import Point

FIRST_MU = 0.1  # Fitted on series problems.


@dataclasses.dataclass(frozen=True)
class Rows:
    """u = c·t, with t between −`below` and `above`. An infinite edge is replaced by one that no dual reaches."""

    c: Array
    below: Scale
    above: Scale
    is_far: tuple[Array, Array] | None  # Whether the edge below, and that above, stand for infinite ones.
    has_barrier: Array
    smoothing: Scale
    counts: Array | None  # Over c.
    is_smooth: Array | None
    edges: Array  # For each signal, how many products of a slack and a z are to vanish,
    typical: Array  # and the geometric mean of their c.
    share: Array  # Each row's μ over the typical one. The gap c·μ is then even, so weak rows do not settle too early.

    @classmethod
    def of(cls, barrier: Barrier, reach: Array, widest: float, like: Array) -> "Rows":
        """`reach` is the likely size of the correction, and `like` a batch of rows."""
        reach, is_far = each(reach, like), None
        c = above = jnp.minimum(barrier.upper, widest * reach)
        if barrier.lower is None:
            c, has_barrier = together((c, c > 0))
            widths: tuple[Scale, Scale] = 1.0, 1.0
        else:
            below = jnp.minimum(-barrier.lower, widest * reach)
            has_barrier, is_far = below + above > 0, (below >= widest * reach, above >= widest * reach)
            nearest = jnp.minimum(*(jnp.where(width > 0, width, jnp.inf) for width in (below, above)))
            c = jnp.where(has_barrier, jnp.where(nearest < widest * reach, nearest, reach), 0)
            widths = jnp.where(has_barrier, ratio(below, c), 1), jnp.where(has_barrier, ratio(above, c), 1)
        logarithms, count = totals(jnp.log(jnp.where(has_barrier, c, 1)), has_barrier.astype(c.dtype))
        count = jnp.maximum(count, 1)
        edges, typical = together((2 * count, jnp.exp(logarithms / count)))
        share = stored(jnp.clip(ratio(each(typical, c), c), 1e-4, 1e4))
        counts = None if barrier.counts is None else ratio(barrier.counts, c)
        c = c if barrier.is_smooth is None else jnp.where(barrier.is_smooth, 1, c)
        return cls(c, *widths, is_far, has_barrier, barrier.smoothing, counts, barrier.is_smooth, edges, typical, share)

    def first_point(self, correction: Array, offset: Array, reach: Array) -> Point:
        """With |u| no larger than the response, so that a strong penalty brings in no large numbers."""
        c, response = self.c, jnp.where(self.has_barrier, offset, 0)
        mu = FIRST_MU * each(reach, c) * self.share
        cushion, rises = 2 * mu + c * (1 + self.smoothing), response > 0
        # t moves this share of the way to the edge that the response pulls it to, and leaves the rest.
        way, rest = together(
            (jnp.abs(response) / (jnp.abs(response) + cushion), cushion / (jnp.abs(response) + cushion))
        )
        if self.is_far is None:
            t, above, below = (
                jnp.where(rises, way, -way),
                jnp.where(rises, rest, 2 - rest),
                jnp.where(rises, 2 - rest, rest),
            )
        else:
            stays = jnp.where(rises, self.is_far[1], self.is_far[0]) | (
                False if self.counts is None else self.counts > 0
            )
            way, rest = jnp.where(stays, 0, way), jnp.where(stays, 1, rest)
            centre = (self.below == 0) * jnp.ones_like(c) - (self.above == 0)  # u = 0, unless that is an edge.
            above, below = self.above - centre, self.below + centre
            move = way * jnp.where(rises, above, -below)
            t, above, below = (
                centre + move,
                jnp.where(rises, rest * above, above - move),
                jnp.where(rises, below + move, rest * below),
            )
        response -= self.smoothing * c * t
        positive, negative = jnp.maximum(response, 0), jnp.maximum(-response, 0)
        if self.is_far is not None:  # The product with a far slack would be far from the path.
            positive, negative = jnp.where(self.is_far[1], 0, positive), jnp.where(self.is_far[0], 0, negative)
        positive += mu / jnp.maximum(above, jnp.minimum(below, 2))
        negative += mu / jnp.maximum(below, jnp.minimum(above, 2))
        positive = positive if self.counts is None else jnp.maximum(positive, self.counts / above)
        left = (
            jnp.zeros_like(t)
            if self.is_far is None
            else jnp.where(self.has_barrier, response - (positive - negative), 0)
        )
        return together(Point(correction, t, above, below, positive, negative, left), unchanged_from=(correction, left))
