"""The algorithms for the standard problem. Start at `admm.py`; `sequence.py` runs those of a plan in turn."""
