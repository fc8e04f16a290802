"""Learn ℓ1 regularizers from data, with an exact, differentiable solver."""

from jax_blorc import closed_form, datafits, patches, signals, transforms, trends
from jax_blorc.learning.fit import fit
from jax_blorc.learning.loop import FitResult
from jax_blorc.learning.step import train_init, train_step
from jax_blorc.model_training.calibration import calibrate
from jax_blorc.model_training.fit_model import fit_model
from jax_blorc.models.model import Model
from jax_blorc.operators.combined import Grouped, Stacked, Term
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.blur import Blur
from jax_blorc.operators.forward.coils import Coils
from jax_blorc.operators.forward.fourier import Fourier
from jax_blorc.operators.forward.function import LinearFunction
from jax_blorc.operators.forward.mask import Mask
from jax_blorc.operators.forward.radon import Radon
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.convolution import Convolution
from jax_blorc.penalties.base import Penalty
from jax_blorc.restoring.counts.deconvolve import Deconvolved, deconvolve
from jax_blorc.restoring.noise import Noise, estimate_noise, measure_noise
from jax_blorc.restoring.restore import restore
from jax_blorc.restoring.stacks.harm import HarmWarning
from jax_blorc.reweighting.reweighted import Reweighted
from jax_blorc.solver.api import carry_for, denoise, reconstruct, solve, which_method
from jax_blorc.solver.carry import Carry
from jax_blorc.solver.options import ConvergenceWarning, Options, Solution, Status
from jax_blorc.storage.checkpoint import load_checkpoint, save_checkpoint
from jax_blorc.storage.model_file import load, pretrained, save
from jax_blorc.tuning.tune import Path, Tuned, tune

__all__ = [
    "Blur",
    "Carry",
    "Coils",
    "ConvergenceWarning",
    "Convolution",
    "Deconvolved",
    "FitResult",
    "ForwardModel",
    "Fourier",
    "Grouped",
    "HarmWarning",
    "LinearFunction",
    "Mask",
    "Model",
    "Noise",
    "Options",
    "Path",
    "Penalty",
    "Radon",
    "Regularizer",
    "Reweighted",
    "Solution",
    "Stacked",
    "Status",
    "Term",
    "Tuned",
    "calibrate",
    "carry_for",
    "closed_form",
    "datafits",
    "deconvolve",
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
    "trends",
    "tune",
    "which_method",
]
