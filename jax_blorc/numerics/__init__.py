"""Arithmetic on batches, loops, and linear solvers. Nothing here knows an operator or a problem."""
