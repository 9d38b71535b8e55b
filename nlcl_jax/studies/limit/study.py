"""`limit_table`: how far the solution is from the local law's as the kernel narrows."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.host.interrupt import interruptible
from nlcl_jax.host.progress import progress_bar
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval
from nlcl_jax.model.equations import kernels_of
from nlcl_jax.model.plane_kernels import Kernels
from nlcl_jax.model.problem import Problem, check_problem, reads_past
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts, grids_for
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.planning.arguments import plan_run
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.solve import default_dt
from nlcl_jax.numerics.status import Status
from nlcl_jax.studies.accuracy.refinement import (
    Level,
    ReportProgress,
    StudyInterrupted,
    check_refinable,
    check_size,
    diffuses,
    refine,
    refined_scheme,
    step_policy,
)
from nlcl_jax.studies.limit.family import (
    KernelFamily,
    cells_spanned,
    has_unit_mass,
    local_problem,
    with_kernels,
    with_reaches,
)
from nlcl_jax.studies.limit.reference import Reference, read_reference, sensed_field
from nlcl_jax.studies.limit.rows import FinishedRuns
from nlcl_jax.studies.limit.runs import final_solutions
from nlcl_jax.studies.limit.slopes import check_differentiable, field_slopes
from nlcl_jax.studies.limit.table import LimitTable

_OPTIONS = {"convolution", "tolerance", "dtype", "start", "max_steps"}
_MOST_REFINEMENTS = 20
_TRACED = (
    "limit_table chooses its batches and judges its rows from concrete numbers, so jit, vmap and grad cannot trace "
    "it. For the derivatives in the widths, pass slopes=True. For another parameter, differentiate the L1 distance "
    "between two calls of nl.solve, one of them with kernel=Dirac()."
)


@interruptible()
def limit_table(
    problem: Problem | System,
    kernel_family: KernelFamily,
    widths: ArrayLike,
    *,
    time: float,
    cells: int | tuple[int, int],
    scheme: Scheme,
    dt: float | None = None,
    reference: Reference | None = None,
    progress: bool | None = None,
    refinements: int = 0,
    slopes: bool = False,
    of: str = "density",
    **options: Any,
) -> LimitTable:
    """Solve `problem` with the kernel `kernel_family(width)` for all widths, and compare with the local law.

    On each grid the widths run as a `vmap` batch. On a CPU the batch is cut into groups of similar width, so that
    narrow kernels do not pay for wide ones, and the groups share the cores.

    Args:
        problem: the equations and their data, in concrete numbers.
        kernel_family: makes a kernel from a width, as `lambda a: Bump(-a, a)` does. In a `System` it serves every
            average, or it returns a dict of kernels by average; an average that the dict leaves out keeps its kernel,
            in the reference too.
        widths: positive numbers, in any order.
        time: when to compare.
        cells, scheme, dt: as in `solve`. All runs on a grid take the same steps.
        reference: the local solution. Left out, it is the same run with `Dirac()`. It may be "exact", for that of
            `nl.exact`; a function of x; or cell averages on the finest grid or on a refinement of it. For a
            `System`, give a dict of those by species.
        progress: whether to draw a bar; left out, only on a terminal.
        refinements: how many further grids to run on, each twice as fine. They give each distance its `error`.
        slopes: whether to differentiate each distance in its width.
        of: "density" compares ρ with the local solution, and "average" compares η ∗ ρ with it.
        options: further arguments of `solve`: `convolution`, `tolerance`, `dtype`, `start` and `max_steps`.

    Raises:
        SolveError: if any run fails. It names the widths, and its `table` holds the other runs, or is None.
        Interrupted: after Ctrl-C. Its `table` holds the runs that had finished, or is None.
    """
    if unknown := set(options) - _OPTIONS:
        raise TypeError(f"limit_table takes no argument {', '.join(sorted(unknown))}.")
    if of not in ("density", "average"):
        raise ValueError(f'of must be "density" or "average", got {of!r}.')
    check_problem(problem)
    widths = _widths(widths)
    time, start = checks.concrete(time, "time"), checks.concrete(options.get("start", 0.0), "start")
    kernels = [_kernels(kernel_family, width) for width in widths.tolist()]
    problems = [with_reaches(with_kernels(problem, own), (start, time)) for own in kernels]
    if is_traced((plan_run(problems[0], scheme, cells, None, "auto", None).inputs, reference)):
        raise TypeError(_TRACED)
    if slopes:
        check_differentiable(problem, kernel_family)

    narrowest_and_widest = [problems[k] for k in {int(widths.argmin()), int(widths.argmax())}]
    if reference is None:
        _check_local(problems[0], scheme, kernels[0], (start, time))
    if of == "average" and any(mean.gradient for mean in getattr(problem, "averages", {}).values()):
        raise ValueError('of="average" does not cover the gradient of an average. Use of="density".')
    if of == "average" and reference is not None and reads_past(problem):
        raise ValueError(
            "with a delay or a memory the average reads the past, which a reference at one time lacks. Use "
            'of="density", or leave the reference out.'
        )
    local = lambda: local_problem(problems[0], kernels[0])

    def own_step(cells: CellCounts) -> float:
        """The default steps of the other widths lie between those of the two ends."""
        return min(
            default_dt(one, scheme, cells=cells, start=start, end=time) for one in narrowest_and_widest
        )

    levels = _levels(problem, scheme, cells, refinements)
    policy = step_policy(problem, dt, lambda: own_step(cells), time - start, len(levels) > 1)
    if len(levels) > 1 and diffuses(problem):  # then dt shrinks like h at first, and like h² in the end
        levels = [level._replace(step_share=own_step(level.cells) / own_step(cells)) for level in levels]
    check_size(problems[int(widths.argmax())], levels[-1], time, policy.dt, options)
    finest = grids_for(problem.domain, levels[-1].cells)
    given = None if reference is None else read_reference(problem, reference, time - start, levels[-1].cells)
    finished = FinishedRuns(
        problem=problem,
        widths=widths,
        spans=np.array([cells_spanned(one, finest, (start, time)) for one in problems]),
        levels=levels,
        given=given,
        given_averages=sensed_field(local(), given, time) if given is not None and of == "average" else None,
        of=of,
        tolerance=options.get("tolerance", 0.0),
        slopes={} if slopes else None,
    )
    options["averages"] = of == "average"

    def run(level: Level, dt: float, report: ReportProgress) -> Status:
        solutions, local_runs = finished.begin(level), [(local(), dt)] if reference is None else []
        for number, solution in final_solutions(problems, local_runs, level, time, dt, report, **options):
            solutions[number] = solution
        return Status(np.array([solutions[number].status.code for number in sorted(solutions)]))

    try:
        with progress_bar("limit table", progress) as report:
            refine(levels, policy, run, report)
        if finished.slopes is not None and finished.any_row():
            options["dt"] = policy.dt * levels[-1].step_share
            with progress_bar("slopes", progress) as report:
                for number, slope in field_slopes(problems, kernel_family, widths, levels[-1], time, options):
                    finished.slopes[number] = slope
                    report(len(finished.slopes) / len(widths))
    except KeyboardInterrupt:
        raise StudyInterrupted(finished.table(policy.dt) if finished.any_row() else None) from None
    if failure := finished.failure():
        if finished.any_row():
            failure.table = finished.table(policy.dt)
            failure.add_note(
                f"The other runs are kept, in this exception's attribute `table`:\n{failure.table}"
            )
        raise failure
    return finished.table(policy.dt)


def _widths(widths: ArrayLike) -> Float[np.ndarray, " widths"]:
    if is_traced(widths):
        raise TypeError(_TRACED)
    widths = np.array(checks.vector(widths, "widths"), float)
    if widths.min() <= 0:
        raise ValueError(
            f"widths must be positive, got {widths.min()}. The study adds the local law, of width 0, itself."
        )
    return widths


def _kernels(family: KernelFamily, width: float) -> Kernels:
    if not callable(family):
        raise TypeError(
            f"kernel_family must make a kernel from a width, as lambda a: nl.Bump(-a, a) does; got {family!r}."
        )
    try:
        return family(width)
    except Exception as error:
        error.add_note(f"This was in making the kernel of width {width:g}.")
        raise


def _check_local(problem: Problem | System, scheme: Scheme, kernels: Kernels, times: Interval) -> None:
    """Refuse or doubt a study whose limit is not the run with `Dirac()`."""
    if isinstance(scheme, Characteristics):
        raise ValueError(
            'Characteristics cannot serve the kernel Dirac(), so it needs a reference. Pass reference="exact" '
            "(--reference exact) or cell averages, or use Muscl()."
        )
    named = {
        name: own
        for name, own in kernels_of(problem).items()
        if not isinstance(kernels, Mapping) or name in kernels
    }
    if isinstance(problem, System) and any(problem.averages[name].gradient for name in named):
        raise ValueError(
            "the gradient of an average tends to that of the density, so the local limit is a diffusion equation. To "
            "measure the distance to a solution that you have, pass it as reference=."
        )
    if not all(has_unit_mass(kernel, problem, times) for kernel in named.values()):
        warnings.warn(
            "the kernel has normalize=False, but the reference is the run with Dirac(), of mass 1. If the kernel has "
            "another mass, move that factor into the speed, or pass reference=.",
            stacklevel=3,
        )


def _levels(problem: Problem | System, scheme: Scheme, cells: CellCounts, refinements: int) -> list[Level]:
    """Grids that each double the last. Their dt shrinks like h, as no L1 distance converges faster than h²."""
    if (refinements := checks.count(refinements, "refinements", 0)) > _MOST_REFINEMENTS:
        raise ValueError(f"refinements counts the doublings of the grid, such as 2 or 3; got {refinements}.")
    if refinements:
        check_refinable(problem, scheme)
    counts = np.array([grid.cells for grid in grids_for(problem.domain, cells)])
    grids = [(counts * 2**k).tolist() for k in range(refinements + 1)]
    return [
        Level(own[0] if len(own) == 1 else tuple(own), refined_scheme(scheme, 2**k), 2.0**-k)
        for k, own in enumerate(grids)
    ]
