"""Layer 2: the solver, its stopping rule and its derivative."""
