"""`convergence`: refine a run, and say how far its answer can be trusted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.model import checks
from nlcl_jax.model.equations import species_of
from nlcl_jax.model.functions import Function
from nlcl_jax.model.problem import Problem, check_problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts, grids_for
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.planning.data import datum_on
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import default_dt, solve
from nlcl_jax.numerics.status import SolveError, Status
from nlcl_jax.studies.accuracy.extrapolation import Extrapolation, extrapolate
from nlcl_jax.studies.accuracy.result import Convergence
from nlcl_jax.studies.fields import Field, coarsened, given_field, l1_distance, last_field, shown_field
from nlcl_jax.studies.inputs import require_concrete

_TIME_ORDER = 3  # of the highest-order Runge–Kutta method that a finite-volume scheme uses

Result = Field | Float[np.ndarray, "1"]  # of one run: its field, or its functional


def convergence(
    problem: Problem | System,
    scheme: Scheme,
    time: float,
    *,
    cells: Sequence[int] | Sequence[tuple[int, int]],
    functional: Callable[[Solution], ArrayLike] | None = None,
    exact: Any = None,
    dt: float | None = None,
    **options: Any,
) -> Convergence:
    """Solve up to `time` on each grid, and report errors, orders, and an extrapolated value with its error.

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
        options: passed on to `solve`.
    """
    check_problem(problem)
    require_concrete(problem, "convergence")
    if any(not callable(one.initial) and getattr(one.initial, "ndim", 0) for one in species_of(problem)):
        raise TypeError(
            "initial is an array, which fits one grid only. To refine, give Steps or a function of x."
        )
    diffuses = not all(isinstance(one.diffusion, checks.Zero) for one in species_of(problem))
    if diffuses and isinstance(scheme, LaxFriedrichs):
        raise ValueError(
            "with diffusion dt must shrink like h², so the viscosity h²/(6·dt) of LaxFriedrichs never vanishes, and "
            "its runs would settle on another equation. Use Godunov(), Muscl() or Weno5()."
        )
    if functional is not None and not callable(functional):
        raise TypeError(
            f"functional must be a function such as lambda s: s.rho[-1].max(); got {functional!r}."
        )
    if functional is None and options.get("record") is not None:
        raise ValueError("record= drops the field. Leave it out, or give a functional of solution.recorded.")
    grids, ratio = _grids(cells, len(checks.intervals(problem.domain)))
    time, factors = checks.concrete(time, "time"), ratio ** np.arange(len(grids))
    if exact is not None and functional:
        exact = np.array([checks.concrete(exact, "exact")])
    elif exact is not None:
        exact = given_field(problem, exact, "exact", lambda own: _exact_averages(own, problem, grids[-1]))

    start = options.get("start", 0.0)
    policy = StepPolicy(dt, lambda: default_dt(problem, scheme, cells=grids[0], start=start, end=time))
    shares = factors ** -max(2.0 if diffuses else 1.0, getattr(scheme, "order", 1) / _TIME_ORDER)
    particles = scheme.particles * factors if isinstance(scheme, Characteristics) else None
    schemes = (
        [scheme] * len(grids) if particles is None else [Characteristics(int(count)) for count in particles]
    )

    def attempt(dt: float) -> list[Solution | SolveError]:
        """Each grid's run or its failure. The finest goes first, so that a study too large is refused at once."""
        runs: list[Solution | SolveError] = []
        for own, count, share in reversed(list(zip(schemes, grids, shares.tolist(), strict=True))):
            try:
                runs.append(solve(problem, own, [time], cells=count, dt=dt * share, **options))
            except SolveError as error:
                runs.append(error)
        return runs[::-1]

    # A shorter step is taken on every grid: a scheme's error depends on dt/h.
    runs = policy.run(attempt, lambda runs: Status(np.array([run.status for run in runs])))
    failures = {n: str(run) for n, run in zip(grids, runs, strict=True) if isinstance(run, SolveError)}
    eps = max((float(np.finfo(run.cfl.dtype).eps) for run in runs if isinstance(run, Solution)), default=0.0)
    shapes = [(len(species_of(problem)), *np.atleast_1d(n)) for n in grids]
    results = [_result(run, functional, shape) for shape, run in zip(shapes, runs, strict=True)]

    def distance(coarse: Result, fine: Result) -> float:
        return float(np.abs(coarse - fine)[0]) if functional else l1_distance(problem, coarse, fine)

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
    if not limit.converged:
        value = results[-1] if values is None else float(values[-1])
    visible = np.where(errors > noise, errors, math.nan)
    return Convergence(
        cells=np.array(grids),
        dt=policy.dt * shares,
        particles=particles,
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


def _exact_averages(
    exact: Function | ArrayLike, problem: Problem | System, cells: CellCounts
) -> Float[np.ndarray, "*cells"]:
    grids = grids_for(problem.domain, cells)
    if callable(exact):
        with jax.enable_x64(True):
            exact = datum_on(exact, grids, "exact(x)")[0].on_cells(*(grid.faces() for grid in grids))
    averages = np.asarray(checks.vector(exact, "exact", len(grids)), float)
    if np.any(np.mod(averages.shape, cells)):
        raise ValueError(
            f"exact has {' by '.join(map(str, averages.shape))} cell averages. Give them on the finest grid, of "
            f"{cells} cells, or on a whole multiple of it."
        )
    return coarsened(averages, tuple(np.atleast_1d(cells)))


def _result(
    run: Solution | SolveError, functional: Callable[[Solution], ArrayLike] | None, shape: tuple[int, ...]
) -> Result:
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
    coarse = results[-2]
    fine = coarsened(results[-1], coarse.shape)
    remaining = limit.value - travelled[-1]
    if not limit.converged or not remaining:
        return fine, limit
    # Near a shock the field does not go on in the same direction, so the correction counts as error too.
    weight = remaining / (travelled[-1] - travelled[-2])
    return fine + weight * (fine - coarse), replace(limit, error=limit.error + remaining)
