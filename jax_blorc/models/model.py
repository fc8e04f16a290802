"""What was learned, at which noise level, and how it is applied."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.learning.loop import History, check_count
from jax_blorc.models.applying import apply_model, for_problem_of, options_of
from jax_blorc.models.reconstructing import SETTLED, reconstruct_with
from jax_blorc.numerics.arrays import as_array, as_floats, fixed_part_of, is_concrete, is_none, joined
from jax_blorc.operators.kinds import as_forward_model
from jax_blorc.reweighting.filters import ignores_offset
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.solver.options import Options

# The fields that are not arrays.
SETTINGS = ("sigma", "patch", "stride", "iterations", "description", "noise_gain", "multiscale", "smoothing")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A denoiser: a pure function `model(y, sigma)`, and a pytree whose leaves are the parameters of W alone.

    Attributes:
        W: Any W of `solve`, or a `Reweighted`.
        sigma: The noise level, in the units of the training data, at which W denoises best.
        patch: For a matrix, the shape of the patches that its columns stand for. Default: a series.
        stride: For a matrix, the distance between overlapping patches.
        iterations: A fixed number of ADMM iterations for each solve, or None to converge. With groups, a term or a
            stack, it is up to 20 times as many.
        strength: A (2, knots) array from `calibrate`: levels of detail, and the factor on W at each.
            None scales W in proportion to the noise level alone.
        history: The training curve, if there is one.
        description: Free text, such as how the model was made.
        noise_gain: For a model that learned from correlated noise: the level of white noise that is as strong
            under its filters, over `sigma`. `restore` divides measured noise by it.
        multiscale: Whether W suits half-sized copies of an image too, as filters for photographs do. Other
            models see such copies only where correlated noise calls for them.
        smoothing: The ε of its problem, as in `Options`. Above 0, the penalty is a Huber function and not exactly ℓ1.
    """

    W: Any
    sigma: float
    patch: tuple[int, ...] | None = None
    stride: int = 2
    iterations: int | None = None
    strength: np.ndarray | None = None
    history: History | None = None
    description: str = ""
    noise_gain: float = 1.0
    multiscale: bool = False
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        scheme = as_scheme(self.W)
        W, penalty, patch = scheme.unwrapped(), scheme.penalty, self.patch
        for name, value in (("sigma", self.sigma), ("noise_gain", self.noise_gain)):
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, but is {value}.")
        if isinstance(self.smoothing, bool) or not 0 <= self.smoothing < math.inf:
            raise ValueError(f"smoothing must be a finite number ≥ 0, but is {self.smoothing}.")
        if is_concrete(W) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(W)):
            raise ValueError("W holds NaN or inf.")
        if penalty.filter_shape:
            if patch is not None:
                raise ValueError(f"patch is {patch}, but filters apply to whole signals. Leave it out.")
        else:
            patch = tuple(penalty.shape) if patch is None else tuple(int(size) for size in patch)
            if math.prod(patch) != math.prod(penalty.shape) or not 1 <= len(patch) <= 3 or min(patch) < 1:
                raise ValueError(f"Patches of shape {patch} do not fit {penalty.described()}.")
        check_count("stride", self.stride)
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        if not isinstance(self.description, str):
            raise ValueError(f"description must be text, but is {self.description!r}.")
        if not isinstance(self.multiscale, bool):
            raise ValueError(f"multiscale must be True or False, but is {self.multiscale!r}.")
        curve = None if self.strength is None else np.asarray(self.strength, float)
        if curve is not None and not (
            curve.ndim == 2 and len(curve) == 2 and curve.size and np.isfinite(curve).all()
            and (curve[1] > 0).all() and (np.diff(curve[0]) > 0).all()
        ):  # fmt: skip
            raise ValueError("strength must have two rows: increasing levels of detail, and positive factors.")
        numbers = {name: float(getattr(self, name)) for name in ("sigma", "noise_gain", "smoothing")}
        self.__dict__.update(W=W, patch=patch, strength=curve, **numbers)
        fixed = fixed_part_of(W)  # Such as the pattern of a sparse W.
        self.__dict__["_fixed"] = fixed if jax.tree.leaves(fixed) else None

    def __call__(
        self,
        y: ArrayLike,
        sigma: ArrayLike,
        *,
        A: Any = None,
        strength: ArrayLike = 1.0,
        channel_axis: int | None = None,
        options: Options | None = None,
    ) -> Array:
        """The x of which y is a noisy copy, or a noisy measurement through A. Safe under `jit`, `vmap` and `grad`.

        Args:
            y: One signal, or any leading batch axes. The result keeps its precision.
            sigma: The level of white noise in y's units, or an array of them that is broadcast against y.
                For complex y it is that of each part. With A it is one level for each signal.
            A: A forward model, as for `solve`. The weight of the penalty then follows from `sigma` and A.
            strength: A factor on that weight, which acts as a factor on `sigma` does.
            channel_axis: The axis of colour or other channels, which are denoised in a decorrelated space.
            options: Solver settings. Default: the model's `iterations`, or convergence with a warning.
                With A, it runs until x has settled (`Options(settle=0.03, max_iter=500)`), or warns.
                The model's `smoothing` holds unless they give one above 0.
                The derivative is exact only where the solve and its own solve converge.
        """
        y, levels, factor = (
            as_array("y", y, complex_allowed=True),
            as_array("sigma", sigma),
            as_floats("strength", strength),
        )
        if is_concrete(sigma) and not np.all((np.asarray(sigma) >= 0) & (np.asarray(sigma) < math.inf)):
            raise ValueError(f"sigma must be finite and ≥ 0, but is {sigma}.")
        if factor.ndim or (is_concrete(strength) and not 0 < np.asarray(strength) < math.inf):
            raise ValueError(f"strength must be one positive number, but is {strength}.")
        if channel_axis is not None and not -y.ndim <= channel_axis < y.ndim:
            raise ValueError(f"channel_axis is {channel_axis}, but y has shape {y.shape}.")
        A = None if A is None else as_forward_model(A)
        shaped_like_x = not hasattr(A, "shape")
        if shaped_like_x and y.ndim - (channel_axis is not None) < self.axes:
            raise ValueError(f"The model needs {self.axes} signal axes, but y has shape {y.shape}.")
        if shaped_like_x and channel_axis is None and 1 < self.axes < y.ndim and y.shape[-1] <= 4 < y.shape[-2]:
            raise ValueError(
                f"y of shape {y.shape} seems to end in channels. Give channel_axis=-1, or pass y[..., None] with it."
            )
        if A is not None:
            return reconstruct_with(self, y, levels, A, factor, channel_axis, for_problem_of(self, options or SETTLED))
        options = options_of(self) if options is None else for_problem_of(self, options)
        return apply_model(self, y, levels * factor, channel_axis, options)

    @property
    def footprint(self) -> tuple[int, ...]:
        """The shape of one filter or patch."""
        return self.patch or as_scheme(self.W).penalty.filter_shape

    @property
    def axes(self) -> int:
        """1 for series, 2 for images, 3 for volumes."""
        return len(self.footprint)

    @property
    def ignores_offset(self) -> bool:
        """Whether adding a constant to the input adds that constant to the result."""
        return all(ignores_offset(operator) for operator in as_scheme(self.W).operators().values())

    def tree_flatten_with_keys(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """All but the parameters is static, and compares by value, so two loads of one model share a program."""
        fixed, parameters = self.__dict__["_fixed"], self.W
        if fixed is not None:
            parameters = jax.tree.map(lambda own, leaf: leaf if own is None else None, fixed, self.W, is_leaf=is_none)
        arrays, structure = jax.tree.flatten((self.strength, self.history, fixed))
        static = tuple(getattr(self, name) for name in SETTINGS), structure, tuple(map(_Hashable.of, arrays))
        return ((jax.tree_util.GetAttrKey("W"), parameters),), static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[Any, ...]) -> "Model":
        settings, structure, arrays = static
        strength, history, fixed = jax.tree.unflatten(structure, [array.restored() for array in arrays])
        (parameters,) = children
        model = object.__new__(cls)  # The leaves may be tracers or placeholders, which must skip the checks.
        model.__dict__.update(zip(SETTINGS, settings, strict=True), strength=strength, history=history, _fixed=fixed)
        model.__dict__["W"] = parameters if fixed is None else joined(fixed, parameters)
        return model


class _Hashable(NamedTuple):
    """An array that equals another with the same bytes, NaN included."""

    content: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: Any) -> "_Hashable":
        array = np.asarray(array)
        return cls(array.tobytes(), array.dtype, array.shape)

    def restored(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)
