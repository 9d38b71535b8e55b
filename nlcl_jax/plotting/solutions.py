"""Snapshots, maps and the diagnostics of one solution."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from nlcl_jax.io.spelling import choose
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.plotting import line, plane
from nlcl_jax.plotting.figures import (
    Panels,
    Style,
    flat,
    legend,
    legend_label,
    literal,
    nearest,
    new_axes,
    spread,
)
from nlcl_jax.plotting.plotted_run import PlottedRun

KINDS = ("snapshots", "map", "diagnostics")


def _diagnostics(run: PlottedRun, ax: Panels | None, style: Style) -> Panels:
    solution = run.solution
    curves = {
        run.label("mass", "mass"): run.each(solution.mass),
        run.label("total_variation", "total variation"): run.each(solution.total_variation),
    }
    if solution.rho is not None:
        peaks = {name: rho.reshape(len(rho), -1).max(axis=1) for name, rho in run.fields().items()}
        curves[run.label("rho", "largest density")] = peaks
    ax = new_axes(len(curves)) if ax is None else ax
    shared = isinstance(ax, Axes)
    panels = flat(ax).repeat(len(curves) if shared else 1)
    if len(panels) != len(curves):
        raise ValueError(f"ax must be one Axes or {len(curves)} of them, not {len(panels)}.")
    for panel, (quantity, by_species) in zip(panels, curves.items(), strict=True):
        for name, values in by_species.items():
            own = {
                "label": f"{quantity}, {literal(name)}" if name else quantity,
                "marker": "o" if len(values) < 20 else "",
            }
            own |= {"label": legend_label(name), "color": run.colour(name)} if name and not shared else {}
            panel.plot(run.t, values, **(own | mpl.cbook.normalize_kwargs(style, mpl.lines.Line2D)))
            # A conserved quantity is a flat line, not its rounding errors magnified.
            panel.update_datalim([(run.t[0], values[0] * factor) for factor in (0.99, 1.01)])
        panel.set_ylabel("value" if shared else quantity)
        panel.autoscale_view()
    panels[-1].set_xlabel(run.label("t"))
    if shared:
        panels[0].legend()
    elif run.species != [""]:
        legend(panels[0])
    return ax


def _usual_rows(run: PlottedRun, kind: str, ax: Panels | None) -> Int[np.ndarray, " rows"]:
    """The output times to show when none are asked for."""
    if not run.plane:
        return spread(len(run.t), 5 if len(run.species) == 1 else 3)
    count = (4 if len(run.species) == 1 else 3) if ax is None else flat(ax).size // len(run.species)
    return np.array([len(run.t) - 1]) if kind == "map" or count <= 1 else spread(len(run.t), count)


def plot_solution(
    solution: Solution,
    kind: str = "snapshots",
    *,
    ax: Panels | None = None,
    times: ArrayLike | None = None,
    species: str | Sequence[str] | None = None,
    problem: Problem | System | None = None,
    flow: bool = True,
    units: Mapping[str, str] | None = None,
    of: str | None = None,
    **style: Any,
) -> Panels:
    """Draw `"snapshots"` of the density, its `"map"`, or the `"diagnostics"` against time.

    A map is over x and t on the line, and shows the last time in the plane.

    Args:
        ax: where to draw: one Axes, or an array where the picture has several panels.
        times: snapshots are at the nearest output times. By default a few go from the first to the last.
        species: the name of one species of a `System`, or several. By default all are drawn.
        problem: what was solved. In the plane it adds the walls and, with `flow`, arrows of the flux; elsewhere it is
            only checked.
        units: those of "t", "x", "density" and "mass", for the labels.
        of: "density" or "average", which needs a run with `averages=True`; `species` then names averages. By
            default the density is drawn, and snapshots on a line add any averages as dashed curves.
        style: further keywords, for Matplotlib's `plot` or `pcolormesh`.
    """
    kind = choose(kind, KINDS, "kind of plot")
    if times is not None and kind != "snapshots":
        raise ValueError(f"times picks snapshots, and does not apply to the {kind}. Leave it out.")
    if of is not None and kind == "diagnostics":
        raise ValueError("of picks a field, and does not apply to the diagnostics. Leave it out.")
    if times is not None and not np.size(times):
        raise ValueError("times is empty. Give one or more, or leave it out.")
    run = PlottedRun(solution, species, units, of)
    if problem is not None:
        run.check_problem(problem)
    if kind == "diagnostics":
        return _diagnostics(run, ax, style)
    rows = _usual_rows(run, kind, ax) if times is None else np.unique(nearest(run.t, times))
    if run.plane:
        return plane.draw_snapshots(plane.Scene(run, rows.tolist(), problem, flow), ax, style)
    return line.draw_maps(run, ax, style) if kind == "map" else line.draw_snapshots(run, rows, ax, style)
