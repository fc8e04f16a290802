"""Measure the noise in users' data, with NumPy alone."""

from jax_blorc.restoring.noise.description import Noise
from jax_blorc.restoring.noise.measure import measure_noise
from jax_blorc.restoring.noise.white import estimate_noise

__all__ = ["Noise", "estimate_noise", "measure_noise"]
