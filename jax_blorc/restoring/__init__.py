"""`restore`: a model applied to NumPy data of any size, in its own units. Start at `restore.py`."""
