"""All that is needed to run a fitted model, and its rivals, on another window."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.road import Road
from nlcl_jax.calibration.fits.runs import Runs
from nlcl_jax.calibration.fits.scores import Baselines, Score
from nlcl_jax.calibration.fits.site import Site
from nlcl_jax.calibration.fits.window import TimeWindow, cut
from nlcl_jax.calibration.measurements import Measurements
from nlcl_jax.model.kernels import Dirac
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.planning.step_policy import StepPolicy


@dataclass(frozen=True)
class Setup:
    """How the measurements were used.

    Attributes:
        match, boundary, ends: the arguments of `fit`; `match` as a tuple of quantities.
        positions: the first and last position, and `inner` the innermost prescribed ones.
        units: those of the measurements.
        fixed_dt: whether the step was given, and so is never halved.
    """

    match: tuple[str, ...] = ("density",)
    boundary: str = "density"
    ends: tuple[int, int] = (1, 1)
    positions: tuple[float, float] | None = None
    inner: tuple[float, float] | None = None
    units: dict[str, str] = field(default_factory=dict)
    fixed_dt: bool = False

    def window(self, data: Measurements, span: tuple[float, float] | None, cells: int) -> TimeWindow:
        """A window of other measurements of the same road, laid out as those of the fit were."""
        data = cut(data, span, "window")
        for axis in sorted(self.units.keys() & data.units.keys()):
            if self.units[axis] != data.units[axis]:
                raise ValueError(
                    f"the fit had {axis} in {self.units[axis]}, and these measurements have it in "
                    f"{data.units[axis]}. Read them in the units of the fit."
                )
        window = TimeWindow(data.window(x=self.positions), self.ends, cells, self.boundary, "predicted")
        first, last = window.grid.first, window.grid.last
        if self.inner and not np.allclose((first, last), self.inner, rtol=0, atol=window.grid.h / 2):
            raise ValueError(
                f"the fit had its ends at x = {self.inner[0]:g} and {self.inner[1]:g}, and these measurements put "
                f"them at {first:g} and {last:g}. Give the same positions, with NaN for any that are missing."
            )
        return window


@dataclass(frozen=True)
class Local:
    """The same law with `Dirac()`, fitted afresh. Its `parameters` include those of the kernel, which do nothing."""

    parameters: dict[str, float]
    road: Road
    dt: float
    converged: bool


@dataclass(frozen=True)
class Solver:
    """The part of a fit that is code, which a report cannot hold."""

    model: Callable[..., Model] | Model
    scheme: Scheme
    numerics: Mapping[str, Any] = field(default_factory=dict)


class Predictor:
    """Scores windows. Those of the same times and positions share their compiled runs."""

    def __init__(
        self, solver: Solver, setup: Setup, baselines: Baselines, site: Site, dt: float, local: Local | None
    ) -> None:
        runs = lambda site: Runs(lambda _: site, solver.scheme, setup.boundary, solver.numerics)
        self._setup, self._baselines = setup, baselines
        self._models = [(runs(site), dt)]
        if local:
            self._models.append(
                (runs(Site.of(solver.model, local.parameters, Dirac(), local.road)), local.dt)
            )

    def score(self, window: TimeWindow) -> Score:
        policy = lambda dt: StepPolicy(dt if self._setup.fixed_dt else None, lambda: dt)
        own, *local = (runs.predict(None, window, policy(dt)) for runs, dt in self._models)
        return self._baselines.score(window, *own, local[0][0] if local else {})
