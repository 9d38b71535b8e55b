"""The result of a convergence study: its table, its verdict and its plot."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from nlcl_jax.numerics.mesh.grid import CellCounts
from nlcl_jax.studies.fields import Shown
from nlcl_jax.studies.typesetting import aligned, booktabs, latex_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Convergence:
    """Runs on finer and finer grids. The arrays have an entry for each run, coarsest first, NaN where undefined.

    Attributes:
        cells, dt: the grids and their time steps.
        particles: their number in each run of `Characteristics`, otherwise None.
        values: the functional of each run; None in a study of the field.
        errors: the distance to the exact answer if one was given, otherwise to the run before. For fields, in L1.
        orders: the order that each of `errors` shows against the one before.
        value, error: the extrapolated limit and an estimate of its error. The limit of the field is an array of
            averages on the second finest grid; for a `System`, a dict of them. Unless `converged`, they are
            the finest result and infinity.
        converged, reason: whether the runs support that estimate, and why.
        failures: the message of each run that failed, by its number of cells.
        exact: whether an exact answer was given.
    """

    cells: Int[np.ndarray, " runs *axes"]
    dt: Float[np.ndarray, " runs"]
    particles: Int[np.ndarray, " runs"] | None
    values: Float[np.ndarray, " runs"] | None
    errors: Float[np.ndarray, " runs"]
    orders: Float[np.ndarray, " runs"]
    value: float | Shown
    error: float
    converged: bool
    reason: str
    failures: dict[CellCounts, str]
    exact: bool

    @property
    def order(self) -> float:
        """The order observed on the finest grids."""
        return float(self.orders[-1])

    @property
    def _error_name(self) -> str:
        return ("L1 " if self.values is None else "") + ("error" if self.exact else "change")

    def _columns(self) -> dict[str, list[str]]:
        counts = zip(("cells", "by"), np.atleast_2d(self.cells.T), strict=False)
        columns = [
            *((name, count, "d") for name, count in counts),
            ("particles", self.particles, "d"),
            ("dt", self.dt, ".3e"),
            ("value", self.values, ".10g"),
            (self._error_name, self.errors, ".3e"),
            ("order", self.orders, ".2f"),
        ]
        return {
            name: ["-" if np.isnan(entry) else format(entry, style) for entry in entries]
            for name, entries, style in columns
            if entries is not None
        }

    def __str__(self) -> str:
        failures = (f"The run on {cells} cells FAILED: {message}" for cells, message in self.failures.items())
        return "\n".join([*aligned(self._columns()), *failures, self._verdict()])

    __repr__ = __str__

    def _verdict(self) -> str:
        if not self.converged:
            return f"NOT converged: {self.reason}. No error estimate can be given."
        if isinstance(self.value, np.ndarray | dict):
            return f"Converged: {self.reason}. The extrapolated field is within about {self.error:.1e} in L1."
        digits = 1 + math.ceil(math.log10(max(abs(self.value) / self.error, 1))) if self.error else 10
        return f"Converged: {self.reason}. The limit is {self.value:#.{digits}g} +- {self.error:.1e}."

    def to_latex(self) -> str:
        """The table as a `tabular` for the package booktabs."""
        columns = {name: list(map(latex_number, entries)) for name, entries in self._columns().items()}
        return booktabs(columns, [] if self.converged else ["not converged"])

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw `errors` against `cells` on logarithmic axes, and return the axes. `style` goes to matplotlib."""
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        notes = [f"order {self.order:.2f}"] if math.isfinite(self.order) else []
        notes += [] if self.converged else ["not converged"]
        name = style.pop("label", None)
        label = ", ".join([name, *notes] if name else notes) or "no change"
        cells = np.atleast_2d(self.cells.T)[0]  # in the plane, along x
        ax.plot(
            cells,
            np.where(self.errors > 0, self.errors, np.nan),
            **{"marker": "o", **style},
            label=label,
        )
        ax.set(xscale="log", xlabel="cells", ylabel=self._error_name)
        if (self.errors > 0).any():
            ax.set_yscale("log")
        ticks = cells if self.exact else cells[1:]
        ax.set_xticks(ticks, list(map(str, ticks)))
        ax.set_xticks([], minor=True)
        ax.legend()
        return ax
