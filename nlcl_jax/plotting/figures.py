"""What all the pictures share: new axes, colours, and saving."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import matplotlib as mpl
import numpy as np
from jaxtyping import Float, Int, Shaped
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from numpy.typing import ArrayLike

from nlcl_jax.host.files import atomic_write, check_writable
from nlcl_jax.io import cf

Panels = Axes | Sequence[Axes] | Shaped[np.ndarray, "..."]  # one Axes, or several
Style = dict[str, Any]  # keywords for Matplotlib

COLOUR_MAP = "viridis"
DENSITY, AVERAGE = "density ρ", "average c"
SOLID = "0.6"  # the colour of walls and obstacles
MAX_LEGEND = 10
_INVISIBLE = "\N{ZERO WIDTH SPACE}"
LEGEND: Style = {
    "fontsize": "small",
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
}


@overload
def new_axes() -> Axes: ...
@overload
def new_axes(rows: int) -> Panels: ...
def new_axes(rows: int = 1) -> Panels:
    """Axes on a new pyplot figure; an array of them, one above the other, for several rows."""
    import matplotlib.pyplot as plt

    return plt.subplots(rows, sharex=True, figsize=(7.2, 3.2 + rows), layout="constrained")[1]


def side_by_side(columns: int) -> Panels:
    """Like `new_axes`, for squarer panels that share nothing."""
    import matplotlib.pyplot as plt

    return plt.subplots(1, columns, figsize=(0.8 + 4.4 * columns, 4.0), layout="constrained")[1]


def flat(ax: Panels) -> Shaped[np.ndarray, " panels"]:
    return np.array(ax, object).ravel()


def panels(ax: Panels, count: int, what: str) -> Shaped[np.ndarray, " panels"]:
    """The caller's `ax` as a flat array of `count` axes."""
    if (axes := flat(ax)).size != count:
        raise ValueError(f"ax must be {count} Axes, for {what}, not {axes.size}.")
    return axes


def literal(text: object) -> str:
    """A user's name or unit, so that Matplotlib shows it as it is. Two dollar signs would start a formula."""
    shown = (c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
    return "".join(shown).replace("$", r"\$")


def with_unit(label: str, unit: str | None) -> str:
    """The text for an axis or a colour bar. It is `literal` already."""
    return literal(cf.with_unit(label, unit))


def legend_label(text: object) -> str:
    """The `literal` label of a curve. Matplotlib would leave one that begins with "_" out of every legend."""
    return _INVISIBLE * str(text).startswith("_") + literal(text)


def legend(ax: Axes, **options: Any) -> None:
    """The legend, to the right of the axes."""
    for text in ax.legend(**LEGEND | options).get_texts():
        text.set_text(text.get_text().removeprefix(_INVISIBLE))


def spread(size: int, most: int) -> Int[np.ndarray, " picked"]:
    """At most `most` evenly spread indices, with the first and the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def nearest(known: Float[np.ndarray, " known"], wanted: ArrayLike, name: str = "t") -> list[int]:
    """The index of the known value nearest to each wanted one, which must lie within their range."""
    low, high = known.min(), known.max()
    slack = 1e-3 * (high - low or abs(high))
    for value in np.ravel(wanted):
        if not low - slack <= value <= high + slack:
            raise ValueError(
                f"{name} = {value:g} is outside the result, which goes from {low:g} to {high:g}."
            )
    return [int(np.abs(known - value).argmin()) for value in np.ravel(wanted)]


def draw_family(
    ax: Axes,
    x: Float[np.ndarray, " x"],
    curves: Float[np.ndarray, "curves x"],
    name: str,
    values: Float[np.ndarray, " curves"],
    unit: str | None = None,
    **style: Any,
) -> None:
    """Curves coloured by a value: with a legend if they are few, and a colour bar if they are many."""
    few = len(values) <= MAX_LEGEND
    scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(min(values), max(values)), COLOUR_MAP)
    # The yellow end of the map is too pale for a line on white.
    colours = scale.cmap(np.linspace(0, 0.85, len(values))) if few else scale.to_rgba(np.asarray(values))
    for curve, value, colour in zip(curves, values, colours, strict=True):
        # A lone curve takes the next colour of the axes, so that several runs can be laid over each other.
        own: Style = {"label": legend_label(f"{name} = {cf.amount(value, unit)}")}
        own |= {"color": colour} if len(values) > 1 else {}
        own |= mpl.cbook.normalize_kwargs(style, mpl.lines.Line2D)
        ax.plot(x, curve, **own)
    if few:
        legend(ax)
    else:
        ax.figure.colorbar(scale, ax=ax, label=with_unit(name, unit))


def draw_map(
    ax: Axes,
    x: Float[np.ndarray, " x"],
    y: Float[np.ndarray, " y"],
    values: Float[np.ndarray, "y x"],
    label: str,
    **style: Any,
) -> None:
    """`values[y, x]` in colour, with a colour bar. The coordinates may be unevenly spaced."""
    usual: Style = {"cmap": COLOUR_MAP, "shading": "nearest", "rasterized": True}
    mesh = ax.pcolormesh(x, y, values, **(usual | style))
    ax.figure.colorbar(mesh, ax=ax, label=label)


def check_picture(path: str | os.PathLike[str]) -> None:
    """Raise what `save_picture` would raise for this path."""
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"cannot write {path}: the name of a picture must end in .png, .pdf, .svg or the like."
        )
    check_writable(path)


def save_picture(axes: Panels, path: str | os.PathLike[str]) -> None:
    """Write the figure that holds `axes`, whole or not at all, and close it."""
    import matplotlib.pyplot as plt

    figure = flat(axes)[0].figure
    try:
        check_picture(path)
        with atomic_write(path) as scratch:
            figure.savefig(scratch, dpi=150)
    finally:
        plt.close(figure)
