"""Solves with Q + KᵀΘK, one for each structure of K. Start at `base.py`."""
