"""Random problems, judged by independent solvers."""
