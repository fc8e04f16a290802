"""One interface for a plain W and a `Reweighted`, so that nothing above this layer tells them apart."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_regularizer
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.convolution import Convolution
from jax_blorc.reweighting.filters import map_filters, rows_as, unwrapped
from jax_blorc.reweighting.positions import from_frame
from jax_blorc.solver.api import DEFAULTS, solve
from jax_blorc.solver.options import Options, Solution, WarmStart


class Scheme(abc.ABC):
    """One or more solves with the same `W`, each with its own weights."""

    W: Any
    maps: tuple[Any, ...]  # What computes the weights of each pass, if anything does.
    resumes: ClassVar[bool]  # Whether its result is a good warm start for its first solve.

    @abc.abstractmethod
    def passes(
        self,
        y: Any,
        *,
        A: Any = None,
        bounds: Any = None,
        datafit: Any = None,
        scale: Array | None = None,
        links: Array | None = None,
        warm_start: Solution | WarmStart | None = None,
        options: Options = DEFAULTS,
    ) -> list[tuple[Any, Solution]]:
        """The weights and the `Solution` of each pass. `scale` multiplies the noise level that it expects."""

    @abc.abstractmethod
    def reconstruct(self, y: Array, A: ForwardModel, scale: Array | None, links: Any, options: Options) -> Solution:
        """As a model does it, for a batch and a `normalised` A."""

    @abc.abstractmethod
    def strengthened(self, factor: Array) -> "Scheme":
        """With the penalty of `reconstruct` multiplied by `factor`."""

    @abc.abstractmethod
    def sliding(self, patch: Shape, weight: float) -> "Scheme":
        """With the rows of its matrices as filters of this shape, and the penalty multiplied by `weight`."""

    @abc.abstractmethod
    def unwrapped(self) -> Any:
        """What users pass and get back."""

    @abc.abstractmethod
    def labels(self) -> Any:
        """The name of each part, as a prefix of `unwrapped`, so that each can have its own optimizer."""

    @property
    def penalty(self) -> Regularizer:
        return as_regularizer(self.W)

    @property
    def links_channels(self) -> bool:
        """Whether its weights for one channel can depend on the others."""
        return any(weight_map.links_channels for weight_map in self.maps)

    @property
    def is_for_frames(self) -> bool:
        """Whether it takes a volume for a stack of images, whose first axis is unlike the other two."""
        return any(weight_map.is_for_frames for weight_map in self.maps)

    def operators(self) -> dict[str, Regularizer]:
        """All that are applied to signals, by name."""
        return {"W": self.penalty}

    def solve(self, y: Any, **arguments: Any) -> Solution:
        """The last of its `passes`, with the status and the iterations of the worst."""
        solutions = [solution for _, solution in self.passes(y, **arguments)]
        return solutions[-1]._replace(
            iterations=jnp.max(jnp.stack([solution.iterations for solution in solutions]), axis=0),
            converged=jnp.all(jnp.stack([solution.converged for solution in solutions]), axis=0),
            status=jnp.max(jnp.stack([solution.status for solution in solutions]), axis=0),
        )


@dataclasses.dataclass(frozen=True)
class Plain(Scheme):
    """One solve."""

    W: Any

    maps = ()
    resumes = True

    def passes(
        self, y: Any, *, scale: Array | None = None, links: Any = None, **arguments: Any
    ) -> list[tuple[Any, Solution]]:
        return [(scale, solve(self.W, y, weights=from_frame(self.penalty, scale), **arguments))]

    def reconstruct(self, y: Array, A: ForwardModel, scale: Array | None, links: Any, options: Options) -> Solution:
        return self.solve(y, A=A, scale=scale, options=options)

    def strengthened(self, factor: Array) -> "Plain":
        return Plain(map_filters(lambda filters: factor * filters, self.penalty))

    def sliding(self, patch: Shape, weight: float) -> "Plain":
        return Plain(Convolution(weight * rows_as(self.penalty, patch)))

    def unwrapped(self) -> Any:
        return self.W

    def labels(self) -> str:
        return "W"


def as_scheme(W: Any) -> Scheme:
    return W if isinstance(W, Scheme) else Plain(unwrapped(as_regularizer(W)))
