"""What exists only for a CPU's sake. `solver/choice.py` alone imports it, and does without if it is missing."""

from jax_blorc.solver.cpu import lowering
from jax_blorc.solver.cpu.dispatch import by_platform
from jax_blorc.solver.cpu.pivoting import Pivoting
from jax_blorc.solver.cpu.schedule import scheduled, signals_at_once
from jax_blorc.solver.cpu.serial_band import banded_system

__all__ = ["Pivoting", "banded_system", "by_platform", "lowering", "scheduled", "signals_at_once"]
