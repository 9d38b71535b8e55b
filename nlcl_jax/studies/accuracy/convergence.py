"""`convergence`: refine a run, and say how far its answer can be trusted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from nlcl_jax.model import checks
from nlcl_jax.model.functions import trace_pointwise
from nlcl_jax.model.initial import CellAverages, Profile
from nlcl_jax.model.problem import Problem
from nlcl_jax.numerics.grid import Grid
from nlcl_jax.numerics.schemes.base import Scheme
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import RERUNS, default_dt, solve
from nlcl_jax.numerics.status import SolveError
from nlcl_jax.studies.accuracy.extrapolation import Extrapolation, extrapolate
from nlcl_jax.studies.accuracy.result import Convergence
from nlcl_jax.studies.inputs import concrete_problem

_TIME_ORDER = 3  # of the highest-order Runge–Kutta method that a finite-volume scheme uses


def convergence(
    problem: Problem,
    scheme: Scheme,
    time: float,
    *,
    cells: Sequence[int],
    functional: Callable[[Solution], Any] | None = None,
    exact: Any = None,
    dt: float | None = None,
    **options: Any,
) -> Convergence:
    """Solve up to `time` on each grid, and report errors, orders, and an extrapolated value with its error.

    Args:
        problem: the equation and its data, in concrete numbers.
        scheme: as in `solve`. The particles of `Characteristics` are for the coarsest grid, and grow with the cells.
        time: when to compare the runs.
        cells: the grids, each the same whole multiple of the one before, such as [100, 200, 400, 800].
        functional: maps a `Solution` to the one number to study. Left out, the field is studied, in L1.
        exact: the true answer, if known. For a functional, a number. For the field, a function of x, or cell
            averages on the finest grid or on a refinement of it.
        dt: the step on the coarsest grid. It shrinks like h, or like h^(5/3) for `Weno5`, so that the scheme's
            order can show. Left out, it is the scheme's own, halved on all grids while a run is unstable.
        options: passed on to `solve`.
    """
    if isinstance(concrete_problem(problem, "convergence").initial, CellAverages):
        raise TypeError(
            "initial is an array, which fits one grid only. To refine, give Steps or a function of x."
        )
    if functional is not None and not callable(functional):
        raise TypeError(
            f"functional must be a function such as lambda s: s.rho[-1].max(); got {functional!r}."
        )
    if functional is None and options.get("record") is not None:
        raise ValueError("record= drops the field. Leave it out, or give a functional of solution.recorded.")
    grids, ratio = _grids(cells)
    time, length = checks.concrete(time, "time"), problem.domain[1] - problem.domain[0]
    if exact is not None:
        exact = checks.concrete(exact, "exact") if functional else _exact_averages(exact, problem, grids[-1])

    chosen = dt is None
    own = (
        default_dt(problem, scheme, cells=grids[0], start=options.get("start", 0.0), end=time)
        if dt is None
        else dt
    )
    steps = checks.time_step(own) * (grids / grids[0]) ** -max(1.0, getattr(scheme, "order", 1) / _TIME_ORDER)
    particles = scheme.particles * grids // grids[0] if isinstance(scheme, Characteristics) else None
    schemes = [scheme] * len(grids) if particles is None else [Characteristics(count) for count in particles]

    for rerun in range(RERUNS + 1):
        retry = chosen and rerun < RERUNS
        runs = _runs(problem, schemes, time, grids, steps, options, stop_if_unstable=retry)
        if runs is not None:
            break
        steps = steps / 2  # on every grid: a scheme's error depends on dt/h
    assert runs is not None

    failures = {int(n): str(run) for n, run in zip(grids, runs, strict=True) if isinstance(run, SolveError)}
    eps = max((float(np.finfo(run.x.dtype).eps) for run in runs if isinstance(run, Solution)), default=0.0)
    results = [_result(run, functional, n) for n, run in zip(grids, runs, strict=True)]

    def distance(coarse: np.ndarray, fine: Any) -> float:
        gap = np.abs(coarse - np.reshape(fine, (coarse.size, -1)).mean(axis=1)).mean()
        return float(gap if functional else length * gap)

    noise = 16 * eps * max((distance(r, 0 * r) for r in results if np.isfinite(r).all()), default=0.0)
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
    visible = np.where(errors > noise, errors, math.nan)
    return Convergence(
        cells=grids,
        dt=steps,
        particles=particles,
        values=values,
        errors=errors,
        orders=-np.diff(np.log(visible), prepend=math.nan) / math.log(ratio),
        value=value if limit.converged else results[-1] if values is None else float(values[-1]),
        error=limit.error,
        converged=limit.converged,
        reason=limit.reason,
        failures=failures,
        exact=exact is not None,
    )


def _grids(cells: Any) -> tuple[np.ndarray, int]:
    example = "such as [100, 200, 400, 800]"
    if np.ndim(cells) != 1 or len(cells) < 3:
        raise ValueError(f"cells must list at least three grids, {example}; got {cells!r}.")
    grids = np.array([checks.count(count, "cells", 1) for count in cells])
    ratio = int(grids[1] // grids[0])
    if ratio < 2 or (grids[1:] != ratio * grids[:-1]).any():
        raise ValueError(f"cells must grow by one whole factor, {example}; got {grids.tolist()}.")
    return grids, ratio


def _exact_averages(exact: Any, problem: Problem, cells: int) -> np.ndarray:
    if callable(exact):
        with jax.enable_x64(True):
            profile = Profile(trace_pointwise(exact, "exact(x)", np.float64))
            exact = profile.on_cells(Grid(*problem.domain, int(cells)).faces())
    averages = np.asarray(checks.vector(exact, "exact"), float)
    if averages.size % cells:
        raise ValueError(
            f"exact has {averages.size} cell averages. Give them on the finest grid, of {cells} cells, or on a "
            "whole multiple of it."
        )
    return averages


def _runs(
    problem: Problem,
    schemes: Sequence[Scheme],
    time: float,
    grids: np.ndarray,
    steps: np.ndarray,
    options: dict[str, Any],
    stop_if_unstable: bool,
) -> list[Solution | SolveError] | None:
    """Each grid's run or its failure. The finest goes first, so that a study too large is refused at once."""
    runs: list[Solution | SolveError] = []
    for scheme, cells, dt in reversed(list(zip(schemes, grids, steps, strict=True))):
        try:
            runs.append(solve(problem, scheme, [time], cells=int(cells), dt=float(dt), **options))
        except SolveError as error:
            if stop_if_unstable and error.status == "unstable":
                return None
            runs.append(error)
    return runs[::-1]


def _result(
    run: Solution | SolveError, functional: Callable[[Solution], Any] | None, cells: int
) -> np.ndarray:
    """The field, or the functional as an array of one number."""
    if isinstance(run, SolveError):
        return np.full(1 if functional else cells, math.nan)
    if functional is None:
        return np.asarray(run.rho[-1], float)
    value = functional(run)
    if value is None or np.size(value) != 1:
        raise TypeError(
            f"functional must return one number, such as s.rho[-1].max(); got shape {np.shape(value)}."
        )
    return np.asarray(value, float).reshape(1)


def _travelled(changes: np.ndarray, results: list[np.ndarray]) -> np.ndarray:
    failed = np.array([np.isnan(result[0]) for result in results])
    return np.where(failed, math.nan, np.nancumsum(changes))


def _limit_field(
    results: list[np.ndarray], limit: Extrapolation, travelled: np.ndarray
) -> tuple[np.ndarray, Extrapolation]:
    """Continue the last change of the field for the distance that it has still to travel."""
    coarse = results[-2]
    fine = results[-1].reshape(coarse.size, -1).mean(axis=1)
    remaining = limit.value - travelled[-1]
    if not limit.converged or not remaining:
        return fine, limit
    # Near a shock the field does not go on in the same direction, so the correction counts as error too.
    weight = remaining / (travelled[-1] - travelled[-2])
    return fine + weight * (fine - coarse), replace(limit, error=limit.error + remaining)
