"""Solving one problem on finer and finer grids, as `convergence` and `limit_table` both do."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlcl_jax.model import checks
from nlcl_jax.model.equations import species_of
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.planning.arguments import plan_run
from nlcl_jax.numerics.planning.step_policy import StepPolicy, halvings_for
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.numerics.solve import MAX_STEPS
from nlcl_jax.numerics.status import Interrupted, Status
from nlcl_jax.numerics.stepping.schedule import check_steps, output_times

ReportProgress = Callable[[float], None]  # takes the fraction done


class Level(NamedTuple):
    """One grid of a study, the scheme on it, and its time step as a share of that on the coarsest grid."""

    cells: CellCounts
    scheme: Scheme
    step_share: float


class StudyInterrupted(Interrupted):
    """Ctrl-C stopped a study. `table` is the result of the runs that had finished, or None."""

    def __init__(self, table: Any = None) -> None:
        super().__init__()
        self.table = table
        if table is not None:
            self.add_note(f"The finished runs are kept, in this exception's attribute `table`:\n{table}")


def diffuses(problem: Problem | System) -> bool:
    return not all(isinstance(one.diffusion, checks.Zero) for one in species_of(problem))


def check_refinable(problem: Problem | System, scheme: Scheme) -> None:
    """Refuse a study whose runs on finer grids would not approach the problem's own solution."""
    if any(not callable(one.initial) and getattr(one.initial, "ndim", 0) for one in species_of(problem)):
        raise TypeError(
            "initial is an array, which fits one grid only. To refine, give Steps or a function of x."
        )
    if diffuses(problem) and isinstance(scheme, LaxFriedrichs):
        raise ValueError(
            "with diffusion dt must shrink like h², so the viscosity h²/(6·dt) of LaxFriedrichs never vanishes, and "
            "its runs would settle on another equation. Use Godunov(), Muscl() or Weno5()."
        )


def refined_scheme(scheme: Scheme, factor: int) -> Scheme:
    """The scheme for a grid `factor` times finer: the particles of `Characteristics` grow with the cells."""
    return Characteristics(scheme.particles * factor) if isinstance(scheme, Characteristics) else scheme


def step_policy(
    problem: Problem | System,
    dt: float | None,
    default: Callable[[], float],
    span: float,
    refined: bool = True,
) -> StepPolicy:
    """That of the coarsest grid. Data at rest allow a step longer than the run, which halving would not refine."""
    longest = span if refined and span > 0 else math.inf
    return StepPolicy(dt, lambda: min(default(), longest), span=span, halvings=halvings_for(problem))


def check_size(
    problem: Problem | System, finest: Level, time: float, dt: float, options: dict[str, Any]
) -> None:
    """Refuse a study whose finest run needs too much memory or too many steps, before any run is made."""
    plan_run(problem, finest.scheme, finest.cells, options.get("reach"), "auto", options.get("dtype"))
    start = checks.concrete(options.get("start", 0.0), "start")
    max_steps = checks.count(options.get("max_steps", MAX_STEPS), "max_steps", 1)
    check_steps(output_times([time], start), start, dt * finest.step_share, max_steps)


def refine(
    levels: Sequence[Level],
    policy: StepPolicy,
    run: Callable[[Level, float, ReportProgress], Status],
    report: ReportProgress,
) -> None:
    """Call `run(level, dt, report)` on each level, coarsest first. `run` keeps its own results.

    If the policy shortens the step, the study starts again from the coarsest level. A scheme's numerical viscosity
    depends on dt/h, so grids with different ratios could agree with each other and still be far from the limit.
    """
    work = np.array([np.prod(level.cells) / level.step_share for level in levels])
    ends = np.append(0, np.cumsum(work)) / work.sum()
    k = 0
    while k < len(levels):
        report_level = lambda done, k=k: report(float(ends[k] + done * (ends[k + 1] - ends[k])))
        status = run(levels[k], policy.dt * levels[k].step_share, report_level)
        k = 0 if policy.shrink(status) else k + 1
