"""All that the solver asks of a penalty h(Wx). It works on the dual side:

    h(z) = max over u in a set C of  uᵀz − ½ε‖u‖²

so a penalty is its dual set C, and the smoothing ε. It is a pytree, whose `weights` have the batch axis.
"""

from typing import NamedTuple, Protocol, Self

from jax import Array


class Box(NamedTuple):
    """The dual set |uᵢ| ≤ half_widthsᵢ. The direct methods, and ADMM's steps in float32, need this form."""

    half_widths: Array
    smoothing: Array

    def edges(self) -> tuple[Array, Array]:
        return -self.half_widths, self.half_widths


class Pattern(Protocol):
    """The face of the dual set on which a solution lies. While it holds, the minimiser is a smooth function."""

    @property
    def free(self) -> Array:
        """The rows whose dual lies inside the set, and whose response is zero but for smoothing: the paper's W₀."""

    def dual(self, penalty: "Penalty", free_dual: Array) -> Array:
        """The whole dual, from its free rows. The others follow from the penalty's weights."""

    def sign(self, response: Array, resolution: Array) -> Array:
        """Of the response, which counts as zero up to this `resolution`."""

    def with_sides(self, rows: Array, sides: Array) -> "Pattern":
        """With these signs for the responses of `rows` that have no weight."""

    def linearised(self, penalty: "Penalty") -> "Penalty":
        """The penalty of the problem whose optimality conditions are the derivative's linear system."""


class Penalty(Protocol):
    @property
    def weights(self) -> Array:
        """For each row, the largest |u| in the dual set. The part that a batch shares has None."""

    @property
    def smoothing(self) -> Array: ...

    @property
    def box(self) -> Box | None:
        """The dual set, if it is a box."""

    def with_weights(self, weights: Array | None) -> Self: ...

    def rescaled(self, factors: Array | float, smoothing_factor: Array | float = 1.0) -> Self:
        """With the dual set stretched by a factor for each row or signal."""

    def project(self, dual: Array) -> Array:
        """The nearest point of the dual set."""

    def is_free(self, dual: Array) -> Array:
        """For each row, whether the dual lies inside the set."""

    def gap(self, response: Array, dual: Array) -> Array:
        """For each signal, h(z) − (uᵀz − ½ε‖u‖²) ≥ 0, which is zero if the two belong together."""

    def pattern(self, response: Array, dual: Array) -> Pattern: ...
