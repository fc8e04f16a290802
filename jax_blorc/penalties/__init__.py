"""Convex functions of Wx: penalties, bounds and data terms alike. Start at `base.py`."""
