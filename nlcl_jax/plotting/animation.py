"""The density as an animated GIF."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from nlcl_jax.host.files import atomic_write, check_writable
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.plotting import line
from nlcl_jax.plotting.figures import legend, literal, spread
from nlcl_jax.plotting.plane import Scene
from nlcl_jax.plotting.plotted_run import PlottedRun

Show = Callable[[int], object]  # makes a picture show one output time


def _on_the_line(figure: Figure, run: PlottedRun) -> list[Show]:
    figure.set_size_inches(6.4, 3.8)
    ax = figure.subplots()
    shows: list[Show] = [lambda row: ax.set_title(literal(run.moment(row)), loc="left", y=1.0)]
    for name, rho in run.fields().items():
        ax.plot(run.x, rho[0], color=run.colour(name), alpha=0.25)
    for values, look in line.curves(run):
        (curve,) = ax.plot(run.x, values[0], **look)
        ax.update_datalim([(run.x[0], values.min()), (run.x[0], values.max())])
        shows.append(lambda row, curve=curve, values=values: curve.set_ydata(values[row]))  # type: ignore[misc]
    line.label_axes(ax, run)
    if run.species != [""] or run.dashed:
        legend(ax)
    return shows


def _in_the_plane(figure: Figure, scene: Scene) -> list[Show]:
    shows: list[Show] = []
    for name, axes in zip(scene.rho, scene.arrange(figure, 1), strict=True):
        mesh, show = scene.draw(axes[0], name, {})
        scene.colour_bar(mesh, axes)
        shows.append(show)
    return shows


def animate(
    solution: Solution,
    path: str | os.PathLike[str],
    *,
    fps: int = 20,
    max_frames: int = 200,
    progress: Callable[[float], None] | None = None,
    species: str | Sequence[str] | None = None,
    problem: Problem | System | None = None,
    flow: bool = True,
    units: Mapping[str, str] | None = None,
    of: str | None = None,
) -> None:
    """Write a GIF with a frame for each output time, or for `max_frames` of them, evenly spread.

    `species`, `problem`, `flow`, `units` and `of` are as for `plot_solution`.
    """
    run = PlottedRun(solution, species, units, of)
    if problem is not None:
        run.check_problem(problem)
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"cannot write {path}: the name of an animation must end in .gif.")
    if len(run.t) < 2:
        raise ValueError("an animation needs at least two output times. Solve with more.")
    if not (0 < fps <= 50 and max_frames >= 2):
        raise ValueError(f"fps must be from 1 to 50 and max_frames at least 2, not {fps} and {max_frames}.")
    check_writable(path)
    rows = spread(len(run.t), max_frames).tolist()
    figure = Figure(layout="constrained")
    shows = _in_the_plane(figure, Scene(run, rows, problem, flow)) if run.plane else _on_the_line(figure, run)
    writer = PillowWriter(fps=fps)
    writer.setup(figure, Path(path), dpi=100)
    for done, row in enumerate(rows, 1):
        for show in shows:
            show(row)
        writer.grab_frame()
        figure.set_layout_engine(None)  # the first frame's layout holds, so that nothing shakes
        if progress:
            progress(done / len(rows))
    with atomic_write(path) as writer.outfile:  # the frames are in memory until now
        writer.finish()
