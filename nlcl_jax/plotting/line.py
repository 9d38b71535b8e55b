"""Snapshots and x–t maps of a run on the line."""

import matplotlib as mpl
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nlcl_jax.plotting.figures import (
    AVERAGE,
    MAX_LEGEND,
    SOLID,
    Panels,
    Style,
    draw_family,
    draw_map,
    legend,
    legend_label,
    literal,
    new_axes,
    panels,
)
from nlcl_jax.plotting.plotted_run import PlottedRun


def label_axes(ax: Axes, run: PlottedRun) -> None:
    """Label the axes of the density against x, and shade the obstacles."""
    ax.set(xlabel=run.label("x"), ylabel=run.label("rho"))
    ax.margins(x=0)
    if run.solution.solid is not None:
        half = (run.x[1] - run.x[0]) / 2
        edges = np.flatnonzero(np.diff(np.asarray(run.solution.solid), prepend=False, append=False))
        for first, past in edges.reshape(-1, 2):
            ax.axvspan(run.x[first] - half, run.x[past - 1] + half, color=SOLID, linewidth=0, zorder=3)


def _dashed_label(name: str) -> str:
    return literal(f"average {name}" if name else AVERAGE)


def curves(run: PlottedRun) -> list[tuple[Float[np.ndarray, "time x"], Style]]:
    """The values and the look of each species, and of each dashed average."""
    solid = [
        (values, {"color": run.colour(name), "label": legend_label(name)})
        for name, values in run.fields().items()
    ]
    return solid + [
        (values, {"color": run.dashed_colour(name), "label": _dashed_label(name), "linestyle": "--"})
        for name, values in run.dashed.items()
    ]


def _curves_by_species(ax: Axes, run: PlottedRun, rows: Int[np.ndarray, " rows"], style: Style) -> None:
    """A colour for each species and each average, which is paler at earlier times."""
    strengths = np.linspace(1, 0.25, len(rows))[::-1]
    families = curves(run)
    for values, look in families:
        for row, alpha in zip(rows, strengths, strict=True):
            own: Style = look | {"alpha": alpha, "label": f"{look['label']}, {literal(run.moment(row))}"}
            ax.plot(run.x, values[row], **(own | mpl.cbook.normalize_kwargs(style, Line2D)))
    if len(rows) == 1:
        legend(ax)
        return
    keys = [Line2D([], [], **look) for _, look in families]
    keys += [
        Line2D([], [], color="black", alpha=alpha, label=literal(run.moment(row)))
        for row, alpha in zip(rows, strengths, strict=True)
    ]
    legend(ax, handles=keys)


def _curves_by_time(ax: Axes, run: PlottedRun, rows: Int[np.ndarray, " rows"], style: Style) -> None:
    """A colour for each time. The one average, if there is one, is dashed in the same colours."""
    ((name, values),) = run.fields().items()
    draw_family(ax, run.x, values[rows], "t", run.t[rows], run.units.get("t"), **style)
    ax.set_title(literal(name) or ax.get_title())
    for key, average in run.dashed.items():
        for curve, row in zip(ax.lines[-len(rows) :], rows, strict=True):
            ax.plot(run.x, average[row], "--", color=curve.get_color(), linewidth=1)
        handles = ax.get_legend_handles_labels()[0] if len(rows) <= MAX_LEGEND else []
        dashes = Line2D([], [], color="black", linestyle="--", linewidth=1, label=_dashed_label(key))
        legend(ax, handles=[*handles, dashes])


def draw_snapshots(run: PlottedRun, rows: Int[np.ndarray, " rows"], ax: Panels | None, style: Style) -> Axes:
    draw = _curves_by_species if max(len(run.fields()), len(run.dashed)) > 1 else _curves_by_time
    ax = new_axes() if ax is None else panels(ax, 1, "the snapshots")[0]
    draw(ax, run, rows, style)
    label_axes(ax, run)
    return ax


def draw_maps(run: PlottedRun, ax: Panels | None, style: Style) -> Panels:
    densities = run.fields()
    if len(run.t) < 2:
        raise ValueError("an x–t map needs at least two output times. Solve with more, or plot snapshots.")
    ax = new_axes(len(densities)) if ax is None else ax
    axes = panels(ax, len(densities), "a map of each species")
    for panel, (name, rho) in zip(axes, densities.items(), strict=True):
        if run.solution.solid is not None:
            rho = np.ma.array(rho, mask=np.broadcast_to(run.solution.solid, rho.shape))
            panel.set_facecolor(SOLID)
        draw_map(panel, run.x, run.t, rho, run.label("rho"), **style)
        panel.set(ylabel=run.label("t"), ylim=(run.t[0], run.t[-1]), title=literal(name) or panel.get_title())
        if (place := panel.get_subplotspec()) is None or place.is_last_row() or panel is axes[-1]:
            panel.set_xlabel(run.label("x"))
    return ax
