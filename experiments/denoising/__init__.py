"""The quality of denoising."""
