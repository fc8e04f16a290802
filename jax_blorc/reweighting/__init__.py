"""Regularizers of one solve or of several reweighted ones, behind one interface. Start at `scheme.py`."""
