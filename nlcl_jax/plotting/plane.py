"""The density in the plane, with its obstacles, walls and flow."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int, Shaped
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from nlcl_jax.model.boundaries import Wall, sides_by_axis
from nlcl_jax.model.problem import Problem, reads_past
from nlcl_jax.model.system import System
from nlcl_jax.numerics.schemes.godunov import Godunov
from nlcl_jax.numerics.stepper import stepper
from nlcl_jax.plotting.figures import COLOUR_MAP, SOLID, Panels, Style, literal, panels
from nlcl_jax.plotting.plotted_run import PlottedRun

ARROWS = 400  # about so many in a picture
FAINTEST = 0.03  # a shorter arrow, as a fraction of the longest, would be a mere dot


class Scene:
    """Draws a run at the output times `rows`, with one scale of colours and arrows for each species.

    The walls and the flow come from `problem`, if it is given.
    """

    def __init__(
        self, run: PlottedRun, rows: Sequence[int], problem: Problem | System | None, flow: bool
    ) -> None:
        self.run, self.rows, self.problem, self.rho = run, list(rows), problem, run.fields()
        solid = run.solution.solid
        self.solid = np.zeros((len(run.x), len(run.y)), bool) if solid is None else np.asarray(solid)
        self.extent = run.extent()
        width, height = np.ptp(self.extent, axis=1)
        self.aspect = height / width
        self.spacing = max(math.sqrt(width * height / ARROWS), max(width, height) / 50)
        self.picked = [_picked(len(run.x), width / self.spacing), _picked(len(run.y), height / self.spacing)]
        # With a delay or a memory, the saved densities do not give the flux.
        flow = flow and not run.of_average and not (problem and reads_past(problem))
        self.flows = self._flows(problem) if flow and problem is not None else None

    def _flows(self, problem: Problem | System) -> dict[str, Float[np.ndarray, "row ix iy 2"]]:
        """The flux at the arrows, as [row, ix, iy, component]."""
        run, rho = self.run, self.run.solution.rho
        step = stepper(problem, Godunov(), cells=self.solid.shape, dt=float(run.solution.dt))
        flows: dict[str, list[np.ndarray]] = {name: [] for name in run.species}
        for row in self.rows:
            state = {name: rho[name][row] for name in rho} if isinstance(rho, dict) else rho[row]
            for name, flux in run.each(step.flow(state, run.t[row])).items():
                flows[name].append(np.where(self.solid[..., None], 0, flux)[np.ix_(*self.picked)])
        return {name: np.nan_to_num(flux, posinf=0, neginf=0) for name, flux in flows.items()}

    def _draw_walls(self, ax: Axes, problem: Problem | System, name: str) -> None:
        own = (
            problem.species[name].boundary
            if isinstance(problem, System) and not self.run.of_average
            else None
        )
        (x0, x1), (y0, y1) = self.extent
        lines = [([x0, x0], [y0, y1]), ([x1, x1], [y0, y1]), ([x0, x1], [y0, y0]), ([x0, x1], [y1, y1])]
        across, up = sides_by_axis(own or problem.boundary, 2)
        for side, line in zip((*across, *up), lines, strict=True):
            if isinstance(side, Wall):
                ax.plot(*line, color=SOLID, linewidth=5, clip_on=False, zorder=3, label="_wall")

    def draw(self, ax: Axes, name: str, style: Style) -> tuple[QuadMesh, Callable[[int], None]]:
        """Set up a picture of one species. Returns its mesh, and a function that shows one of the `rows`."""
        run, rho = self.run, self.rho[name]
        usual: Style = {"cmap": COLOUR_MAP, "shading": "nearest", "rasterized": True}
        if "norm" not in style:
            shown = rho[self.rows][:, ~self.solid] if not self.solid.all() else np.zeros(1)
            usual |= {"vmin": shown.min(), "vmax": shown.max()}
        mesh = ax.pcolormesh(run.x, run.y, rho[0].T, **(usual | style))
        if self.problem is not None:
            self._draw_walls(ax, self.problem, name)
        ax.set(xlim=self.extent[0], ylim=self.extent[1], facecolor=SOLID)
        ax.set_aspect("equal" if 0.1 < self.aspect < 10 else "auto")
        show_flow = self._draw_arrows(ax, self.flows[name]) if self.flows else None

        def show(row: int) -> None:
            mesh.set_array(np.ma.array(rho[row], mask=self.solid).T)
            ax.set_title(
                literal(f"{name}, {run.moment(row)}" if name else run.moment(row)), fontsize="medium"
            )
            if show_flow:
                show_flow(self.rows.index(row))

        return mesh, show

    def _draw_arrows(self, ax: Axes, flows: Float[np.ndarray, "row ix iy 2"]) -> Callable[[int], None]:
        lengths = np.linalg.norm(flows, axis=-1)
        longest = lengths.max() or 1.0
        u, v = (np.ma.array(flows[..., k], mask=lengths < FAINTEST * longest) for k in (0, 1))
        x, y = np.meshgrid(self.run.x[self.picked[0]], self.run.y[self.picked[1]], indexing="ij")
        look: Style = {"fc": "white", "ec": "black", "lw": 0.2, "pivot": "mid", "angles": "xy"}
        look |= {
            "scale_units": "xy",
            "scale": longest / self.spacing,
            "units": "x",
            "width": 0.09 * self.spacing,
        }
        arrows = ax.quiver(x, y, u[0], v[0], **look)
        return lambda k: arrows.set_UVC(u[k], v[k])

    def arrange(self, figure: Figure, times: int) -> Shaped[np.ndarray, "species time"]:
        """Size an empty figure, and fill it with axes [species, time]."""
        count, aspect = len(self.rho), min(max(self.aspect, 0.15), 2.5)
        if count == 1:
            across = min(times, max(1, round(math.sqrt(times * aspect * 1.3))))
            down = math.ceil(times / across)
        else:
            down, across = (times, count) if aspect < 0.7 or times == 1 else (count, times)
        width = min(9.5 / across, 7.5 / down / aspect, 6.0, 4.5 / aspect)
        figure.set_size_inches(across * width + 1.7, down * (width * aspect + 0.4) + 0.7)
        grid = figure.subplots(down, across, squeeze=False)
        for spare in grid.ravel()[count * times :]:
            spare.remove()
        for k, ax in enumerate(grid.ravel()[: count * times]):
            lowest, leftmost = k + across >= count * times, k % across == 0
            ax.set(
                xlabel=self.run.label("x") if lowest else "", ylabel=self.run.label("y") if leftmost else ""
            )
            ax.tick_params(labelbottom=lowest, labelleft=leftmost)
        if count == 1:
            return grid.ravel()[None, :times]
        return grid.T if aspect < 0.7 or times == 1 else grid

    def colour_bar(self, mesh: QuadMesh, axes: Sequence[Axes]) -> None:
        """One bar for the pictures of a species, where it takes no room from those of another."""
        in_a_column = len({ax.get_position(original=True).x0 for ax in axes}) == 1 and len(self.rho) > 1
        place = "bottom" if in_a_column or (len(axes) == 1 and self.aspect < 0.45) else "right"
        mesh.figure.colorbar(
            mesh, ax=list(axes), label=self.run.label("rho"), location=place, aspect=30, shrink=0.8
        )


def _picked(cells: int, wanted: float) -> Int[np.ndarray, " picked"]:
    """The indices of about `wanted` evenly spaced cells."""
    stride = min(max(1, round(cells / wanted)), cells)
    return np.arange((cells - 1) % stride // 2, cells, stride)


def draw_snapshots(scene: Scene, ax: Panels | None, style: Style) -> Panels:
    """A picture for each species and time."""
    import matplotlib.pyplot as plt

    shape = len(scene.rho), len(scene.rows)
    if ax is None:
        grid = scene.arrange(plt.figure(layout="constrained"), len(scene.rows))
    else:
        grid = panels(ax, math.prod(shape), "each species at each time").reshape(shape)
        for panel in grid.ravel():
            panel.set(xlabel=scene.run.label("x"), ylabel=scene.run.label("y"))
    for name, axes in zip(scene.rho, grid, strict=True):
        for panel, row in zip(axes, scene.rows, strict=True):
            mesh, show = scene.draw(panel, name, style)
            show(row)
        scene.colour_bar(mesh, axes)
    return ax if ax is not None else grid.item() if grid.size == 1 else grid.squeeze()
