"""Layer 4: models for whole images and series, and their files."""
