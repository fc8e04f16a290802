"""Total variation at its best weight: the classical denoiser that results are set beside."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from skimage.restoration import denoise_tv_chambolle

from jax_blorc.models.model import Model
from jax_blorc.restoring.restore import restore
from jax_blorc.transforms import difference_filters


def total_variation(noisy: np.ndarray, weight: float, axes: int) -> np.ndarray:
    """Of a stack of signals: solved exactly for series, and by scikit-image for images and volumes."""
    if axes == 1:
        return restore(Model(difference_filters(1), 1.0), noisy[..., None], sigma=weight, channel_axis=-1)[..., 0]
    return weight * denoise_tv_chambolle(noisy / weight, weight=1.0, channel_axis=0)


def best_weight(score: Callable[[float], float], sigma: float) -> float:
    """The weight with the highest score, searched from σ/20 to 20σ."""
    search = minimize_scalar(
        lambda exponent: -score(sigma * np.exp(exponent)),
        bounds=(-3, 3),
        method="bounded",
        options={"xatol": 0.02},
    )
    return float(sigma * np.exp(search.x))
