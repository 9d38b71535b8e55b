"""`solve` for many concrete problems that differ only in their kernels, as `vmap` batches that share the cores."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval
from nlcl_jax.model.equations import kernels_of
from nlcl_jax.model.kernels import Dirac
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.model.varying_kernel import Varying
from nlcl_jax.numerics.mesh.grid import CellCounts, cell_count
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.planning.arguments import Plan, plan_run
from nlcl_jax.numerics.planning.resolution import Resolution
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import MAX_STEPS, solve
from nlcl_jax.numerics.stepping.batches import Ensemble, run_ensembles
from nlcl_jax.numerics.stepping.schedule import output_times, schedule_steps


class Member(NamedTuple):
    """One run of a batch. Neighbours with the same reach and step share a program."""

    problem: Problem | System
    reach: Interval | None
    dt: float


def solve_batch(
    members: Sequence[Member],
    scheme: Scheme,
    time: float,
    report: Callable[[float], None],
    *,
    cells: CellCounts,
    start: float = 0.0,
    max_steps: int = MAX_STEPS,
    convolution: str = "auto",
    tolerance: float = 0.0,
    dtype: DTypeLike | None = None,
    averages: bool = False,
) -> Iterator[tuple[int, Solution]]:
    """The number of each member and its solution at `time`, as they finish. A failure shows only in its status.

    A batch is only the fast way. A member that fails in it is handed to `solve`, which may find another plan for it,
    unless its step was unstable: that is for the caller to shorten.
    """
    start, max_steps = checks.concrete(start, "start"), checks.count(max_steps, "max_steps", 1)
    times = output_times([checks.concrete(time, "time")], start)
    classes = [tuple(map(type, kernels_of(member.problem).values())) for member in members]
    samples = dict(zip(classes, members, strict=True))
    # To a scheme with no Riemann solver `Dirac()` is a kernel like any other, so a fixed kernel's plan serves it.
    if isinstance(members[0].problem, Problem) and not getattr(scheme, "riemann", True):
        others = {
            one.reach: own
            for one, own in zip(members, classes, strict=True)
            if own not in ((Dirac,), (Varying,))
        }
        classes = [
            others.get(one.reach, own) if own == (Dirac,) else own
            for one, own in zip(members, classes, strict=True)
        ]

    @cache
    def shared_plan(reach: Interval | None, kind: tuple[type, ...]) -> Plan:
        """Checked and traced once for each reach and class of kernel."""
        plan = plan_run(samples[kind].problem, scheme, cells, reach, convolution, dtype, tolerance)
        return plan.with_averages(samples[kind].problem) if averages else plan

    plans = [
        shared_plan(member.reach, kind).with_kernels(member.problem)
        for member, kind in zip(members, classes, strict=True)
    ]
    Resolution(plans[-1].inputs, plans[-1].layout, start, float(times[0])).check(members[-1].dt)

    def ensembles() -> Iterator[Ensemble]:
        for (_, dt), own in groupby(range(len(members)), lambda k: (members[k].reach, members[k].dt)):
            dt = checks.time_step(dt)
            schedule = schedule_steps(times, start, dt, max_steps, cell_count(plans[0].layout.grids))
            clock = np.float64(start), np.float64(dt), times
            methods = [plans[k].for_step(dt, float(times[0]) - start).method(start, dt) for k in own]
            for _, alike in groupby(methods, jax.tree.structure):
                yield Ensemble(list(alike), schedule, clock, seldom_ffts=tolerance > 0)

    options: dict[str, Any] = {"cells": cells, "start": start, "max_steps": max_steps, "dtype": dtype}
    options |= {"convolution": convolution, "tolerance": tolerance, "averages": averages, "throw": False}
    for number, solution in run_ensembles(ensembles(), len(members), report):
        if not solution.ok and solution.status != "unstable":
            problem, reach, dt = members[number]
            solution = solve(problem, scheme, times, dt=dt, reach=reach, **options)
        yield number, solution
