"""For filters on series, whose system is banded. Start at `interior.py`."""
