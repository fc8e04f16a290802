"""Solves with AᵀA + ρWᵀW, one for each structure of W. Start at `shifted.py`."""
