"""Searching for the unknowns on the training window: those of the model, and those of its local rival."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from nlcl_jax.calibration.fits import law
from nlcl_jax.calibration.fits.intervals import Spread
from nlcl_jax.calibration.fits.misfit import Misfit
from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.predictor import Local, Setup, Solver
from nlcl_jax.calibration.fits.road import LaneCounts, Ramps, Road, RoadPlan
from nlcl_jax.calibration.fits.runs import Runs
from nlcl_jax.calibration.fits.search import Found, Guess, Matrix, Trial, minimise
from nlcl_jax.calibration.fits.site import Site
from nlcl_jax.calibration.fits.unknowns import Unknowns
from nlcl_jax.calibration.fits.window import TimeWindow
from nlcl_jax.calibration.measurements import SpaceTime
from nlcl_jax.host.progress import progress_bar
from nlcl_jax.model.functions import pointwise
from nlcl_jax.model.kernels import Dirac
from nlcl_jax.numerics.mesh.grid import GivenReach
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.status import SolveError

FINE_EVALUATIONS = 4
NUDGE = 1e-3  # of a difference quotient, as a share of the range between the bounds


@dataclass(frozen=True)
class Trainer:
    window: TimeWindow
    solver: Solver
    setup: Setup
    dt: float | None
    starts: int
    budget: int
    progress: bool | None

    def _runs(self, site: Callable[[Guess], Site], reach: GivenReach = None) -> Runs:
        return Runs(site, self.solver.scheme, self.setup.boundary, {**self.solver.numerics, "reach": reach})

    def on_road(self, unknowns: Unknowns, lanes: LaneCounts | None, ramps: Ramps) -> Unknowns:
        """The unknowns with those of the lanes and the ramps."""

        def traffic(road: Road) -> tuple[float, float]:
            site = Site.of(unknowns.model, *unknowns.parts(unknowns.first)[:2], road)
            rho = np.concatenate(
                [np.ravel(part) for part in self._runs(lambda _: site).density(None, self.window)]
            )
            levels, grid = np.linspace(0, rho.max(), 50), self.window.grid
            place = jnp.asarray(grid.times[0]), jnp.asarray((grid.first + grid.last) / 2)
            flows = levels * np.asarray(pointwise(law.steady_speed(site.model), *place, jnp.asarray(levels)))
            return float(np.nanmax(np.abs(flows))), float(rho.mean())

        return replace(unknowns, plan=RoadPlan(lanes, ramps, self.window, traffic))

    def _policy(self, runs: Runs, points: Matrix) -> StepPolicy:
        return StepPolicy(self.dt, lambda: min(runs.default_dt(u, self.window) for u in points))

    def _search(
        self, runs: Runs, unknowns: Unknowns, starts: Matrix, policy: StepPolicy, label: str
    ) -> tuple[Found, Misfit]:
        misfit = Misfit(runs, unknowns, self.window, self.setup.match)
        with progress_bar(label, self.progress) as report:
            return minimise(misfit, starts, unknowns.bounds, policy, self.budget, report), misfit

    def train(self, unknowns: Unknowns, reach: GivenReach) -> tuple[Found, Spread, Model]:
        """The minimum, how well the data fix it, and the problem there."""
        runs = self._runs(unknowns.site, reach)
        starts = unknowns.starts(self.starts)
        found, misfit = self._search(runs, unknowns, starts, self._policy(runs, starts[:1]), "fitting")
        spread = Spread(found, misfit, unknowns.bounds)
        return found, spread, runs.problem(found.best.u, self.window)

    def refined(self, unknowns: Unknowns, found: Found, reach: GivenReach) -> Trial | None:
        """Where a few steps from the minimum lead on a grid twice as fine; None if that grid cannot be run.

        The derivatives are differences, since a plain run takes a third of the time to compile.
        """
        numerics = {
            **self.solver.numerics,
            "reach": reach,
            "max_steps": 4 * self.solver.numerics["max_steps"],
        }
        runs, window = (
            Runs(unknowns.site, self.solver.scheme, self.setup.boundary, numerics),
            self.window.refined(),
        )
        misfit, policy = (
            Misfit(runs, unknowns, window, self.setup.match),
            StepPolicy(None, lambda: found.dt / 2),
        )

        residuals = lambda u: misfit.residuals(u, runs.predict(u, window, policy)[0])

        def attempt(batch: Matrix, _: float) -> list[Trial]:
            (u,) = batch
            here, steps = residuals(u), np.where(u + NUDGE < unknowns.bounds[1], NUDGE, -NUDGE)
            changes = np.column_stack([residuals(u + step) - here for step in np.diag(steps)])
            return [replace(found.best, u=u, residuals=here, jacobian=changes / steps)]

        try:
            return minimise(attempt, found.best.u[None], unknowns.bounds, policy, FINE_EVALUATIONS).best
        except SolveError:
            return None

    def local(self, unknowns: Unknowns, fitted: Guess) -> tuple[Local | None, dict[str, SpaceTime]]:
        """The best local model and its fields; None if that law cannot be run. One start is the `fitted` point."""
        unknowns = replace(unknowns, kernel=Dirac())
        try:
            unknowns.site(unknowns.first)
        except ValueError:  # the gradient of an average has no local form
            return None, {}
        runs, starts = self._runs(unknowns.site), unknowns.starts(self.starts)
        starts[-1] = fitted[: starts.shape[1]]
        policy = self._policy(runs, starts[[0, -1]])
        if not unknowns.names:
            fields, failure = runs.predict(starts[0], self.window, policy)
            return (
                (None, {}) if failure else (Local({}, unknowns.parts(starts[0])[2], policy.dt, True), fields)
            )
        try:
            found, _ = self._search(runs, unknowns, starts, policy, "fitting the local model")
        except SolveError:
            return None, {}
        parameters, _, road = unknowns.parts(found.best.u)
        numbers = {name: float(value) for name, value in parameters.items()}
        return Local(numbers, road, found.dt, found.converged), found.best.modelled
