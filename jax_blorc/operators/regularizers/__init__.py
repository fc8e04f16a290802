"""The operators W. Start at `base.py`."""
