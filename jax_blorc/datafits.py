"""Data terms, for `datafit=`. Each is a pytree, is summed over the samples, and takes `weights` for them.

Their arrays are broadcast against y, and the minimiser is differentiable in all of them. Below, r = y − Ax.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jax_blorc.numerics.batch import ratio
from jax_blorc.penalties.base import ConvexTerm
from jax_blorc.penalties.counts import Counts
from jax_blorc.penalties.interval import Interval, quadratic
from jax_blorc.penalties.smooth import Smooth

__all__ = ["Datafit", "Huber", "Logistic", "Poisson", "Quadratic", "Quantile"]

LONG_STEP = 1e3  # Of the proximal map from zero that gives a first prediction.
LEAST_HELD_OUT_MEAN = 0.05  # Of one count, or of the mean count if that is less.


@dataclasses.dataclass(frozen=True)
class Datafit(abc.ABC):
    """The base of every data term. Subclass it as a registered dataclass, with a `loss`.

    Attributes:
        weights: A number ≥ 0 for each sample, by which its loss is multiplied.
    """

    weights: Any = dataclasses.field(default=None, kw_only=True)

    takes_complex: ClassVar[bool] = False  # Whether it has a meaning for each part of complex data.
    usual_loss: ClassVar[float] = 0.5  # Above its least, for a log-likelihood. 0 if it has the data's units.

    @abc.abstractmethod
    def loss(self, prediction: Array, y: Array) -> Array:
        """For each sample, without its weight. It must be convex in the prediction Ax, finite, and free of kinks."""

    def requirements(self, y: Array) -> dict[str, Array]:
        """What must hold of y and of the parameters: for each rule in words, whether each sample keeps it."""
        return {}

    def first_prediction(self, y: Array) -> Array:
        """A guess at Ax, from which the solve starts. By default it is near the least loss, and finite."""
        return Smooth(jnp.ones_like(y), self, y).prox(jnp.zeros_like(y), jnp.full_like(y, LONG_STEP))

    def expected(self, prediction: Array) -> Array:
        """The y that the prediction stands for, up to a constant."""
        return prediction

    def held_out_loss(self, prediction: Array, y: Array) -> Array:
        """For cross-validation, where the fit has not seen y."""
        return self.loss(prediction, y)

    def loss_slope(self, prediction: Array, y: Array) -> Array:
        """The derivative of each sample's `loss`."""
        return jax.grad(lambda prediction: jnp.sum(self.loss(prediction, y)))(prediction)

    def slopes_at_mean(self, y: Array) -> Array:
        """For the solver: the derivatives of the weighted loss, for a batch that is predicted by its means."""
        mean = jnp.mean(self.first_prediction(y), range(1, y.ndim), where=self.weights > 0, keepdims=True)
        return jnp.nan_to_num(self.weights * self.loss_slope(jnp.broadcast_to(mean, y.shape), y))

    def as_term(self, y: Array, weights: Array) -> tuple[ConvexTerm, Array]:
        """For the solver: a term, and the prediction at which that term's argument is zero."""
        return Smooth(weights, self, y), jnp.zeros_like(y)


class _OfResidual(Datafit):
    usual_loss = 0.0

    def first_prediction(self, y: Array) -> Array:
        return y


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadratic(_OfResidual):
    """½r², for Gaussian noise. This is the default."""

    takes_complex = True

    def loss(self, prediction: Array, y: Array) -> Array:
        return (y - prediction) ** 2 / 2

    def as_term(self, y: Array, weights: Array) -> tuple[ConvexTerm, Array]:
        return quadratic(weights > 0, ratio(1.0, weights), y), y


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Huber(_OfResidual):
    """½r² up to |r| = delta, and then delta·(|r| − delta/2), for noise with outliers."""

    delta: Any

    takes_complex = True

    def loss(self, prediction: Array, y: Array) -> Array:
        size = jnp.abs(y - prediction)
        return jnp.where(size <= self.delta, size**2 / 2, self.delta * (size - self.delta / 2))

    def requirements(self, y: Array) -> dict[str, Array]:
        return {"delta must be positive": self.delta > 0}

    def as_term(self, y: Array, weights: Array) -> tuple[ConvexTerm, Array]:
        return Interval(None, weights * self.delta, ratio(1.0, weights)), y


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantile(_OfResidual):
    """max(tau·r, (tau − 1)·r), which leaves about the share tau of the samples below the fit."""

    tau: Any

    def loss(self, prediction: Array, y: Array) -> Array:
        return jnp.maximum(self.tau * (y - prediction), (self.tau - 1) * (y - prediction))

    def requirements(self, y: Array) -> dict[str, Array]:
        return {"tau must lie strictly between 0 and 1; the median is 0.5": (self.tau > 0) & (self.tau < 1)}

    def as_term(self, y: Array, weights: Array) -> tuple[ConvexTerm, Array]:
        return Interval(-weights * self.tau, weights * (1 - self.tau)), y


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Poisson(Datafit):
    """m − y·log(m) for counts y, whose mean m = Ax + background is kept at 0 or above."""

    background: Any = 0.0

    def loss(self, prediction: Array, y: Array) -> Array:
        mean = prediction + self.background
        return mean - xlogy(y, mean)

    def requirements(self, y: Array) -> dict[str, Array]:
        return {
            "counts must be ≥ 0; pass them raw, and give what you would subtract as background": y >= 0,
            "background must be ≥ 0": self.background >= 0,
        }

    def first_prediction(self, y: Array) -> Array:
        return y - self.background

    def held_out_loss(self, prediction: Array, y: Array) -> Array:
        """A mean of zero would make one stray count outweigh all other samples."""
        least = LEAST_HELD_OUT_MEAN * jnp.minimum(jnp.mean(y), 1)
        return self.loss(jnp.where(y > 0, jnp.maximum(prediction, least - self.background), prediction), y)

    def as_term(self, y: Array, weights: Array) -> tuple[ConvexTerm, Array]:
        return Counts(weights, weights * y), -self.background


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Logistic(Datafit):
    """log(1 + exp(Ax)) − y·Ax, for labels y of 0 or 1."""

    def loss(self, prediction: Array, y: Array) -> Array:
        return (1 - y) * jax.nn.softplus(prediction) + y * jax.nn.softplus(-prediction)

    def requirements(self, y: Array) -> dict[str, Array]:
        return {"labels must be 0 or 1; for labels of ±1, pass y > 0": (y == 0) | (y == 1)}

    def first_prediction(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def expected(self, prediction: Array) -> Array:
        return jax.nn.sigmoid(prediction)
