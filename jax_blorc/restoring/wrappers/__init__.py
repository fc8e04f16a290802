"""Each wraps the restoring of evenly sampled signals, for data that needs more."""
