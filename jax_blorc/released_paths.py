"""Modules that defined a public name or the type of a hook in an earlier release can still be imported from there."""

import importlib
import sys

MOVED = {
    "models.calibration": "model_training.calibration",
    "models.checkpoint": "storage.checkpoint",
    "models.noise": "noise",
    "models.noise.description": "noise.description",
    "models.noise.measure": "noise.measure",
    "models.noise.white": "noise.white",
    "models.restore": "restoring.restore",
    "models.storage": "storage.model_file",
    "models.training": "model_training.fit_model",
    "operators.blur": "operators.forward.blur",
    "operators.coils": "operators.forward.coils",
    "operators.convolution": "operators.regularizers.convolution",
    "operators.fourier": "operators.forward.fourier",
    "operators.function": "operators.forward.function",
    "operators.mask": "operators.forward.mask",
    "operators.radon": "operators.forward.radon",
    "operators.regularizer": "operators.regularizers.base",
    "operators.shifted": "operators.systems.shifted",
    "regularizers": "reweighting",
    "regularizers.reweighted": "reweighting.reweighted",
}


def register() -> None:
    for old, new in MOVED.items():
        parent, _, name = f"jax_blorc.{old}".rpartition(".")
        module = sys.modules[f"jax_blorc.{old}"] = importlib.import_module(f"jax_blorc.{new}")
        setattr(sys.modules[parent], name, module)
