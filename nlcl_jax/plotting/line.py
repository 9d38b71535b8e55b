"""Snapshots and x–t maps of a run on the line."""

import matplotlib as mpl
import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nlcl_jax.plotting.figures import (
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


def _curves_by_species(ax: Axes, run: PlottedRun, rows: Int[np.ndarray, " rows"], style: Style) -> None:
    """A colour for each species, which is paler at earlier times."""
    strengths = np.linspace(1, 0.25, len(rows))[::-1]
    for name, rho in run.rho().items():
        for row, alpha in zip(rows, strengths, strict=True):
            own = {
                "color": run.colour(name),
                "alpha": alpha,
                "label": legend_label(f"{name}, {run.moment(row)}"),
            }
            ax.plot(run.x, rho[row], **(own | mpl.cbook.normalize_kwargs(style, Line2D)))
    if len(rows) == 1:
        legend(ax)
        return
    keys = [Line2D([], [], color=run.colour(name), label=legend_label(name)) for name in run.species]
    keys += [
        Line2D([], [], color="black", alpha=alpha, label=literal(run.moment(row)))
        for row, alpha in zip(rows, strengths, strict=True)
    ]
    legend(ax, handles=keys)


def draw_snapshots(run: PlottedRun, rows: Int[np.ndarray, " rows"], ax: Panels | None, style: Style) -> Axes:
    (name, rho), *others = run.rho().items()
    ax = new_axes() if ax is None else panels(ax, 1, "the snapshots")[0]
    if others:
        _curves_by_species(ax, run, rows, style)
    else:
        draw_family(ax, run.x, rho[rows], "t", run.t[rows], run.units.get("t"), **style)
    label_axes(ax, run)
    if name and not others:
        ax.set_title(literal(name))
    return ax


def draw_maps(run: PlottedRun, ax: Panels | None, style: Style) -> Panels:
    densities = run.rho()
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
