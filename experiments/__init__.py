"""Scripts that rebuild the shipped models and every figure in the docs. Run `python -m experiments.NAME`."""
