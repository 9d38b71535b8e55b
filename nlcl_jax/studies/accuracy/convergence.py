"""`convergence`: refine a run, and say how far its answer can be trusted."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.host.interrupt import interruptible
from nlcl_jax.model import checks
from nlcl_jax.model.equations import STATE, equations_of, species_of
from nlcl_jax.model.problem import Problem, check_problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.schemes.godunov import Godunov
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import default_dt, solve
from nlcl_jax.numerics.status import SolveError, Status
from nlcl_jax.studies.accuracy.extrapolation import Extrapolation, extrapolate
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
from nlcl_jax.studies.accuracy.result import Convergence
from nlcl_jax.studies.fields import Field, coarsened, given_field, l1_distance, last_field, shown_field
from nlcl_jax.studies.inputs import require_concrete

_TIME_ORDER = 3  # of the highest-order Runge–Kutta method that a finite-volume scheme uses
_SMOOTH_ORDER = 1.5  # a solution with a shock shows a lower one

Functional = Callable[[Solution], ArrayLike]
Result = Field | Float[np.ndarray, "1"]  # of one run: its field, or its functional


class GridRun(NamedTuple):
    level: Level
    dt: float
    outcome: Solution | SolveError


@interruptible()
def convergence(
    problem: Problem | System,
    scheme: Scheme,
    time: float,
    *,
    cells: Sequence[int] | Sequence[tuple[int, int]],
    functional: Functional | None = None,
    exact: Any = None,
    dt: float | None = None,
    **options: Any,
) -> Convergence:
    """Solve up to `time` on each grid, and report errors, orders, and an extrapolated value with its error.

    A scheme can converge steadily to a wrong shock. Where the law allows that, and `exact` is not given, the study is
    repeated with `Godunov()`, and it has not converged if the two limits differ.

    Args:
        problem: the equation and its data, in concrete numbers.
        scheme: as in `solve`. The particles of `Characteristics` are for the coarsest grid, and grow with the cells.
        time: when to compare the runs.
        cells: the grids, each the same whole multiple of the one before, such as [100, 200, 400, 800]. In
            the plane each is a pair (nx, ny).
        functional: maps a `Solution` to the one number to study. Left out, the field is studied, in L1,
            summed over the species.
        exact: the true answer, if known. For a functional, a number. For the field, a function of x, or cell
            averages on the finest grid or on a refinement of it; for a `System`, a dict of those.
        dt: the step on the coarsest grid. It shrinks like h, or like h^(5/3) for `Weno5`, so that the scheme's
            order can show; with diffusion, like h². Left out, it is the scheme's own, halved on all grids
            while a run is unstable.
        options: passed on to `solve`. `progress` is called with the fraction done of the whole study.

    Raises:
        Interrupted: after Ctrl-C. Its `table` is the study of the grids that had finished, or None.
    """
    check_problem(problem)
    require_concrete(problem, "convergence")
    check_refinable(problem, scheme)
    if functional is not None and not callable(functional):
        raise TypeError(
            f"functional must be a function such as lambda s: s.rho[-1].max(); got {functional!r}."
        )
    if functional is None and options.get("record") is not None:
        raise ValueError("record= drops the field. Leave it out, or give a functional of solution.recorded.")
    grids, ratio = _grids(cells, len(checks.intervals(problem.domain)))
    time = checks.concrete(time, "time")
    if exact is not None and functional:
        exact = np.array([checks.concrete(exact, "exact")])
    elif exact is not None:
        exact = given_field(problem, exact, "exact", grids[-1])

    runs: list[GridRun] = []
    try:
        _solve_on_grids(runs, problem, scheme, time, grids, ratio, dt, options)
        study = _judged(problem, runs, ratio, functional, exact)
        if exact is not None or not _needs_second_scheme(problem, scheme, study):
            return study
        monotone: list[GridRun] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they have been given for the same problem on the same grids
            _solve_on_grids(monotone, problem, Godunov(), time, grids, ratio, None, options)
    except KeyboardInterrupt:
        raise StudyInterrupted(_judged(problem, runs, ratio, functional, exact) if runs else None) from None
    return _judged(problem, runs, ratio, functional, monotone=_judged(problem, monotone, ratio, functional))


def _solve_on_grids(
    runs: list[GridRun],
    problem: Problem | System,
    scheme: Scheme,
    time: float,
    grids: list[CellCounts],
    ratio: int,
    dt: float | None,
    options: dict[str, Any],
) -> None:
    """Add a run for each grid to `runs`, where Ctrl-C leaves those that have finished."""
    start, report = options.get("start", 0.0), options.get("progress")
    policy = step_policy(
        problem, dt, lambda: default_dt(problem, scheme, cells=grids[0], start=start, end=time), time - start
    )
    power = max(2.0 if diffuses(problem) else 1.0, getattr(scheme, "order", 1) / _TIME_ORDER)
    levels = [
        Level(cells, refined_scheme(scheme, ratio**k), ratio ** (-k * power)) for k, cells in enumerate(grids)
    ]
    check_size(problem, levels[-1], time, policy.dt, options)

    def run(level: Level, dt: float, report_level: ReportProgress) -> Status:
        del runs[grids.index(level.cells) :]
        own = options | {"progress": report_level} if report else options
        outcome: Solution | SolveError
        try:
            outcome = solve(problem, level.scheme, [time], cells=level.cells, dt=dt, **own)
        except SolveError as error:
            outcome = error
        runs.append(GridRun(level, dt, outcome))
        return Status(np.array(outcome.status))

    refine(levels, policy, run, report or (lambda done: None))


def _judged(
    problem: Problem | System,
    grid_runs: list[GridRun],
    ratio: int,
    functional: Functional | None,
    exact: Result | None = None,
    monotone: Convergence | None = None,
) -> Convergence:
    """The errors, the orders and the verdict. `monotone` is the same study with Godunov's scheme."""
    levels, steps, runs = zip(*grid_runs, strict=True)
    grids, scheme = [level.cells for level in levels], levels[0].scheme
    failures = {n: str(run) for n, run in zip(grids, runs, strict=True) if isinstance(run, SolveError)}
    eps = max((float(np.finfo(run.cfl.dtype).eps) for run in runs if isinstance(run, Solution)), default=0.0)
    shapes = [(len(species_of(problem)), *np.atleast_1d(n)) for n in grids]
    results = [_result(run, functional, shape) for shape, run in zip(shapes, runs, strict=True)]

    def distance(coarse: Result, fine: Result) -> float:
        return float(np.abs(coarse - fine)[0]) if functional else l1_distance(problem, coarse, fine)

    eps *= max(16, 2 * math.sqrt(np.max(grids)))  # a cell's average is a difference of two larger numbers
    noise = eps * max((distance(r, 0 * r) for r in results if np.isfinite(r).all()), default=0.0)
    changes = np.array([math.nan, *(distance(*pair) for pair in pairwise(results))])
    values = np.concatenate(results) if functional else None
    # The distance that the field has travelled from run to run converges just if the field does.
    sequence = _travelled(changes, results) if values is None else values
    limit = extrapolate(sequence, ratio, scheme.order, noise=noise)
    value: Any = limit.value
    if values is None:
        value, limit = _limit_field(results, limit, sequence)

    errors = changes if exact is None else np.array([distance(result, exact) for result in results])
    if exact is not None and limit.converged and distance(np.atleast_1d(value), exact) > limit.error + noise:
        reason = "the runs settle, but not on the exact answer given"
        limit = replace(limit, error=math.inf, converged=False, reason=reason)
    if monotone is not None and monotone.converged:
        theirs = np.array(jax.tree.leaves(monotone.value))
        if (gap := distance(np.atleast_1d(value), theirs)) > 2 * (limit.error + monotone.error):
            reason = f"the runs settle, but {gap:.1e} away from those of the monotone scheme Godunov()"
            limit = replace(limit, error=math.inf, converged=False, reason=reason)
    if not limit.converged:
        value = results[-1] if values is None else float(values[-1])
    visible = np.where(errors > noise, errors, math.nan)
    particles = [level.scheme.particles for level in levels if isinstance(level.scheme, Characteristics)]
    return Convergence(
        cells=np.array(grids),
        dt=np.array(steps),
        particles=np.array(particles) if particles else None,
        values=values,
        errors=errors,
        orders=-np.diff(np.log(visible), prepend=math.nan) / math.log(ratio),
        value=value if functional else shown_field(problem, value),
        error=limit.error,
        converged=limit.converged,
        reason=limit.reason,
        failures=failures,
        exact=exact is not None,
    )


def _needs_second_scheme(problem: Problem | System, scheme: Scheme, study: Convergence) -> bool:
    """Whether the runs may have settled on a weak solution that is not the entropy solution.

    Refining cannot tell, since such a scheme converges as steadily as a sound one. It takes a shock, which holds
    the field's order near one, and a flux that is nonlinear in the local density: otherwise weak solutions are unique.
    """
    smooth = study.values is None and study.order > _SMOOTH_ORDER
    if type(scheme) is Godunov or not study.converged or smooth:
        return False
    equations = equations_of(problem, np.dtype(jnp.result_type(float)))
    fluxes = (term.flux for one in equations.species for along in one.terms for term in along)
    return any(mean.dirac for mean in equations.averages) or any(flux.degree(STATE) > 1 for flux in fluxes)


def _grids(cells: Sequence[int] | Sequence[tuple[int, int]], axes: int) -> tuple[list[CellCounts], int]:
    example = "such as [100, 200, 400, 800]" if axes == 1 else "such as [(32, 16), (64, 32), (128, 64)]"
    if np.ndim(cells) != axes or len(cells) < 3:
        raise ValueError(f"cells must list at least three grids, {example}; got {cells!r}.")
    grids = np.array([checks.count(count, "cells", 1) for count in np.ravel(np.array(cells, object))])
    grids = grids.reshape(np.shape(cells))
    ratio = int(np.max(grids[1] // grids[0]))
    if ratio < 2 or (grids[1:] != ratio * grids[:-1]).any():
        raise ValueError(f"cells must grow by one whole factor, {example}; got {grids.tolist()}.")
    return [count if axes == 1 else tuple(count) for count in grids.tolist()], ratio


def _result(run: Solution | SolveError, functional: Functional | None, shape: tuple[int, ...]) -> Result:
    if isinstance(run, SolveError):
        return np.full(1 if functional else shape, math.nan)
    if functional is None:
        return last_field(run.rho).astype(float)
    value = functional(run)
    if value is None or np.size(value) != 1:
        raise TypeError(
            f"functional must return one number, such as s.rho[-1].max(); got shape {np.shape(value)}."
        )
    return np.asarray(value, float).reshape(1)


def _travelled(changes: Float[np.ndarray, " runs"], results: list[Result]) -> Float[np.ndarray, " runs"]:
    failed = np.array([np.isnan(result.flat[0]) for result in results])
    return np.where(failed, math.nan, np.nancumsum(changes))


def _limit_field(
    results: list[Field], limit: Extrapolation, travelled: Float[np.ndarray, " runs"]
) -> tuple[Field, Extrapolation]:
    """Continue the last change of the field for the distance that it has still to travel."""
    if not limit.converged:
        return results[-1], limit
    coarse = results[-2]
    fine = coarsened(results[-1], coarse.shape)
    remaining = limit.value - travelled[-1]
    if not remaining:
        return fine, limit
    # Near a shock the field does not go on in the same direction, so the correction counts as error too.
    weight = remaining / (travelled[-1] - travelled[-2])
    return fine + weight * (fine - coarse), replace(limit, error=limit.error + remaining)
