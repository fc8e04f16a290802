"""The interior-point method. Start at `mehrotra.py`."""
