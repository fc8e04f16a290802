"""The quality of reconstructions through a forward model."""
