"""TIFF files. Start at `planes.py`."""
