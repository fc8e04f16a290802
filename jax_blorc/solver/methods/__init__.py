"""Ways to solve the standard problem, on any device. Start at `base.py`, then `admm.py`."""
