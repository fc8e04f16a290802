"""Deconvolution of photon counts, in images and volumes."""
