"""The runs of a limit table on one grid: each width in its band, and the local law."""

from collections.abc import Iterator, Sequence
from typing import Any

from nlcl_jax.backend.scheduler import Lanes
from nlcl_jax.model import checks
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve_batch import Member, solve_batch
from nlcl_jax.studies.accuracy.refinement import Level, ReportProgress
from nlcl_jax.studies.limit.bands import bands_of


def final_solutions(
    problems: Sequence[Problem | System],
    local_runs: Sequence[tuple[Problem | System, float]],
    level: Level,
    time: float,
    dt: float,
    report: ReportProgress,
    **options: Any,
) -> Iterator[tuple[int, Solution]]:
    """The number of each run and its solution, as they finish.

    The `problems` differ only in their kernels, and take the step `dt`. Each of the `local_runs` has its own step,
    and they are numbered after the problems.
    """
    tolerance = checks.concrete(options.pop("tolerance", 0.0), "tolerance")
    # On a GPU a tolerance would split the batch and add launches, to save sums that take no time there.
    tolerance = tolerance if Lanes.local().on_cpu or not 0 < tolerance < 1 else 0.0
    *wider, narrowest = bands_of(problems, level.cells, (time - options.get("start", 0.0)) / dt, tolerance)
    reach = narrowest.reach if narrowest.takes_local else None
    local = {k: Member(problem, reach, step) for k, (problem, step) in enumerate(local_runs, len(problems))}
    # No row is finished without the local run, so that goes first, with the band whose program it can share.
    members = dict(reversed(local.items())) | {
        k: Member(problems[k], band.reach, dt) for band in (narrowest, *wider) for k in band.members
    }
    numbers = list(members)
    for k, solution in solve_batch(
        list(members.values()), level.scheme, time, report, cells=level.cells, tolerance=tolerance, **options
    ):
        yield numbers[k], solution
