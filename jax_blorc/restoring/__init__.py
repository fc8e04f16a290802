"""Users' NumPy data of any size, in its own units. Start at `restore.py`, or at `counts/deconvolve.py`."""
