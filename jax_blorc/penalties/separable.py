"""Several terms as one function of all their rows. Its proximal map acts on each term's rows apart."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.layout import Layout
from jax_blorc.penalties.base import Barrier, DualStep, Proximable, Scale, Subspace
from jax_blorc.penalties.interval import Interval
from jax_blorc.penalties.jacobian import BlockJacobian


def summed_terms(terms: Sequence[Proximable], layout: Layout) -> Proximable:
    """Intervals side by side are an `Interval` again."""
    if len(terms) == 1:
        return terms[0]
    intervals = [term for term in terms if isinstance(term, Interval)]
    return _joined(intervals, layout) if len(intervals) == len(terms) else Separable(tuple(terms), layout)


def _joined(intervals: Sequence[Interval], layout: Layout) -> Interval:
    lower, upper = (layout.join(edges) for edges in zip(*(term.edges for term in intervals), strict=True))
    smoothing = layout.join([jnp.asarray(term.smoothing, upper.dtype) for term in intervals])
    return Interval(None if all(term.lower is None for term in intervals) else lower, upper, smoothing)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Separable(Proximable):
    terms: tuple[Proximable, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def has_formulas(self) -> bool:
        return all(term.has_formulas for term in self.terms)

    def project(self, dual: Array) -> Array:
        return self._side_by_side([term.project for term in self.terms])(dual)

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        return self._side_by_side(
            [term.dual_prox(piece) for term, piece in zip(self.terms, self._rhos(rho), strict=True)]
        )

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        split, join = self.layout.split, self.layout.join
        estimates = [None] * len(self.terms) if estimate is None else split(estimate)
        pieces = zip(self.terms, split(multiplier), split(response), self._rhos(rho), estimates, strict=True)
        duals, changes, actives, blocks = zip(
            *(term.dual_step(u, r, own_rho, guess) for term, u, r, own_rho, guess in pieces), strict=True
        )
        jacobian = BlockJacobian(join([block.diagonal for block in blocks]), list(blocks), self.layout)
        return DualStep(join(duals), join(changes), join(actives), jacobian)

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "Separable":
        """By numbers."""
        return Separable(tuple(term.rescaled(rows, gain, size) for term in self.terms), self.layout)

    def barrier(self, like: Array) -> Barrier | None:
        found = [term.barrier(piece) for term, piece in zip(self.terms, self.layout.split(like), strict=True)]
        barriers = [barrier for barrier in found if barrier is not None]
        if len(barriers) < len(found):
            return None

        def joined(pieces: list[Array | None], fill: Array) -> Array | None:
            is_absent = all(piece is None for piece in pieces)
            return None if is_absent else self.layout.join([fill if piece is None else piece for piece in pieces])

        interval = _joined([Interval(*barrier[:3]) for barrier in barriers], self.layout)
        counts = joined([barrier.counts for barrier in barriers], jnp.zeros((), like.dtype))
        is_smooth = joined([barrier.is_smooth for barrier in barriers], jnp.bool(False))
        return Barrier(interval.lower, interval.upper, interval.smoothing, counts, is_smooth)

    def subspace(self) -> Subspace | None:
        subspaces = [subspace for term in self.terms if (subspace := term.subspace()) is not None]
        if len(subspaces) < len(self.terms):
            return None
        projections, smoothings = zip(*subspaces, strict=True)
        return Subspace(self._side_by_side(projections), self.layout.join(smoothings))

    def _rhos(self, rho: Array) -> list[Array]:
        """ρ is a number, one for each signal, or one for each row."""
        if jnp.ndim(rho) and rho.shape[1] == 1:
            return [rho.reshape(-1, *(1,) * len(shape)) for shape in self.layout.shapes]
        return self.layout.split(rho)

    def _side_by_side(self, functions: Sequence[Callable[[Array], Array]]) -> Callable[[Array], Array]:
        split, join = self.layout.split, self.layout.join
        return lambda rows: join([function(piece) for function, piece in zip(functions, split(rows), strict=True)])
