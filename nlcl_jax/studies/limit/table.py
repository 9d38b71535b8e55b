"""The nonlocal-to-local study: how far the solution is from the local law's as the kernel narrows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.scheduler import Lanes
from nlcl_jax.host.progress import progress_bar
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval, Numbers
from nlcl_jax.model.equations import kernels_of, species_of
from nlcl_jax.model.kernels import Dirac
from nlcl_jax.model.plane_kernels import Kernels, supports
from nlcl_jax.model.problem import Problem, check_problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts, cell_count, grids_for
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.planning.arguments import Plan, plan_run
from nlcl_jax.numerics.planning.resolution import Resolution
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import MAX_STEPS, default_dt
from nlcl_jax.numerics.status import SolveError, Status
from nlcl_jax.numerics.stepping.batches import Ensemble, run_ensembles
from nlcl_jax.numerics.stepping.schedule import output_times, schedule_steps
from nlcl_jax.studies.fields import Shown, given_field, l1_distance, last_field, shown_field
from nlcl_jax.studies.limit.bands import bands

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Group(NamedTuple):
    """Runs that share a reach and a step."""

    members: list[int]
    reach: Interval | None
    dt: float


@dataclass(frozen=True)
class LimitTable:
    """The L1 `distance` at each of the `widths`, between `rho[width, cell]` and the local `reference[cell]`.

    For a `System` these two are dicts by species. In the plane they are indexed by (ix, iy), at `x` and `y`.
    """

    widths: Float[np.ndarray, " widths"]
    distance: Float[np.ndarray, " widths"]
    x: Float[np.ndarray, " nx"]
    rho: Shown
    reference: Shown
    dt: float
    y: Float[np.ndarray, " ny"] | None = None

    def __str__(self) -> str:
        rows = (f"{a:10.5g} {1 / a:10.5g} {d:12.8f}" for a, d in zip(self.widths, self.distance, strict=True))
        return "\n".join([f"{'width':>10} {'1/width':>10} {'L1 distance':>12}", *rows])

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the distance against 1/width, and return the axes."""
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        order = np.argsort(-self.widths)
        ax.plot(1 / self.widths[order], self.distance[order], **{"marker": "o", **style})
        ax.set(xlabel="1 / width", ylabel="L1 distance to the local solution")
        return ax


def limit_table(
    problem: Problem | System,
    kernel_family: Callable[[float], Kernels],
    widths: ArrayLike,
    *,
    time: float,
    cells: int | tuple[int, int],
    scheme: Scheme,
    dt: float | None = None,
    reference: ArrayLike | Mapping[str, ArrayLike] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> LimitTable:
    """Solve `problem` with the kernel `kernel_family(width)` for all widths, and compare with the local law.

    The widths run as a `vmap` batch. On a CPU the batch is cut into groups of similar width, so that narrow
    kernels do not pay for wide ones, and the groups share the cores.

    Args:
        problem: its own kernel is ignored.
        kernel_family: makes a kernel from a plain float, as `lambda a: Bump(-a, a)` does. In a
            `System` it serves every average, or it returns a dict of kernels by average.
        widths: positive numbers, in any order.
        time: when to compare.
        cells, scheme, dt: as in `solve`. All runs take the same steps.
        reference: cell averages of the local solution. Left out, it is the same run with `Dirac()`, which a
            `System` of several species does not have. For a `System` it is a dict by species.
        progress: whether to draw a bar; left out, only on a terminal.
        options: further arguments of `solve`: `convolution`, `tolerance`, `dtype`, `start` and `max_steps`.

    Raises:
        SolveError: if any run fails; it names the widths.
    """
    if unknown := set(options) - {"convolution", "tolerance", "dtype", "start", "max_steps"}:
        raise TypeError(f"limit_table takes no argument {', '.join(sorted(unknown))}.")
    widths = np.array(checks.vector(widths, "widths"), float)
    if widths.min() <= 0:
        raise ValueError(f"widths must be positive, got {widths.min()}.")
    check_problem(problem)
    grids = grids_for(problem.domain, cells)

    def read(given: ArrayLike) -> Numbers:
        if (given := checks.vector(given, "reference", len(grids))).shape != tuple(
            grid.cells for grid in grids
        ):
            has = f"length {given.size}" if given.ndim == 1 else f"shape {given.shape}"
            raise ValueError(f"reference has {has}, but cells = {cells}. Give one average a cell.")
        return given

    local = None
    if reference is not None:
        local = given_field(problem, reference, "reference", read)
    elif len(species_of(problem)) > 1 or any(a.gradient for a in getattr(problem, "averages", {}).values()):
        raise ValueError(
            "the local limit is defined here only for one species, and for no gradient of an average. To measure "
            "the distance to a solution that you have, pass it as reference=."
        )
    problems = [_with_kernel(problem, kernel_family(float(width))) for width in widths]
    start = options.get("start", 0.0)
    policy = StepPolicy(
        dt,
        lambda: min(
            default_dt(one, scheme, cells=cells, start=start, end=time) for one in _ends(problems, widths)
        ),
    )

    def attempt(dt: float) -> tuple[np.ndarray, Status]:
        local_steps = [dt] if local is None else []
        return final_states(
            problems, scheme, local_steps, time=time, cells=cells, dt=dt, progress=progress, **options
        )

    rho, status = policy.run(attempt, lambda result: result[1])
    require_success(status, widths)
    rho, local = rho[: widths.size], rho[-1] if local is None else local
    distance = np.array([l1_distance(problem, own, local) for own in rho])
    x, y, *_ = [*(grid.centres() for grid in grids), None]
    return LimitTable(
        widths, distance, x, shown_field(problem, rho, 1), shown_field(problem, local), policy.dt, y
    )


def _ends(problems: list[Problem | System], widths: Float[np.ndarray, " widths"]) -> list[Problem | System]:
    """The narrowest and the widest, between which the default step of the others lies."""
    return [problems[k] for k in {int(widths.argmin()), int(widths.argmax())}]


def _with_kernel(problem: Problem | System, kernel: Kernels) -> Problem | System:
    if isinstance(problem, Problem):
        return problem.replace(kernel=kernel)
    kernels = kernel if isinstance(kernel, Mapping) else dict.fromkeys(problem.averages, kernel)
    if kernels.keys() != problem.averages.keys():
        raise ValueError(
            f"kernel_family must give a kernel for each of {list(problem.averages)}, not {list(kernels)}."
        )
    return problem.replace(
        averages={name: a.replace(kernel=kernels[name]) for name, a in problem.averages.items()}
    )


def require_success(status: Status, widths: Float[np.ndarray, " widths"]) -> None:
    """Raise `SolveError` if a run of `final_states` failed."""
    if (failed := status != "ok").any():
        names = [*(f"{width:g}" for width in widths), *["0 (the local law)"] * (failed.size - widths.size)]
        raise SolveError(
            f"the runs of width {', '.join(np.array(names)[failed])} failed: {status[failed]}", status[failed]
        )


def final_states(
    problems: Sequence[Problem | System],
    scheme: Scheme,
    local_steps: list[float],
    *,
    time: float,
    cells: CellCounts,
    dt: float,
    progress: bool | None = None,
    start: float = 0.0,
    max_steps: int = MAX_STEPS,
    convolution: str = "auto",
    tolerance: float = 0.0,
    dtype: DTypeLike | None = None,
) -> tuple[Float[np.ndarray, "runs species ..."], Status]:
    """The densities at `time`, as [run, species, *cells], and how each run ended.

    The problems differ only in their kernels. After them comes the local law, with each of `local_steps` for dt.
    """
    start, max_steps = checks.concrete(start, "start"), checks.count(max_steps, "max_steps", 1)
    times, grids = output_times([checks.concrete(time, "time")], start), grids_for(problems[0].domain, cells)
    ends = [
        np.array([supports(k, len(grids)) for k in kernels_of(one).values()] or [((0.0, 0.0),)], float)
        for one in problems
    ]
    on_cpu = Lanes.local().on_cpu
    # On a GPU a tolerance would split the batch and add launches, to save sums that take no time there.
    tolerance = tolerance if on_cpu or not 0 < tolerance < 1 else 0.0
    found = bands(np.array([(own.min(), own.max()) for own in ends]), grids, tolerance, on_cpu)
    groups, last = [Group(band.members, band.reach, dt) for band in found], found[-1]
    for member, step in enumerate(local_steps, len(problems)):
        if last.takes_local and step == dt:
            last.members.append(member)
        else:
            groups.append(Group([member], last.reach if last.takes_local else None, step))
    problems = [*problems, *(_with_kernel(problems[0], Dirac()) for _ in local_steps)]
    kinds: list[tuple[type, ...]] = [tuple(map(type, kernels_of(one).values())) for one in problems]
    samples = dict(zip(kinds, problems, strict=True))
    # To a scheme with no Riemann solver `Dirac()` is a kernel like any other, so the band's plan serves it.
    if last.takes_local and isinstance(problems[0], Problem) and not getattr(scheme, "riemann", True):
        kinds[len(ends) :] = [kinds[last.members[0]]] * len(local_steps)

    @cache
    def band_plan(reach: Interval | None, kind: tuple[type, ...]) -> Plan:
        """Checked and traced once for each band and class of kernel."""
        return plan_run(samples[kind], scheme, cells, reach, convolution, dtype, tolerance)

    def ensembles(groups: list[Group], exact: bool) -> Iterator[Ensemble]:
        for members, reach, step in groups:
            step = checks.time_step(step)
            plans = [band_plan(reach, kinds[i]).with_kernels(problems[i]) for i in members]
            schedule = schedule_steps(times, start, step, max_steps, cell_count(grids))
            clock = np.float64(start), np.float64(step), times
            methods = [(plan.exact_in_time() if exact else plan).method(start, step) for plan in plans]
            for _, alike in groupby(methods, jax.tree.structure):
                yield Ensemble(list(alike), schedule, clock, seldom_ffts=tolerance > 0 and not exact)

    inputs, layout, _ = band_plan(groups[0].reach, kinds[groups[0].members[0]])
    Resolution(inputs, layout, start, float(times[0])).check(dt)
    solutions: dict[int, Solution] = {}
    with progress_bar("limit table", progress) as report:
        for exact in (False, True):  # a run whose averages changed too suddenly to be extrapolated runs again
            members = [i for group in groups for i in group.members]
            solved = run_ensembles(ensembles(groups, exact), len(members), report)
            solutions |= zip(members, solved, strict=True)
            missed = {i for i in members if solutions[i].status == "tolerance_missed"}
            groups = [group._replace(members=[i for i in group.members if i in missed]) for group in groups]
    ordered = [solutions[i] for i in range(len(problems))]
    return np.stack([last_field(run.rho) for run in ordered]), Status(
        np.stack([run.status.code for run in ordered])
    )
