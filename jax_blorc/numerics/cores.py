"""How many solves run side by side on a CPU."""

import os

# One solve gains little from a second core, but two solves side by side do.
THREADS = min(os.cpu_count() or 1, 4)
