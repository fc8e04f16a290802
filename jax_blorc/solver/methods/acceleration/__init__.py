"""What makes ADMM fast when it runs to a tolerance. Start at `accelerated.py`."""
