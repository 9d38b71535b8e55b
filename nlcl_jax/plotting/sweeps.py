"""Curves, maps and scatter plots of a sweep."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from nlcl_jax.io.cf import amount
from nlcl_jax.io.spelling import choose, suggest
from nlcl_jax.plotting.figures import (
    COLOUR_MAP,
    Panels,
    Style,
    draw_family,
    draw_map,
    legend,
    legend_label,
    literal,
    nearest,
    new_axes,
    panels,
    side_by_side,
    with_unit,
)
from nlcl_jax.studies.sweeps.parameters import POINT

if TYPE_CHECKING:
    import xarray as xr

KINDS = ("curves", "map", "scatter")


def _label(array: "xr.DataArray") -> str:
    return with_unit(str(array.attrs.get("long_name", array.name)), array.attrs.get("units"))


def _named(axis: "xr.DataArray") -> bool:
    """Whether an axis holds names, as that of the species does."""
    return axis.dtype.kind in "OSUT"


def _hold(array: "xr.DataArray", at: Mapping[str, float | str]) -> "xr.DataArray":
    for name, value in at.items():
        if name not in array.dims:
            raise ValueError(
                f"{array.name} has no axis {name!r}. {suggest(name, list(map(str, array.dims)))}"
            )
        known = array[name].values
        if not _named(array[name]):
            array = array.isel({name: nearest(known, float(value), name)[0]})
        elif value in known.tolist():
            array = array.sel({name: value})
        else:
            raise ValueError(f"{array.name} has no {name} {value!r}. {suggest(str(value), known.tolist())}")
    return array


def _held(array: "xr.DataArray") -> str:
    return ", ".join(
        literal(
            value.item() if _named(value) else f"{name} = {amount(value.item(), value.attrs.get('units'))}"
        )
        for name, value in array.coords.items()
        if not value.ndim
    )


def _draw(ax: Axes, array: "xr.DataArray", kind: str, style: Style) -> None:
    """The last axis goes across."""
    across, other = array[array.dims[-1]], array[array.dims[0]]
    if kind == "map":
        draw_map(ax, across.values, other.values, array.values, _label(array), **style)
        ax.set(aspect="equal" if array.dims == ("y", "x") and "axis" in other.attrs else ax.get_aspect())
    else:
        style = {"marker": "o" if across.size <= 30 else ""} | style
        if array.ndim == 1:
            ax.plot(across.values, array.values, **style)
        else:
            draw_family(
                ax,
                across.values,
                array.values,
                str(other.name),
                other.values,
                other.attrs.get("units"),
                **style,
            )
    ax.set(xlabel=_label(across), ylabel=_label(other if kind == "map" else array))


def _varied(array: "xr.DataArray") -> list["xr.DataArray"]:
    """The numbers that vary from point to point, or failing those the count of the points."""
    columns = [values for name, values in array.coords.items() if values.dims == (POINT,) and name != POINT]
    axes = [array[dim] for dim in array.dims if dim != POINT]
    return [values for values in columns + axes if np.ptp(values.values * 1.0)] or [array[array.dims[0]]]


def _scatter(members: list["xr.DataArray"], group: Any, ax: Panels | None, style: Style) -> Panels:
    """Over two parameters, each value is a colour. Otherwise the values stand over each parameter in turn."""
    varied, first = _varied(members[0]), members[0]
    columns = [values.broadcast_like(first).transpose(*first.dims).values.ravel() for values in varied]
    style = {"s": min(36.0, max(2.0, 8000 / first.size)), "rasterized": first.size > 1000} | style
    count = len(members) if len(varied) == 2 else len(varied)
    ax = (side_by_side(count) if count > 1 else new_axes()) if ax is None else ax
    for k, panel in enumerate(panels(ax, count, "the scatter plots")):
        if len(varied) == 2:
            colours = members[k].values.ravel()
            dots = panel.scatter(*columns, **{"c": colours, "cmap": COLOUR_MAP} | style)
            panel.figure.colorbar(dots, ax=panel, label=_label(first))
            if (failed := ~np.isfinite(colours)).any():
                panel.scatter(*(values[failed] for values in columns), s=style["s"], marker="x", color="0.5")
            panel.set(xlabel=_label(varied[0]), ylabel=_label(varied[1]), title=_held(members[k]))
            continue
        for member in members:
            panel.scatter(
                columns[k],
                member.values.ravel(),
                **({"label": legend_label(member[group].item())} if group else {}) | style,
            )
        panel.set(xlabel=_label(varied[k]), ylabel=_label(first), title=_held(first.drop_vars(group or [])))
        if group and k == count - 1:
            legend(panel)
    return ax


def plot_sweep(
    sweep: "xr.Dataset",
    variable: str | None = None,
    kind: str | None = None,
    *,
    at: Mapping[str, float | str] | None = None,
    ax: Panels | None = None,
    **style: Any,
) -> Panels:
    """Draw one variable of a sweep, by default its first: a curve over one axis, a map over two.

    `kind="curves"` draws two axes as a family of curves along the longer one. `at` holds axes at the values
    nearest to those given, which is needed when there are more than two. Failed points are left blank.
    Each species has a curve of its own over one axis, and a panel over two; `at` can pick one by name.

    A list of points gives a scatter plot: coloured by the variable over two parameters, with crosses for failed
    points, and otherwise of the variable over each parameter. With `kind="scatter"` axes count as parameters too.
    """
    names = list(map(str, sweep.data_vars))
    if variable is not None and variable not in names:
        raise ValueError(f"the sweep has no variable {variable!r}. {suggest(variable, names)}")
    array = _hold(sweep[variable or names[0]], at or {})
    array = abs(array).assign_attrs(long_name=f"|{array.name}|") if array.dtype.kind == "c" else array
    array = array.astype(float).drop_vars(POINT if POINT in array.dims and _named(array[POINT]) else [])
    group = next((dim for dim in array.dims if _named(array[dim])), None)
    if array.size > array.sizes.get(group, 1):
        array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 and dim != group])
    dims = [str(dim) for dim in array.dims if dim != group]
    kind = kind and choose(kind, KINDS, "kind of plot")
    listed = dims == [POINT] and any(
        values.dims[:1] == (POINT,) and name != POINT for name, values in sweep.coords.items()
    )
    if dims and (kind == "scatter" or (kind is None and listed)):
        return _scatter([array] if group is None else list(array.transpose(group, ...)), group, ax, style)
    if len(dims) not in (1, 2) or any(_named(array[dim]) for dim in dims):
        cure = (
            f"Hold all but two at a value, as in {dims[0]}={array[dims[0]].values[0]}"
            if dims
            else "Hold fewer"
        )
        raise ValueError(
            f"a plot has one or two axes, and {array.name} has {len(dims)}: {', '.join(dims)}. {cure}."
        )
    kind = kind or KINDS[len(dims) - 1]
    if kind == "map" and len(dims) == 1:
        raise ValueError(f"a map needs two axes, and {array.name} has only {dims[0]}. Plot curves instead.")
    if kind == "curves":
        dims.sort(key=array.sizes.__getitem__)
    elif dims == ["x", "y"]:
        dims.reverse()
    array = array.transpose(..., *dims).sortby([dim for dim in dims if dim in array.coords])
    members = [array] if group is None else list(array)
    if group is not None and len(dims) == 1:
        ax = new_axes() if ax is None else panels(ax, 1, "the curves")[0]
        for member in members:
            _draw(ax, member, kind, {"label": legend_label(member[group].item())} | style)
        ax.set_title(_held(array) or ax.get_title())
        legend(ax)
        return ax
    ax = new_axes(len(members)) if ax is None else ax
    for panel, member in zip(panels(ax, len(members), f"each {group or 'picture'}"), members, strict=True):
        _draw(panel, member, kind, style)
        panel.set_title(_held(member) or panel.get_title())
    return ax
