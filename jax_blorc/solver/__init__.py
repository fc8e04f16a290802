"""The minimiser and its derivative. Start at `problem.py`, then `choice.py`."""
