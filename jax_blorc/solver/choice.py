"""Choose the method, from the structure of the problem and the platform."""

import functools
import importlib.util
import math
from collections.abc import Callable
from typing import Any

from jax_blorc.operators.systems.shifted import LARGEST_WRITTEN_OUT
from jax_blorc.solver.composite.interior import InteriorStart
from jax_blorc.solver.composite.problem import Operators
from jax_blorc.solver.composite.systems import BandedNewtonSystem, IterativeSystem, NewtonSystem, WrittenOutSystem
from jax_blorc.solver.methods.acceleration.accelerated import ADMM
from jax_blorc.solver.methods.admm import PLAIN_BUDGET, PlainADMM
from jax_blorc.solver.methods.barrier.interior import InteriorPoint
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.methods.finished import ADMMThenInteriorPoint
from jax_blorc.solver.options import Options
from jax_blorc.solver.problem import Setup

if HAS_CPU_EXTRAS := importlib.util.find_spec("jax_blorc.solver.cpu") is not None:
    from jax_blorc.solver import cpu

SMALL_IMAGE = 256  # Samples. Up to this many, a dense factorisation beats conjugate gradients.


def choose_method(setup: Setup, options: Options, on_cpu: bool) -> type[Method]:
    system, on_cpu = setup.system, on_cpu and HAS_CPU_EXTRAS and not options.is_portable
    if options.max_iter <= PLAIN_BUDGET:
        return PlainADMM
    if options.is_admm_alone or setup.penalty.box is None:
        return ADMM
    if system.banded:
        return cpu.interior_point() if on_cpu else InteriorPoint
    if on_cpu and cpu.Pivoting.suits(system):
        return cpu.Pivoting
    if system.can_finish:
        return cpu.ADMMThenNewton if on_cpu and cpu.can_have_float64(setup) else ADMMThenInteriorPoint
    return ADMM


def by_chosen_method(solve: Callable[..., Any], setup: Setup, options: Options, *batch: Any) -> Any:
    """`solve(method, setup, options, *batch)`. The platform is known only when the program is compiled."""
    signals = len(batch[0])
    anywhere, on_cpu = (choose_method(setup, options, on_cpu) for on_cpu in (False, True))
    portable = functools.partial(solve, anywhere if signals else ADMM)
    if options.is_portable or not (signals and HAS_CPU_EXTRAS):
        return portable(setup, options, *batch)
    schedule = cpu.Schedule.of(on_cpu, setup, options, signals)
    if on_cpu is anywhere and schedule == cpu.Schedule(widened=False, signals_at_once=signals):
        return portable(setup, options, *batch)
    scheduled = functools.partial(schedule.run, functools.partial(solve, on_cpu))
    return cpu.by_platform(scheduled, portable, setup, options, *batch)


def choose_system(operators: Operators, on_cpu: bool) -> type[NewtonSystem]:
    """For the Newton steps of a composite problem."""
    parts, A, unknowns = operators.parts, operators.A, math.prod(operators.shape)
    has_filters = all(part.W.periodic_filters is not None for part in parts)
    is_series = len(operators.shape) == 1 and A.picks_samples
    if is_series and all(part.W.band_count is not None and not part.is_grouped for part in parts):
        return cpu.banded_newton_system() if on_cpu and HAS_CPU_EXTRAS else BandedNewtonSystem
    rows = sum(math.prod(part.W.output_shape) for part in parts) * (1 + operators.is_complex)
    is_large_image = has_filters and len(parts[0].W.shape) > 1 and unknowns > SMALL_IMAGE
    return (
        IterativeSystem if is_large_image or max(rows, unknowns) * unknowns > LARGEST_WRITTEN_OUT else WrittenOutSystem
    )


def composite_method_name(operators: Operators) -> str:
    system = choose_system(operators, on_cpu=False)
    if InteriorStart.suits(operators, system):
        return "interior point, then Newton"
    return "Newton" if system.is_direct else "Newton-CG"


def by_chosen_system(solve: Callable[..., Any], operators: Operators, options: Options, *batch: Any) -> Any:
    """`solve(system, operators, options, *batch)`, as `by_chosen_method`."""
    portable = functools.partial(solve, choose_system(operators, on_cpu=False))
    if options.is_portable or not (len(batch[0].y) and HAS_CPU_EXTRAS):
        return portable(operators, options, *batch)
    system = choose_system(operators, on_cpu=True)
    on_cpu = functools.partial(cpu.run_composite, functools.partial(solve, system), system)
    return cpu.by_platform(on_cpu, portable, operators, options, *batch)
