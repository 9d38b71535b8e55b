"""From the runs that have finished to the rows of a limit table."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from jaxtyping import Float

from nlcl_jax.model.equations import species_of
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import grids_for
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.status import SolveError, Status
from nlcl_jax.studies.accuracy.refinement import Level
from nlcl_jax.studies.fields import Field, coarsened, integral, l1_norm, last_field, shown_field
from nlcl_jax.studies.limit.estimate import Estimate, estimate
from nlcl_jax.studies.limit.table import TOO_NARROW, LimitTable


def failure_of(
    runs: dict[int, Solution], widths: Float[np.ndarray, " widths"], where: str = ""
) -> SolveError | None:
    """The error that names the failed ones among `runs`, if any. Numbers past the widths are local runs."""
    if not (failed := [number for number in sorted(runs) if not runs[number].ok]):
        return None
    names = (f"{widths[number]:g}" if number < len(widths) else "0 (the local law)" for number in failed)
    status = Status(np.array([runs[number].status.code for number in failed]))
    return SolveError(f"{where}the runs of width {', '.join(names)} failed: {status}", status)


@dataclass
class FinishedRuns:
    """All that a study has computed so far, so that a table can be made of it at any moment.

    Attributes:
        spans: the cells of the finest grid that each width's kernel spans.
        given: the densities of the local solution on the finest grid, unless it is one of the runs.
        given_averages: the averages of `given`, in a study of the average.
        slopes: the derivative of each row's field on the finest grid; None if none are wanted.
        solutions: for each level begun, the runs by the number of their width. The local run comes after them.
    """

    problem: Problem | System
    widths: Float[np.ndarray, " widths"]
    spans: Float[np.ndarray, " widths"]
    levels: list[Level]
    given: Field | None
    given_averages: Field | None
    of: str
    tolerance: float
    slopes: dict[int, Field] | None
    solutions: list[dict[int, Solution]] = field(default_factory=list)

    def begin(self, level: Level) -> dict[int, Solution]:
        """The place for that level's runs. Beginning a level again forgets it and all finer ones."""
        self.solutions[self.levels.index(level) :] = [{}]
        return self.solutions[-1]

    def any_row(self) -> bool:
        return any(self._differences(row) for row in range(len(self.widths)))

    def failure(self) -> SolveError | None:
        """That of the finest grid on which a run failed."""
        for level, runs in reversed(list(zip(self.levels, self.solutions, strict=False))):
            if error := failure_of(runs, self.widths, f"on {level.cells} cells " * (len(self.levels) > 1)):
                return error
        return None

    def _field(self, run: Solution | None, name: str) -> Field | None:
        return last_field(getattr(run, name)) if run is not None and run.ok else None

    def _difference(self, row: int, runs: dict[int, Solution]) -> Field | None:
        name = "averages" if self.of == "average" else "rho"
        if (own := self._field(runs.get(row), name)) is None:
            return None
        if (given := self.given_averages if self.of == "average" else self.given) is not None:
            return own - coarsened(given, own.shape)
        local = self._field(runs.get(len(self.widths)), name)
        return None if local is None else own.astype(float) - local

    def _differences(self, row: int) -> dict[int, Field]:
        """The row's field minus the local one, by level: on the finest level that has both, and back to a gap."""
        found: dict[int, Field] = {}
        for level, runs in enumerate(self.solutions):
            if (difference := self._difference(row, runs)) is not None:
                found = (found if level - 1 in found else {}) | {level: difference}
        return found

    def _estimate(self, row: int, differences: dict[int, Field]) -> Estimate:
        if not differences:
            return Estimate(math.nan, math.inf)
        own = self._field(
            self.solutions[max(differences)][row], "averages" if self.of == "average" else "rho"
        )
        assert own is not None
        noise = (16 * float(np.finfo(own.dtype).eps) + self.tolerance) * l1_norm(self.problem, own)
        return estimate(
            list(differences.values()), partial(l1_norm, self.problem), self.levels[0].scheme.order, noise
        )

    def _late_failure(self, row: int, finest: int) -> str:
        """Which run failed on a finer level than the row's `finest`, if any. The coarser ones then prove nothing."""
        for runs in self.solutions[finest + 1 :]:
            for number, whose in ((row, "its"), (len(self.widths), "the local")):
                if number in runs and not runs[number].ok:
                    return f"{whose} run failed, {runs[number].status.name}"
        return ""

    def _doubt(self, row: int, finest: int, found: Estimate) -> str:
        """Why the row is not resolved, or nothing. `finest` is the last level that it has."""
        missing = len(self.levels) - 1 - finest
        if missing and not found.error <= found.distance / 10:
            return "interrupted"
        if self.spans[row] / 2**missing < 2 - 1e-9:
            return TOO_NARROW
        if len(self.levels) == 1:
            return (
                "LaxFriedrichs needs refinements" if isinstance(self.levels[0].scheme, LaxFriedrichs) else ""
            )
        if math.isinf(found.error):
            return "the grids do not settle"
        return "the error exceeds a tenth of the distance" if found.error > found.distance / 10 else ""

    def _slope(self, row: int, differences: dict[int, Field]) -> float:
        """By the chain rule through |ρ − ρ_local|."""
        difference = differences.get(len(self.levels) - 1)
        if difference is None or not self.slopes or row not in self.slopes:
            return math.nan
        return integral(self.problem, np.sign(difference) * self.slopes[row])

    def table(self, dt: float) -> LimitTable:
        estimates, doubts, slopes = [], [], []
        for row in range(len(self.widths)):
            differences = self._differences(row)
            found, finest = self._estimate(row, differences), max(differences, default=-1)
            failure = self._late_failure(row, finest)
            estimates.append(found._replace(error=math.inf) if failure else found)
            doubts.append(failure or self._doubt(row, finest, found))
            slopes.append(self._slope(row, differences))
        distance, error = np.array(estimates).T

        grids = grids_for(self.problem.domain, self.levels[0].cells)
        shape = (len(species_of(self.problem)), *(grid.cells for grid in grids))
        fields = [self._field(self.solutions[0].get(k), "rho") for k in range(len(self.widths) + 1)]
        blank = np.full(
            shape, np.nan, np.float32
        )  # the narrowest type, which leaves that of the runs as it is
        rho = np.stack([blank if own is None else own for own in fields])
        x, y, *_ = [*(grid.centres() for grid in grids), None]
        return LimitTable(
            widths=self.widths,
            distance=distance,
            x=x,
            rho=shown_field(self.problem, rho[:-1], 1),
            reference=shown_field(
                self.problem, rho[-1] if self.given is None else coarsened(self.given, shape)
            ),
            dt=dt,
            y=y,
            error=error if len(self.levels) > 1 else None,
            slope=None if self.slopes is None else np.array(slopes),
            doubts=tuple(doubts),
            of=self.of,
        )
