"""Tables as text. Start at `table.py`."""
