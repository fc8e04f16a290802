"""Layer 1: linear operators, their adjoints, and the shifted solve that ADMM needs."""
