"""The forward models A. Start at `base.py`."""
