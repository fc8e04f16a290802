"""Layer 3: losses, training loops, starting points and synthetic data."""
