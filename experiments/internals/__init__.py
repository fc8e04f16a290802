"""Measure the library against altered copies of itself. These scripts alone reach past its public names."""
