"""The measured fields of a survey, and its fundamental diagram."""

import numpy as np
from jaxtyping import Bool, Float, Shaped
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter, DateFormatter

from nlcl_jax.calibration.surveys.survey import QUANTITIES, Survey
from nlcl_jax.io.cf import with_unit
from nlcl_jax.plotting.figures import COLOUR_MAP, draw_map

MAX_POINTS = 50_000


def _label(survey: Survey, name: str, text: str | None = None) -> str:
    unit = survey.units[name].name if name in survey.units else ""
    return with_unit(text or name, "veh per interval" if unit == "veh" else unit)


def _draw_field(ax: Axes, survey: Survey, name: str) -> None:
    t, values = survey.t, survey.fields[name]
    if t.size > 2:  # an empty time on either side of a long gap keeps its neighbours from filling it
        step = np.quantile(np.diff(t), 0.5, method="lower")
        gaps = np.flatnonzero(np.diff(t) > 2.5 * step)
        at = np.tile(gaps + 1, 2)
        t, values = (
            np.insert(t, at, [*t[gaps] + step, *t[gaps + 1] - step]),
            np.insert(values, at, np.nan, axis=0),
        )
    times = (t * 1000).astype("datetime64[ms]") if survey.clock else t
    # Jams are bright, whichever quantity shows them.
    draw_map(ax, times, survey.x, values.T, _label(survey, name), cmap=COLOUR_MAP + "_r" * (name == "speed"))
    ax.set(ylabel=_label(survey, "x", "position"), facecolor="0.7")
    if survey.clock:
        dated = ConciseDateFormatter(ax.xaxis.get_major_locator())
        ax.xaxis.set_major_formatter(dated if survey.clock == "date" else DateFormatter("%H:%M"))
    ax.set_xlabel("time" if survey.clock else _label(survey, "t", "time"))


def _draw_diagram(ax: Axes, survey: Survey, name: str, suspect: Bool[np.ndarray, " x"]) -> None:
    density, values = survey.fields["density"], survey.fields[name]
    area = np.clip(8000 / density.size, 2, 30)
    for chosen, colour, label in ((~suspect, "C0", None), (suspect, "C3", "suspect detectors")):
        if chosen.any():
            every = slice(None, None, density.size // MAX_POINTS + 1)
            points = density[every, chosen].ravel(), values[every, chosen].ravel()
            ax.scatter(*points, s=area, c=colour, alpha=0.4, linewidths=0, label=label, rasterized=True)
    ax.set(xlabel=_label(survey, "density"), ylabel=_label(survey, name))
    ax.update_datalim([(0, 0)])


def plot_survey(survey: Survey, doubted: Float[np.ndarray, " doubted"]) -> Shaped[np.ndarray, "..."]:
    """Maps with missing values in grey; and with speed and flow, both against density. Returns the axes.

    The positions `doubted` are marked in red.
    """
    import matplotlib.pyplot as plt

    diagram = survey.fields.keys() >= set(QUANTITIES)
    shown = [name for name in (*QUANTITIES, "occupancy") if name in survey.fields][:2]
    size = (7.2 + 4 * diagram, 1.5 + 2.5 * len(shown))
    widths = [2, 1][: 1 + diagram]
    _, axes = plt.subplots(
        len(shown), len(widths), figsize=size, width_ratios=widths, squeeze=False, layout="constrained"
    )
    for ax, name in zip(axes[:, 0], shown, strict=True):
        _draw_field(ax, survey, name)
        ax.plot(
            np.ones(doubted.size), doubted, "<", color="C3", transform=ax.get_yaxis_transform(), clip_on=False
        )
    if diagram:
        for ax, name in zip(axes[:, 1], ("flow", "speed"), strict=True):
            _draw_diagram(ax, survey, name, np.isin(survey.x, doubted))
        axes[0, 1].set_title("fundamental diagram")
        if doubted.size:
            axes[1, 1].legend(frameon=False).legend_handles[0].set_sizes([30])
    return axes
