"""Adam in the eigenvectors of a matrix's gradients (SOAP; Vyas et al., 2024), which optax does not have.

The features of a small network are strongly correlated. This learns their differences as fast as their common part.
"""

import numpy as np

MOMENTUM, MEMORY, STEPS_PER_BASIS = 0.9, 0.99, 10


class Soap:
    """For one matrix."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.mean, self.squares, self.count = np.zeros(shape), np.zeros(shape), 0
        self.moments = [np.zeros((side, side)) for side in shape]
        self.left, self.right = map(np.eye, shape)

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        sides = zip(self.moments, (gradient, gradient.T), strict=True)
        self.moments = [MEMORY * moment + own @ own.T for moment, own in sides]
        if self.count % STEPS_PER_BASIS == 0:
            left, right = (np.linalg.eigh(moment)[1] for moment in self.moments)
            self.squares = (left.T @ self.left) ** 2 @ self.squares @ (self.right.T @ right) ** 2
            self.left, self.right = left, right
        self.count += 1
        self.mean += (1 - MOMENTUM) * (gradient - self.mean)
        self.squares += (1 - MEMORY) * ((self.left.T @ gradient @ self.right) ** 2 - self.squares)
        spread = np.sqrt(self.squares / (1 - MEMORY**self.count)) + 1e-7
        return self.left @ (self.left.T @ self.mean @ self.right / spread) @ self.right.T
