"""The result of a limit study: its distances and their rate, as text, LaTeX, a dataset or a plot."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from nlcl_jax.studies.fields import Shown
from nlcl_jax.studies.limit.rate import PowerLaw, power_law
from nlcl_jax.studies.typesetting import aligned, booktabs, latex_number, latex_text, with_error

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

PerWidth = Float[np.ndarray, " widths"]
TOO_NARROW = "the kernel spans under two cells"


@dataclass(frozen=True)
class LimitTable:
    """The L1 distance to the local solution for each width of the kernel. Print it for a table.

    Attributes:
        widths: in the order given.
        distance: with refinements, the best estimate of the equation's own distance; otherwise that of the scheme
            on `cells`. It is NaN where no run of that width succeeded.
        x, y: the centres of `cells`; `y` is None on the line.
        rho, reference: the solutions on `cells`, as `rho[width, cell]`, and the local one. For a `System` they
            are dicts by species. In the plane a cell is (ix, iy).
        dt: the time step on `cells`.
        error: the estimated error of each distance: infinite where the grids do not settle, and None with no
            refinements.
        slope: the derivative of each distance in its width, on the finest grid; None unless asked for.
        doubts: for each width, why its row is not resolved; empty if it is.
        of: "density", or "average" if the distances are those of η ∗ ρ.
        width_name: what the text, the LaTeX and the plot call the width.
    """

    widths: PerWidth
    distance: PerWidth
    x: Float[np.ndarray, " nx"]
    rho: Shown
    reference: Shown
    dt: float
    y: Float[np.ndarray, " ny"] | None = None
    error: PerWidth | None = None
    slope: PerWidth | None = None
    doubts: tuple[str, ...] = ()
    of: str = "density"
    width_name: str = "width"

    @property
    def resolved(self) -> Bool[np.ndarray, " widths"]:
        """False where the kernel spans under two cells of the finest grid, or the error exceeds distance / 10.

        Without refinements it is also false for `LaxFriedrichs`, whose viscosity can hide most of the distance.
        """
        return np.array([not doubt for doubt in self._doubts])

    @property
    def rate(self) -> float:
        """The slope of log distance over log width in the resolved rows; NaN with fewer than two."""
        return self._fit.rate

    @property
    def rate_error(self) -> float:
        """The uncertainty of `rate`, from the scatter about the fitted line and from `error`."""
        return self._fit.rate_error

    @property
    def _doubts(self) -> tuple[str, ...]:
        return self.doubts or ("",) * len(self.widths)

    @property
    def _fit(self) -> PowerLaw:
        rows = self.resolved & (self.distance > 0)
        return power_law(
            self.widths[rows], self.distance[rows], None if self.error is None else self.error[rows]
        )

    @property
    def _rate_text(self) -> str:
        return f"~{self.rate:.1f}" if self.error is None else with_error(self.rate, self.rate_error)

    @property
    def _of_text(self) -> str:
        return " of the average" if self.of == "average" else ""

    def _distance_text(self, row: int) -> str:
        distance = self.distance[row]
        if math.isnan(distance):
            return "-"
        if self.error is not None and self.error[row] < math.inf:
            return with_error(distance, self.error[row])
        if self.error is None and self._doubts[row] != TOO_NARROW:
            return f"{distance:.8f}" if distance >= 1e-6 else f"{distance:.2e}"  # the scheme's own number
        return f"~{distance:.1g}"

    def _slope_texts(self) -> list[str]:
        assert self.slope is not None
        return [
            "-" if math.isnan(slope) else f"~{slope:.1g}" if doubt else f"{slope:#.2g}".removesuffix(".")
            for slope, doubt in zip(self.slope, self._doubts, strict=True)
        ]

    def __str__(self) -> str:
        columns = {
            self.width_name: [f"{width:.5g}" for width in self.widths],
            f"1/{self.width_name}": [f"{1 / width:.5g}" for width in self.widths],
            f"L1 distance{self._of_text} ": [f"{self._distance_text(k)} " for k in range(len(self.widths))],
        }
        if self.slope is not None:
            columns["slope "] = [f"{text} " for text in self._slope_texts()]
        marks = ["", *(doubt and f" unresolved: {doubt}" for doubt in self._doubts)]
        lines = [(line + mark).rstrip() for line, mark in zip(aligned(columns), marks, strict=True)]
        if math.isfinite(self.rate):
            lines.append(f"The rate is {self._rate_text}, from {self.resolved.sum()} resolved rows.")
        elif len(self.widths) > 1:
            lines.append("No rate: that needs two resolved rows with a distance above zero.")
        if self.error is None:
            lines.append(
                "One grid gives no errors, and numerical viscosity is included. Ask for refinements."
            )
        return "\n".join(lines)

    def to_latex(self) -> str:
        """The table as a `tabular` for the package booktabs. A dagger marks a row that is not resolved."""
        daggers = [r"\rlap{$^\dagger$}" if doubt else "" for doubt in self._doubts]
        columns = {
            latex_text(self.width_name): [latex_number(f"{width:.5g}") for width in self.widths],
            f"$L^1$ distance{self._of_text}": [
                latex_number(self._distance_text(k)) + dagger for k, dagger in enumerate(daggers)
            ],
        }
        if self.slope is not None:
            columns["slope"] = list(map(latex_number, self._slope_texts()))
        notes = [f"rate {latex_number(self._rate_text)}"] if math.isfinite(self.rate) else []
        notes += [r"$^\dagger$ not resolved"] if any(daggers) else []
        notes += ["on one grid, with no estimate of the error"] if self.error is None else []
        return booktabs(columns, notes)

    def to_xarray(self) -> "xarray.Dataset":
        """A dataset over `width`, with the fields too. Its attributes hold `rate`, `rate_error`, `dt` and `of`."""
        import xarray

        space = {name: centres for name, centres in (("x", self.x), ("y", self.y)) if centres is not None}
        rows = {
            "distance": self.distance,
            "error": self.error,
            "resolved": self.resolved,
            "slope": self.slope,
        }
        variables: dict[str, Any] = {name: ("width", own) for name, own in rows.items() if own is not None}
        coords: dict[str, Any] = {"width": self.widths, **space}
        for name, field, dims in (("rho", self.rho, ["width"]), ("reference", self.reference, [])):
            if isinstance(field, dict):
                coords["species"] = list(field)
                field, dims = np.stack(list(field.values()), len(dims)), [*dims, "species"]
            variables[name] = ([*dims, *space], field)
        attrs = {"rate": self.rate, "rate_error": self.rate_error, "dt": self.dt, "of": self.of}
        return xarray.Dataset(variables, coords, attrs)

    def plot(self, ax: "Axes | None" = None, *, log: bool = False, **style: Any) -> "Axes":
        """Draw the distance against 1/width, and return the axes. `style` goes to matplotlib.

        With `log`, draw it against the width on logarithmic axes, with the line of the fitted rate. Errors are
        bars, and rows that are not resolved are hollow.
        """
        import matplotlib.pyplot as plt
        from matplotlib.ticker import LogLocator, NullFormatter

        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        order = np.argsort(-self.widths)
        at = self.widths[order] if log else 1 / self.widths[order]
        distance, doubted = self.distance[order], ~self.resolved[order]
        if log:
            distance = np.where(distance > 0, distance, np.nan)
        no_line = {} if not log or {"ls", "linestyle"} & style.keys() else {"linestyle": ""}
        (points,) = ax.plot(at, distance, **{"marker": "o", **no_line, **style})
        colour, marker = points.get_color(), points.get_marker()
        if self.error is not None:
            bars = np.where(np.isfinite(self.error), self.error, np.nan)[order]
            ax.errorbar(at, distance, bars, fmt="none", ecolor=colour, capsize=3)
        if (doubted & np.isfinite(distance)).any():
            label = None if "not resolved" in ax.get_legend_handles_labels()[1] else "not resolved"
            hollow: dict[str, Any] = {
                "marker": marker,
                "color": colour,
                "markerfacecolor": "white",
                "zorder": 3,
            }
            ax.plot(at[doubted], distance[doubted], linestyle="", label=label, **hollow)
        if log:
            if math.isfinite(self.rate):
                label = f"rate {self._rate_text}".replace("+-", "±")
                if "label" in style:
                    points.set_label(f"{style['label']}: {label}")
                ends = at[~doubted][[0, -1]]
                line = self._fit.factor * ends**self.rate
                ax.plot(ends, line, "--", color=colour, lw=1, label=None if "label" in style else label)
            ax.set_xscale("log")
            if np.isfinite(distance).any():
                ax.set_yscale("log")
            for axis in (ax.xaxis, ax.yaxis):
                if axis.get_scale() == "log":
                    axis.set(major_locator=LogLocator(subs=(1, 2, 5), numticks=99), major_formatter="{x:g}")
                    axis.set_minor_formatter(NullFormatter())
        ax.set_xlabel(self.width_name if log else f"1 / {self.width_name}", parse_math=False)
        ax.set_ylabel(f"L1 distance{self._of_text} to the local solution")
        if ax.get_legend_handles_labels()[1]:
            for text in ax.legend().get_texts():
                text.set_parse_math(False)
        return ax
