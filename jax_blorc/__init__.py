"""Learn ℓ1 regularizers from data, with an exact, differentiable solver."""

from jax_blorc import closed_form, patches, signals, transforms
from jax_blorc.learning.fit import fit
from jax_blorc.learning.loop import FitResult
from jax_blorc.learning.step import train_init, train_step
from jax_blorc.models.calibration import calibrate
from jax_blorc.models.checkpoint import load_checkpoint, save_checkpoint
from jax_blorc.models.harm import HarmWarning
from jax_blorc.models.model import Model
from jax_blorc.models.noise import Noise, estimate_noise, measure_noise
from jax_blorc.models.restore import restore
from jax_blorc.models.storage import load, pretrained, save
from jax_blorc.models.training import fit_model
from jax_blorc.operators.blur import Blur
from jax_blorc.operators.coils import Coils
from jax_blorc.operators.convolution import Convolution
from jax_blorc.operators.forward import ForwardModel
from jax_blorc.operators.fourier import Fourier
from jax_blorc.operators.function import LinearFunction
from jax_blorc.operators.mask import Mask
from jax_blorc.operators.radon import Radon
from jax_blorc.operators.regularizer import Regularizer
from jax_blorc.regularizers.reweighted import Reweighted
from jax_blorc.solver.api import denoise, reconstruct, solve
from jax_blorc.solver.options import ConvergenceWarning, Options, Solution, Status

__all__ = [
    "Blur",
    "Coils",
    "ConvergenceWarning",
    "Convolution",
    "FitResult",
    "ForwardModel",
    "Fourier",
    "HarmWarning",
    "LinearFunction",
    "Mask",
    "Model",
    "Noise",
    "Options",
    "Radon",
    "Regularizer",
    "Reweighted",
    "Solution",
    "Status",
    "calibrate",
    "closed_form",
    "denoise",
    "estimate_noise",
    "fit",
    "fit_model",
    "load",
    "load_checkpoint",
    "measure_noise",
    "patches",
    "pretrained",
    "reconstruct",
    "restore",
    "save",
    "save_checkpoint",
    "signals",
    "solve",
    "train_init",
    "train_step",
    "transforms",
]
