"""Choose the plan, from the structure of the problem and from the platform. `choose_plan` is the whole choice."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

from jax_blorc.solver.methods.acceleration.accelerated import ADMM
from jax_blorc.solver.methods.admm import PLAIN_BUDGET, PlainADMM
from jax_blorc.solver.methods.budget import BudgetADMM
from jax_blorc.solver.methods.descent import DualDescent
from jax_blorc.solver.methods.dual_cg import DualCG
from jax_blorc.solver.methods.interior.mehrotra import InteriorPoint
from jax_blorc.solver.methods.newton import Newton
from jax_blorc.solver.methods.proximal import ProximalGradient
from jax_blorc.solver.objective import Data, Operators
from jax_blorc.solver.options import Options
from jax_blorc.solver.outline import Outline
from jax_blorc.solver.precision import SMALL, stops_early
from jax_blorc.solver.problem import Plan
from jax_blorc.solver.scaling.basis import LARGEST_WRITTEN_OUT
from jax_blorc.solver.systems.banded import BandedSystem
from jax_blorc.solver.systems.inverse import InverseSystem, RidgeSystem
from jax_blorc.solver.systems.iterative import IterativeSystem
from jax_blorc.solver.systems.shifted import ShiftedSystem
from jax_blorc.solver.systems.spectral import SpectralSystem
from jax_blorc.solver.systems.triangular import CholeskySystem, QRSystem

if HAS_CPU_EXTRAS := importlib.util.find_spec("jax_blorc.solver.cpu") is not None:
    from jax_blorc.solver import cpu

FEW_UNKNOWNS = 256  # Up to this many, a dense factorisation beats conjugate gradients.
# Finishing one signal costs about this many of its ADMM iterations: for each unknown of a dense K, and by Newton-CG.
FINISHING_COST, ITERATIVE_COST = 50, 5000  # Fitted on dense problems.
INNER_STEPS = 6  # What an ADMM iteration costs if it needs conjugate gradients. Fitted on inverse problems.
MOST_TOGETHER, ENTRIES_TOGETHER = 16, 2**24  # Signals that are finished together, and the numbers in their matrices.


def choose_plan(outline: Outline, options: Options, on_cpu: bool, for_derivative: bool = False) -> Plan:
    on_cpu = on_cpu and HAS_CPU_EXTRAS and not options.is_portable
    plan = _methods(outline, options, on_cpu, for_derivative)
    has_independent_rows = outline.is_banded and sum(K.band_count for K in outline.maps) == 1
    plan = plan._replace(is_l1=outline.is_l1, has_independent_rows=has_independent_rows)
    plan = _with_precision(plan, outline, options, on_cpu)
    return plan._replace(signals_at_once=cpu.signals_at_once(plan, outline.maps, outline.signals)) if on_cpu else plan


def _methods(outline: Outline, options: Options, on_cpu: bool, for_derivative: bool) -> Plan:
    """The table of docs/method.md, row by row."""
    system = _shifted_system(outline, options)
    has_dual_cg = for_derivative and outline.is_denoising and "prox" not in outline.kinds
    if options.max_iter <= PLAIN_BUDGET:
        has_dual_cg &= system is InverseSystem and outline.rows <= 3 * outline.unknowns
        plain = PlainADMM if options.accuracy is None else BudgetADMM
        return Plan((DualCG if has_dual_cg else plain,), shifted_system=system)

    start = None if for_derivative else _start(outline, options, system)
    admm = Plan((DualCG if has_dual_cg else ADMM,), shifted_system=system, start=start)
    if options.is_admm_alone or not outline.signals:
        return admm

    if outline.is_banded:
        methods = (Newton,) if for_derivative else _interior_point(outline)
        band = cpu.banded_system() if on_cpu else BandedSystem
        return Plan(methods, newton_system=band, is_direct=on_cpu or not outline.is_l1, is_widened=on_cpu)

    is_l1_denoising = outline.is_l1 and outline.has_one_norm and outline.is_denoising
    if on_cpu and is_l1_denoising and outline.shares_smoothing and cpu.Pivoting.suits(outline.maps[0]):
        return Plan((cpu.Pivoting, Newton), newton_system=CholeskySystem, is_direct=True, is_widened=True)

    if _can_be_written_out(outline, system):
        return _with_finisher(admm, outline, on_cpu, for_derivative)

    # With differences Newton-CG has a good preconditioner, and soon beats an ADMM that needs conjugate gradients too.
    is_newton_better = outline.is_graph and not outline.has_spectrum and options.settle is None
    has_float64 = outline.is_float64 or (on_cpu and outline.can_be_widened and options.tol is None)
    if outline.is_l1 and not (is_newton_better and has_float64):
        return admm
    together = 1 if on_cpu else MOST_TOGETHER
    methods = (*admm.methods, Newton)
    share = ITERATIVE_COST / INNER_STEPS if is_newton_better else ITERATIVE_COST
    return admm._replace(methods=methods, newton_system=IterativeSystem, admm_share=share, finished_together=together)


def _interior_point(outline: Outline) -> tuple[Any, ...]:
    return (InteriorPoint,) if outline.is_l1 else (InteriorPoint, Newton)


def _shifted_system(outline: Outline, options: Options) -> type[ShiftedSystem]:
    if outline.structures == {"diagonal"} and outline.has_matrix_A:
        return RidgeSystem
    if outline.structures == {"periodic"}:
        return SpectralSystem
    has_matrix = "dense" in outline.structures and outline.unknowns**2 <= LARGEST_WRITTEN_OUT
    is_small = outline.unknowns <= FEW_UNKNOWNS and not stops_early(options)
    return InverseSystem if outline.structures == {"dense"} or has_matrix or is_small else ShiftedSystem


def _start(outline: Outline, options: Options, system: type[ShiftedSystem]) -> Any:
    if not outline.has_one_norm:
        return None
    if system is RidgeSystem:
        return None if options.is_admm_alone else ProximalGradient
    if not (outline.is_denoising and outline.shares_smoothing) or options.settle is not None or system is InverseSystem:
        return None
    if not outline.is_l1 and outline.is_float64 and options.tol is None:
        return None  # With groups, its last digits come more slowly than ADMM's.
    if system is not SpectralSystem:
        return DualDescent if outline.structures == {"sparse"} and outline.is_l1 else None
    # Only filters of two taps a side can be as well conditioned as first differences.
    count, *taps = outline.maps[0].filters.shape
    return DualDescent if len(taps) > 1 and 0 < count <= len(taps) + 1 and max(taps) <= 2 else None


def _can_be_written_out(outline: Outline, system: type[ShiftedSystem]) -> bool:
    if outline.is_l1:
        return system in (InverseSystem, RidgeSystem) or outline.rows * outline.unknowns <= LARGEST_WRITTEN_OUT
    is_image = system is SpectralSystem and outline.maps[0].filters.ndim > 2 and outline.unknowns > FEW_UNKNOWNS
    return not is_image and max(outline.rows, outline.unknowns) * outline.unknowns <= LARGEST_WRITTEN_OUT


def _with_finisher(plan: Plan, outline: Outline, on_cpu: bool, for_derivative: bool) -> Plan:
    """Newton's method goes on from ADMM's result, and compiles sooner. The interior-point method takes about as many
    steps for every signal, which suits an accelerator, and it needs no float64."""
    is_dense, unknowns = plan.shifted_system in (InverseSystem, RidgeSystem), outline.unknowns
    finishers: tuple[Any, ...] = (Newton,)
    if not (for_derivative or (on_cpu and (outline.is_float64 or outline.can_be_widened))) and outline.kinds == {"l1"}:
        finishers = _interior_point(outline)
    entries = (outline.rows + 2 * unknowns) * unknowns
    return plan._replace(
        methods=plan.methods + finishers,
        newton_system=CholeskySystem if "prox" in outline.kinds else QRSystem,
        # An iteration without a dense K costs far less than n², and so buys more.
        admm_share=FINISHING_COST * unknowns * (1 if is_dense else max(unknowns / 64, 1)),
        finished_together=1 if on_cpu else max(min(MOST_TOGETHER, ENTRIES_TOGETHER // entries), 1),
        is_direct=is_dense or not outline.is_l1 or outline.rows * unknowns <= SMALL,
    )


def _with_precision(plan: Plan, outline: Outline, options: Options, on_cpu: bool) -> Plan:
    """For float32. A CPU compiles float64 faster than the compensated residuals that other platforms need."""
    # Where A sees little, a weak penalty decides x, and its force is lost in the rounding of the data term.
    wants_digits = options.tol is None or (plan.is_direct and not (outline.is_l1 and outline.is_denoising))
    wants_digits = wants_digits and not stops_early(options) and outline.signals > 0
    is_widened = not outline.is_float64 and (plan.is_widened or (on_cpu and wants_digits and outline.can_be_widened))
    if outline.is_float64 or is_widened:
        is_faster = on_cpu and plan.newton_system is QRSystem
        return plan._replace(is_widened=is_widened, newton_system=CholeskySystem if is_faster else plan.newton_system)
    return plan._replace(is_compensated=wants_digits or InteriorPoint in plan.methods or plan.shifted_system is None)


def method_name(plan: Plan) -> str:
    if plan.methods[0].name == "pivoting":
        return "pivoting"
    name = ", then ".join(method.name for method in plan.methods)
    return f"{name}-CG" if plan.newton_system is IterativeSystem else name


def by_plan(
    solve: Callable[..., Any], for_derivative: bool, operators: Operators, options: Options, data: Data, *batch: Any
) -> Any:
    """`solve(plan, operators, options, data, *batch)`. The platform is known only when the program is compiled."""
    outline = Outline.of(operators, data, options)
    anywhere, on_cpu = (choose_plan(outline, options, on_cpu, for_derivative) for on_cpu in (False, True))
    portable = functools.partial(solve, anywhere)
    if on_cpu == anywhere:
        return portable(operators, options, data, *batch)
    scheduled = cpu.scheduled(
        functools.partial(solve, on_cpu), on_cpu.is_widened, operators.smoothing.dtype, "prox" in outline.kinds
    )
    return cpu.by_platform(scheduled, portable, operators, options, data, *batch)
