"""Bounded least squares from several starts at once, on runs that can fail.

SciPy's optimisers call their function for one point at a time, so they cannot share a batch. Here each start
has its own Levenberg-Marquardt descent, and SciPy solves the linear problem of each step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.status import SolveError, Status

# A point is a minimum if the linearised problem promises less than this share of the squared error,
MAX_GAIN = 1e-3
# or a change of less than this in the residuals, whose norm is 1 for a constant model.
MIN_CHANGE = 1e-4
POLISH = 1e-3  # the best start goes on until a step promises this share of that
PATIENCE = 20  # another is given up when so many steps like its next would not catch up with the best
# One unstable trial may be a step too far. This many mean that the search is heading that way.
UNSTABLE_TRIALS = 3
FIRST_DAMPING = 0.1  # times the cost; the bounds of a parameter are 1 apart

Guess = Float[np.ndarray, " unknowns"]
Matrix = Float[np.ndarray, "_ unknowns"]
Attempt = Callable[[Matrix, float], list["Trial"]]


@dataclass(frozen=True)
class Trial:
    """One run: the residuals and their Jacobian at the unknowns `u`."""

    u: Guess
    residuals: Float[np.ndarray, " residuals"]
    jacobian: Float[np.ndarray, "residuals unknowns"]
    modelled: dict[str, np.ndarray]
    status: Status
    compared: int  # the first so many residuals are errors against measurements; the rest are penalties

    @property
    def idle(self) -> Bool[np.ndarray, " unknowns"]:
        """For each unknown, whether it leaves the modelled values as they are."""
        return np.abs(self.jacobian[: self.compared]).max(axis=0) < 1e-12

    @cached_property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def slack(self) -> float:
        """The difference in cost that does not count."""
        return MAX_GAIN * self.cost + MIN_CHANGE**2

    @cached_property
    def failure(self) -> str | None:
        if self.status != "ok":
            return str(self.status)
        if not (np.isfinite(self.cost) and np.isfinite(self.jacobian).all()):
            return (
                "a derivative is not finite, as that of a square root is at zero. Smooth the formula there."
            )
        return None

    @cached_property
    def _triangle(self) -> np.ndarray:
        triangle = np.linalg.qr(np.column_stack([self.jacobian, self.residuals]), mode="r")
        return np.asarray(triangle)[: self.u.size]

    @property
    def gradient(self) -> Guess:
        """Of half the cost."""
        return self.residuals @ self.jacobian

    def step(self, down: Guess, up: Guess, bend: Matrix, damping: float) -> tuple[Guess, float]:
        """The best damped step between these limits, and the fall in cost that it promises.

        The cost is taken as that of the linearised residuals, plus |bend @ step|².
        """
        from scipy.optimize import lsq_linear

        model = np.vstack([self._triangle[:, :-1], bend])
        # A trace of damping leaves alone what the error does not depend on.
        brake = (damping**0.5 + 1e-6 * (np.abs(model).max() or 1)) * np.eye(self.u.size)
        now = np.pad(self._triangle[:, -1], (0, len(bend)))
        target = np.pad(-now, (0, self.u.size))
        step = lsq_linear(np.vstack([model, brake]), target, (down, up), method="bvls", tol=1e-14).x
        return step, float(now @ now - np.sum((now + model @ step) ** 2))

    def gain(self, lower: Guess, upper: Guess) -> float:
        """The most that the linearised problem promises within the bounds."""
        return self.step(lower - self.u, upper - self.u, np.zeros((0, self.u.size)), 0.0)[1]


def _room(gap: Guess) -> Guess:
    """A bound is neared in stages, and never met: on it a model may be invalid, as with a width of zero."""
    return gap * np.where(gap > 0.01, 0.9, 0.999)


def _secant(missed: Matrix, old: Trial, new: Trial) -> Matrix:
    """Dennis, Gay and Welsch's update of the curvature that linearising misses, which large residuals cause."""
    step, change = new.u - old.u, new.residuals @ (new.jacobian - old.jacobian)
    if not step.any():
        return missed
    if expected := abs(step @ missed @ step):
        missed = missed * min(1, abs(step @ change) / expected)
    turn = new.gradient - old.gradient
    turn = turn / (turn @ step) if turn @ step > 0 else step / (step @ step)
    error = change - missed @ step
    return missed + np.outer(error, turn) + np.outer(turn, error) - (error @ step) * np.outer(turn, turn)


class Descent:
    """The way down from one start. `next` is the point that it wants run, and `best` the lowest so far."""

    def __init__(self, start: Guess, lower: Guess, upper: Guess) -> None:
        self.lower, self.upper, self.failed_runs = lower, upper, 0
        self.failed: Trial | None = None
        self.restart(start)

    def restart(self, u: Guess) -> None:
        self.best: Trial | None = None
        self.next, self.promise, self.unstable = u, np.inf, 0
        self._damping, self._missed = 0.0, np.zeros((u.size, u.size))

    def take(self, trial: Trial) -> None:
        """Learn from the run at `next`, and choose another."""
        if trial.failure:
            self.failed_runs, self.failed = self.failed_runs + 1, trial
            self.unstable += bool(trial.status == "unstable")
        if self.best is None:
            if trial.failure:
                return
            self.best, self._damping = trial, FIRST_DAMPING * trial.cost
        else:
            self._missed = self._missed if trial.failure else _secant(self._missed, self.best, trial)
            if not trial.failure and trial.cost < self.best.cost:
                kept = min((self.best.cost - trial.cost) / max(self.promise, 1e-150), 1)
                self.best, self._damping = trial, self._damping * max(0.1, 1 - (2 * kept - 1) ** 3)
            elif length := np.sum((trial.u - self.best.u) ** 2):  # at least about halve the step
                self._damping = max(3 * self._damping, self.promise / length)
        sizes, axes = np.linalg.eigh(self._missed)
        u, bend = self.best.u, (axes * np.sqrt(np.maximum(sizes, 0))).T
        step, self.promise = self.best.step(
            -_room(u - self.lower), _room(self.upper - u), bend, self._damping
        )
        self.next = np.clip(u + step, self.lower, self.upper)

    @property
    def cost(self) -> float:
        return np.inf if self.best is None else self.best.cost

    @property
    def floor(self) -> float:
        """The least cost that the linearised problem sees within the bounds."""
        return np.inf if self.best is None else self.cost - self.best.gain(self.lower, self.upper)


@dataclass(frozen=True)
class Found:
    """The end of a search. `sides` are the bounds that hold `best`, and `ends` where each start got to."""

    best: Trial
    dt: float
    converged: bool
    message: str
    sides: list[str | None]
    evaluations: int
    failed_runs: int
    starts: int
    ends: list[Trial]

    @property
    def agreeing(self) -> int:
        """How many starts ended about as low as the best."""
        return sum(end.cost <= self.best.cost + 10 * self.best.slack for end in self.ends)


def _leader(descents: list[Descent]) -> tuple[Descent, Trial]:
    """The lowest, and among equals the first: so more starts change a result only by improving it."""
    running = [(descent, descent.best) for descent in descents if descent.best is not None]
    lowest = min(descent.cost for descent in descents)
    return next(
        (descent, best) for descent, best in running if best.cost <= lowest + 10 * POLISH * best.slack
    )


def _settled(descents: list[Descent]) -> bool:
    leader, best = _leader(descents)
    hopeful = lambda d: (
        d.promise > 0.1 * best.slack and d.cost - PATIENCE * d.promise < best.cost - best.slack
    )
    others = (descent for descent in descents if descent is not leader and descent.best is not None)
    return leader.promise <= POLISH * best.slack and not any(map(hopeful, others))


def _blocked(descents: list[Descent], trials: int) -> Trial | None:
    """An unstable run of a descent that has had so many, and that sees lower ground than any has reached."""
    _, best = _leader(descents)
    for descent in descents:
        unstable = descent.unstable >= trials and descent.failed and descent.failed.status == "unstable"
        if unstable and descent.floor < best.cost - best.slack:
            return descent.failed
    return None


def minimise(
    attempt: Attempt,
    starts: Matrix,
    bounds: tuple[Guess, Guess],
    policy: StepPolicy,
    budget: int,
    report: Callable[[float], None] = lambda fraction: None,
) -> Found:
    """Descend from all the starts, with one call of `attempt(batch, dt)` for each step of them all.

    The first start is the user's, and must run. Another that fails is moved towards it until it runs.
    """
    descents = [Descent(start, *bounds) for start in starts]
    evaluations, reached = 0, None
    while reached is None or evaluations < budget:
        trials = attempt(np.array([descent.next for descent in descents]), policy.dt)
        evaluations += 1
        report(evaluations / (evaluations + 8))  # the number of runs to come is unknown
        for descent, trial in zip(descents, trials, strict=True):
            descent.take(trial)
            if descent.best is None:
                descent.restart((descent.next + descents[0].next) / 2 if trial is not trials[0] else trial.u)
        if descents[0].best is None:
            if policy.shrink(trials[0].status):
                _restart(descents)
                continue
            if reached is not None:
                break
            cause = f"the run fails at the starting values of the fit: {trials[0].failure}"
            raise SolveError(cause, trials[0].status)
        (leader, best), settled = _leader(descents), _settled(descents)
        reached = leader, best, policy.dt, [descent.best for descent in descents if descent.best]
        unstable = _blocked(descents, 1) if settled else _blocked([leader], UNSTABLE_TRIALS)
        if unstable and policy.shrink(unstable.status):
            _restart(descents)
        elif settled:
            break
    leader, best, dt, ends = reached
    message = _verdict(leader, best, evaluations >= budget)
    sides = _sides(best, *bounds)
    counts = evaluations, leader.failed_runs, len(starts), ends
    return Found(best, dt, message == "Converged.", message, sides, *counts)


def _restart(descents: list[Descent]) -> None:
    """With another time step the costs are others."""
    for descent in descents:
        descent.restart(descent.next if descent.best is None else descent.best.u)


def _sides(best: Trial, lower: Guess, upper: Guess) -> list[str | None]:
    """An unknown sits on a bound if it is near it, and on its own would go at least as far."""
    curvature = np.sum(best.jacobian**2, axis=0)
    alone = -best.gradient / np.where(curvature > 0, curvature, 1)
    low = best.u - lower < np.clip(-alone, 1e-9, 1e-3)
    high = upper - best.u < np.clip(alone, 1e-9, 1e-3)
    return ["lower" if below else "upper" if above else None for below, above in zip(low, high, strict=True)]


def _verdict(leader: Descent, best: Trial, spent: bool) -> str:
    """Small steps prove nothing: a descent also takes them at the edge of a region where runs fail."""
    failure = leader.failed and leader.failed.failure
    if best.idle.all():
        cause = "the error does not depend on the unknowns here. Start elsewhere, and check the units."
    elif best.gain(leader.lower, leader.upper) <= best.slack:
        return "Converged."
    elif spent:
        cause = "the search used up its runs. Raise max_evaluations, or start from the values found."
        cause += f" The last failed run: {failure}" if failure else ""
    elif failure:
        cause = f"failed runs blocked the search. The last: {failure}"
    else:
        cause = "the search stalled where the error still has a slope, as at a kink. Try another start."
    return f"NOT converged: {cause}"
