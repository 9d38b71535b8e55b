"""What a fit found."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlcl_jax.model.kernels import Tabulated
from nlcl_jax.model.problem import Problem
from nlcl_jax.studies.fits.measurements import Measurements


@dataclass(frozen=True, eq=False)
class Score:
    """The fitted model on one time window, over the measured values that it was not given.

    `rmse` is the model's root-mean-square error. `constant` is that of the mean density of the training
    window, and `interpolation` that of a straight line between the two ends. If the run failed,
    `failure` is the cause, and `modelled` and `rmse` are NaN.
    """

    measured: Measurements
    modelled: np.ndarray = field(repr=False)
    rmse: float
    constant: float
    interpolation: float
    failure: str | None


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. Print it for a report.

    Attributes:
        parameters: the fitted values by name.
        kernel: the fitted `Tabulated` kernel, if one was asked for.
        converged: whether a minimum within the bounds was reached; `message` says why not.
        on_bound: "lower" or "upper" for each parameter that sits on a bound.
        undetermined: the parameters on which the error does not depend at the point found.
        train, test: the scores on the training window and on the held-out one, if any.
        problem: the fitted problem, with the datum and boundary data of the training window.
        evaluations, failed_runs: the number of trial runs, and how many of them failed.
    """

    parameters: dict[str, float]
    kernel: Tabulated | None
    converged: bool
    message: str
    on_bound: dict[str, str]
    undetermined: tuple[str, ...]
    train: Score
    test: Score | None
    problem: Problem = field(repr=False)
    cells: int
    dt: float
    evaluations: int
    failed_runs: int

    def scores(self) -> dict[str, Score]:
        """The scores by the name of their window."""
        return {"training": self.train} | ({"held-out": self.test} if self.test else {})

    def __str__(self) -> str:
        failed = f", {self.failed_runs} of them failed" if self.failed_runs else ""
        lines = [self.message, f"{self.evaluations} runs{failed}; {self.cells} cells, dt = {self.dt:.4g}", ""]
        for name, value in self.parameters.items():
            note = f"  # on its {self.on_bound[name]} bound" if name in self.on_bound else ""
            note += "  # undetermined: it has no effect here" if name in self.undetermined else ""
            lines.append(f"{name} = {value:.6g}{note}")
        if self.kernel is not None:
            a, b = map(float, self.kernel.support())
            heights = np.asarray(self.kernel.values)
            shown = np.where(np.abs(heights) < 1e-5 * np.abs(heights).max(), 0, heights)
            values = ", ".join(f"{value:.4g}" for value in shown)
            lines.append(f"kernel on [{a:g}, {b:g}]: values = [{values}]")
        lines += ["", f"{'RMSE':<9}{'model':>11}{'constant':>11}{'interpolation':>15}  compared on"]
        for name, score in self.scores().items():
            t, count = score.measured.t, np.isfinite(score.measured.rho).sum()
            lines.append(
                f"{name:<9}{score.rmse:>11.4g}{score.constant:>11.4g}{score.interpolation:>15.4g}"
                f"  {count} values, t from {t[0]:.10g} to {t[-1]:.10g}"
            )
        lines += [f"The {name} run failed: {s.failure}" for name, s in self.scores().items() if s.failure]
        if self.test is None:
            lines.append("No window was held out, so the model's error is optimistic.")
        return "\n".join(lines)

    def plot(self, window: str | None = None, *, ax: Any = None) -> Any:
        """Draw the measured, modelled and residual fields; see `nlcl_jax.plotting.fits.plot_fit`."""
        from nlcl_jax.plotting.fits import plot_fit

        return plot_fit(self, window, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as JSON, whole or not at all."""
        from nlcl_jax.io.fit_report import save_report

        save_report(self, path)
