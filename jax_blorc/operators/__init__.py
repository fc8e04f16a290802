"""Linear maps: W in `regularizers`, A in `forward`, and here those that serve as either."""
