"""What a fit found."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nlcl_jax.calibration.fits.doubts import SHORT
from nlcl_jax.calibration.fits.intervals import LEVEL
from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.predictor import Local, Predictor, Setup, Solver
from nlcl_jax.calibration.fits.report import save_report
from nlcl_jax.calibration.fits.road import Road
from nlcl_jax.calibration.fits.scores import Baselines, Score, table
from nlcl_jax.calibration.fits.site import Site
from nlcl_jax.calibration.measurements import Measurements
from nlcl_jax.model.kernels import Tabulated

if TYPE_CHECKING:
    from nlcl_jax.plotting.figures import Panels


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. Print it for a report.

    Attributes:
        parameters: the fitted values by name.
        kernel: the fitted `Tabulated` kernel, if one was asked for.
        converged: whether a minimum within the bounds was reached; `message` says why not.
        on_bound: "lower" or "upper" for each unknown that sits on a bound.
        undetermined: the unknowns on which the error does not depend at the point found.
        train, test: the scores on the training window and on the held-out one, if any.
        problem: the fitted problem, with the datum and boundary data of the training window. A saved report
            does not keep it.
        evaluations, failed_runs: the number of trial runs from the best start, and how many of them failed.
        doubts: the reasons not to trust the fit, if there are any. `verdict` has them in a sentence.
        intervals: the 90% interval of each parameter, each of `learned` and each value of the kernel.
        trade_offs: (name, name, correlation) for each pair of which one can make up for the other.
        starts, agreeing: the number of starts, and how many of them ended within 1% of the least squared error.
        road, learned: the lanes and the ramps, and those of their numbers that were fitted.
        local: the same law with `Dirac()`, fitted afresh. None if the model is local, or that was not done.
        provenance: what a saved report says of where the fit came from.
    """

    parameters: dict[str, float]
    kernel: Tabulated | None
    converged: bool
    message: str
    on_bound: dict[str, str]
    undetermined: tuple[str, ...]
    train: Score
    test: Score | None
    problem: Model | None = field(repr=False)
    cells: int
    dt: float
    evaluations: int
    failed_runs: int
    doubts: tuple[str, ...] = ()
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    trade_offs: tuple[tuple[str, str, float], ...] = ()
    starts: int = 1
    agreeing: int = 1
    road: Road = field(default=Road(), repr=False)
    learned: dict[str, float] = field(default_factory=dict)
    local: Local | None = field(default=None, repr=False)
    provenance: dict[str, Any] = field(default_factory=dict, repr=False)
    setup: Setup = field(default=Setup(), repr=False)
    baselines: Baselines = field(default=Baselines(), repr=False)
    solver: Solver | None = field(default=None, repr=False)

    @property
    def verdict(self) -> str:
        """The first line of the report: whether the search converged, and every doubt."""
        if not self.doubts:
            return self.message
        return f"{'Converged, BUT' if self.converged else f'{self.message} Also,'} {'; '.join(self.doubts)}."

    def scores(self) -> dict[str, Score]:
        """The scores by the name of their window."""
        return {"training": self.train} | ({"held-out": self.test} if self.test else {})

    @cached_property
    def _predictor(self) -> Predictor:
        if self.solver is None:
            raise ValueError(
                "this report was saved from Python, so it does not hold its model. "
                "Open it with nl.read_fit(path, model, scheme)."
            )
        site = Site.of(self.solver.model, self.parameters, self.kernel, self.road)
        return Predictor(self.solver, self.setup, self.baselines, site, self.dt, self.local)

    def predict(self, data: Measurements, window: tuple[float, float] | None = None) -> Score:
        """Run the fitted model on other measurements of the same road, or on their (first, last) times.

        As for the held-out window, it is given the first time and the ends, and scored on the rest.
        """
        return self._predictor.score(self.setup.window(data, window, self.cells))

    def _estimates(self) -> list[str]:
        lines = []
        for name, value in (self.parameters | self.learned).items():
            notes = []
            if name in self.undetermined:
                notes.append("undetermined: it has no effect here")
            elif name in self.intervals:
                notes.append(f"{LEVEL:.0%} interval {_span(*self.intervals[name])}")
            if name in self.on_bound:
                notes.append(f"on its {self.on_bound[name]} bound")
            lines.append(f"{name} = {value:.6g}" + "  # " * bool(notes) + "; ".join(notes))
        if self.kernel is not None:
            a, b = map(float, self.kernel.support())
            heights = np.asarray(self.kernel.values)
            shown = np.where(np.abs(heights) < 1e-5 * np.abs(heights).max(), 0, heights)
            lines.append(
                f"kernel on [{a:g}, {b:g}]: values = [{', '.join(f'{value:.4g}' for value in shown)}]"
            )
            if spans := [_span(*span) for name, span in self.intervals.items() if name.startswith("kernel[")]:
                lines.append(f"  # {LEVEL:.0%} intervals {', '.join(spans)}")
        return lines + [f"{a} and {b} trade off (correlation {r:+.2f})." for a, b, r in self.trade_offs]

    def _look_ahead(self) -> list[str]:
        window, score = list(self.scores().items())[-1]
        parts = [part for part in score.quantities().values() if part.local and not part.failure]
        changes = " and ".join(f"of {p.quantity} by {p.rmse / p.local - 1:+.1%}" for p in parts if p.local)
        if not changes or self.local is None:
            return []
        lines = [f"Against the local model, the kernel changes the {window} RMSE {changes}."]
        if any(SHORT in doubt for doubt in self.doubts):
            lines.append(f"The kernel is {SHORT}, so that is the scheme's doing, not the drivers'.")
        return lines if self.local.converged else [*lines, "The fit of the local model did not converge."]

    def __str__(self) -> str:
        failed = f", {self.failed_runs} of them failed" if self.failed_runs else ""
        starts = f"; {self.agreeing} of {self.starts} starts ended this low" if self.starts > 1 else ""
        lines = [
            self.verdict,
            f"{self.evaluations} runs{failed}; {self.cells} cells, dt = {self.dt:.4g}{starts}",
            f"Fitted to {' and '.join(self.setup.match)}, with the datum and boundary from {self.setup.boundary}.",
            "",
            *self._estimates(),
            "",
            table(self.scores()),
            *self._look_ahead(),
        ]
        if self.test is None:
            lines.append("No window was held out, so the model's error is optimistic.")
        return "\n".join(lines)

    def plot(
        self, window: str | None = None, *, ax: "Panels | None" = None, quantity: str | None = None
    ) -> "Panels":
        """Draw the "training" or the "held-out" window, as `Score.plot` does; by default the last of them.

        `quantity` is by default the first that was fitted.
        """
        scores = self.scores()
        window = list(scores)[-1] if window is None else window
        if window not in scores:
            raise ValueError(f"this fit has no window {window!r}. Choose {' or '.join(map(repr, scores))}.")
        return scores[window].plot(quantity or self.setup.match[0], ax=ax, title=f"measured, {window} window")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as JSON, whole or not at all. `nl.read_fit` opens it again."""
        save_report(self, path)


def _span(lower: float, upper: float) -> str:
    """With digits enough to tell the two ends apart."""
    digits = next((n for n in range(3, 9) if f"{lower:.{n - 1}g}" != f"{upper:.{n - 1}g}"), 8)
    return f"{lower:.{max(digits, 4)}g} to {upper:.{max(digits, 4)}g}"
