"""Choose the strength of a penalty from the data alone."""
