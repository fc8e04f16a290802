"""One module for each command, with a `run`, and the baseline, samples and plots that they show."""
