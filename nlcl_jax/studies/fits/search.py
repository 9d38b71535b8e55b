"""Bounded least squares on runs that can fail, with a verdict that does not rest on the optimiser's word."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nlcl_jax.numerics.status import SolveError, Status

# A point is a minimum if the linearised problem promises less than this share of the squared error,
MAX_GAIN = 1e-3
# or a change of less than this in the residuals, whose norm is 1 for a constant model.
MIN_CHANGE = 1e-4
# One unstable trial may be a step too far. This many mean that the search is heading that way.
UNSTABLE_TRIALS = 3


@dataclass(frozen=True)
class Trial:
    """One run: the residuals and their Jacobian at the unknowns `u`."""

    u: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    modelled: np.ndarray
    status: Status
    compared: int  # the first so many residuals are errors against measurements; the rest are penalties

    @property
    def idle(self) -> np.ndarray:
        """For each unknown, whether it leaves the modelled values as they are."""
        return np.abs(self.jacobian[: self.compared]).max(axis=0) < 1e-12

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def failure(self) -> str | None:
        if self.status != "ok":
            return str(self.status)
        if not (np.isfinite(self.cost) and np.isfinite(self.jacobian).all()):
            return (
                "a derivative is not finite, as that of a square root is at zero. Smooth the formula there."
            )
        return None


Attempt = Callable[[np.ndarray], Trial]


class _Stop(Exception):
    """Ends SciPy's search early."""


@dataclass
class Search:
    """SciPy's trust-region reflective method, which shrinks its region after a failed run."""

    lower: np.ndarray
    upper: np.ndarray
    budget: int
    report: Callable[[float], None]
    evaluations: int = 0
    failed_runs: int = 0
    last_failure: str | None = None

    def _attempt(self, attempt: Attempt, u: np.ndarray) -> Trial:
        trial = attempt(u.copy())
        self.evaluations += 1
        if trial.failure:
            self.failed_runs, self.last_failure = self.failed_runs + 1, trial.failure
        self.report(self.evaluations / (self.evaluations + 8))  # the number of runs to come is unknown
        return trial

    def _descend(self, attempt: Attempt, first: Trial, patience: float) -> tuple[Trial, int]:
        """The best trial, and the number of unstable ones: the descent stops at `patience` of those."""
        from scipy.optimize import least_squares

        best, last, unstable = first, first, 0

        def at(u: np.ndarray) -> Trial:
            nonlocal best, last, unstable
            if not np.array_equal(u, last.u):
                if self.evaluations >= self.budget or unstable >= patience or not np.isfinite(u).all():
                    raise _Stop
                last = self._attempt(attempt, u)
                unstable += bool(last.status == "unstable")
                if not last.failure and last.cost < best.cost:
                    best = last
            return last

        def residuals(u: np.ndarray) -> np.ndarray:
            return np.full_like(last.residuals, np.nan) if at(u).failure else last.residuals

        limits = {"ftol": 1e-7, "xtol": 1e-10, "gtol": 1e-12, "max_nfev": 2 * self.budget}
        with suppress(_Stop), np.errstate(divide="ignore", invalid="ignore"):
            least_squares(residuals, first.u, lambda u: at(u).jacobian, (self.lower, self.upper), **limits)
        return best, unstable

    def minimise(
        self, trials: Callable[[float], Attempt], u: np.ndarray, dt: float, halvings: int
    ) -> tuple[Trial, float]:
        """The best trial and its time step, which is halved up to `halvings` times if runs are unstable."""
        found = None
        for left in range(halvings, -1, -1):
            attempt = trials(dt)
            first = self._attempt(attempt, u)
            if not first.failure:
                best, unstable = self._descend(attempt, first, UNSTABLE_TRIALS if left else np.inf)
                found, u = (best, dt), best.u
                if not unstable or self.evaluations >= self.budget or self.is_minimum(best):
                    break
            elif first.status != "unstable":
                break
            dt /= 2
        if found is None:
            raise SolveError(
                f"the run fails at the starting values of the fit: {first.failure}", first.status
            )
        return found

    def is_minimum(self, trial: Trial) -> bool:
        """Small steps prove nothing: the optimiser also takes them at the edge of a region where runs fail."""
        from scipy.optimize import lsq_linear

        q, r = np.linalg.qr(trial.jacobian)
        room = (self.lower - trial.u, self.upper - trial.u)
        step = lsq_linear(r, -q.T @ trial.residuals, room, method="bvls", tol=1e-14).x
        gain = trial.cost - np.sum((trial.residuals + trial.jacobian @ step) ** 2)
        return bool(gain <= MAX_GAIN * trial.cost + MIN_CHANGE**2)


def verdict(search: Search, best: Trial) -> tuple[bool, str, list[str | None]]:
    """Whether the search converged, the same in words, and the bound on which each unknown sits."""
    # An unknown sits on a bound if it is near it, and on its own would go at least as far.
    curvature = np.sum(best.jacobian**2, axis=0)
    alone = -(best.residuals @ best.jacobian) / np.where(curvature > 0, curvature, 1)
    low = best.u - search.lower < np.clip(-alone, 1e-9, 1e-3)
    high = search.upper - best.u < np.clip(alone, 1e-9, 1e-3)
    sides = ["lower" if below else "upper" if above else None for below, above in zip(low, high, strict=True)]
    if best.idle.all():
        cause = "the error does not depend on the unknowns here. Start elsewhere, and check the units."
    elif search.is_minimum(best):
        return True, "Converged.", sides
    elif search.failed_runs and search.evaluations < search.budget:
        cause = f"failed runs blocked the search. The last: {search.last_failure}"
    elif search.evaluations >= search.budget:
        cause = "the search used up its runs. Raise max_evaluations, or start from the values found."
        cause += f" The last failed run: {search.last_failure}" if search.failed_runs else ""
    else:
        cause = "the search stalled where the error still has a slope, as at a kink. Try another start."
    return False, f"NOT converged: {cause}", sides
