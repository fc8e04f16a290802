"""Tell whether what was measured as noise is noise. Start at `verdict.py`."""
