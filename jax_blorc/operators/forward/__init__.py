"""The forward models A. Start at `base.py`."""

from jax_blorc.operators.forward.base import ForwardModel, Identity
from jax_blorc.operators.forward.hooks import Curvature

__all__ = ["Curvature", "ForwardModel", "Identity"]
