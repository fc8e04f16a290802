"""Free a problem of its units: `basis.py` for the unknowns, and `standardising.py` for the rows and the data."""
