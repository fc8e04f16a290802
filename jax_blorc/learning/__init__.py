"""The training step, and the loops over it. Start at `step.py`."""
