"""Integers that stand for zero + step·integer."""

from typing import NamedTuple

import numpy as np

from jax_blorc.restoring.rounding import rounded

FLOAT32_HOLDS = 2**20  # Whole numbers up to this, and sixteenths between them.


class Scaling(NamedTuple):
    step: float
    zero: float
    dtype: np.dtype  # Of the stored numbers.

    @classmethod
    def of(cls, dtype: np.dtype, step: float | None = None, zero: float | None = None) -> "Scaling | None":
        """None if it changes nothing."""
        step, zero = float(step or 1), float(zero or 0)
        return None if (step, zero) == (1, 0) else cls(step, zero, dtype.newbyteorder("="))

    def values(self, stored: np.ndarray) -> np.ndarray:
        is_short = self.dtype.itemsize <= 2 and abs(self.zero / self.step) < FLOAT32_HOLDS
        return (stored * np.float64(self.step) + self.zero).astype(np.float32 if is_short else float, copy=False)

    def stored(self, values: np.ndarray) -> np.ndarray:
        return rounded((values - np.float64(self.zero)) / self.step, self.dtype)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The values that the file can hold."""
        return self.values(self.stored(values))
