"""Arrays that carry labels: those of xarray and pandas. They are told by their attributes, to load neither library."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class _Axis(NamedTuple):
    name: str
    coordinate: np.ndarray | None  # None if it has no labels that could be positions
    numbered: bool = False  # whether its labels may be mere numbers of rows, as pandas gives them


def is_labelled(values: object) -> bool:
    return hasattr(values, "iloc") or (hasattr(values, "dims") and hasattr(values, "coords"))


def _axis(name: object, labels: Any, numbered: bool = False) -> _Axis:
    if labels is not None:
        labels = np.asarray(getattr(labels, "mid", labels))
        if labels.dtype == object and all(hasattr(label, "mid") for label in labels):  # the bins of a groupby
            labels = np.array([label.mid for label in labels])
    if labels is None or labels.dtype.kind not in "fiu":
        return _Axis(str(name).lower(), None)
    return _Axis(str(name).lower(), labels.astype(float), numbered and labels.dtype.kind != "f")


def _axes(values: Any) -> list[_Axis]:
    if hasattr(values, "iloc"):
        return [
            _axis(index.name, index, numbered=str(index.name).lower() not in ("x", "y"))
            for index in values.axes
        ]

    def along(dim: str) -> _Axis:
        named = [own for own in ("x", "y", dim) if own in values.coords and values.coords[own].dims == (dim,)]
        return _axis(named[0], values.coords[named[0]].values) if named else _axis(dim, None)

    return list(map(along, values.dims))


def _fits(axis: _Axis, interval: tuple[float, float]) -> bool:
    """Whether one label lies in each of as many equal cells: at its centre, at an edge or between."""
    if axis.coordinate is None:
        return True
    (lo, hi), count = interval, axis.coordinate.size
    offsets = (np.sort(axis.coordinate) - lo) / (hi - lo) * count - np.arange(count)
    rounding = 1e-2 + float(np.finfo(np.float32).eps) * max(abs(lo), abs(hi)) / (hi - lo) * count
    return bool(np.all(np.abs(offsets - 0.5) <= 0.5 + min(rounding, 0.5)))


def with_missing(values: Any) -> np.ma.MaskedArray:
    """The numbers, with those masked that a mask or the CF conventions call missing."""
    array = np.ma.array(np.asarray(values) if is_labelled(values) else values)
    attributes = values.attrs if is_labelled(values) and array.dtype.kind in "fiu" else {}
    least, top = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    marks = [mark for key in ("_FillValue", "missing_value") for mark in np.ravel(attributes.get(key, []))]
    for outside, bound in ((np.less, least), (np.greater, top), *((np.equal, mark) for mark in marks)):
        array = array if bound is None else np.ma.masked_where(outside(array.data, bound), array)
    return array


def placed(values: Any, name: str, domain: Sequence[tuple[float, float] | None]) -> Any:
    """A labelled array as a plain one, indexed [ix, iy] along increasing x and y. Any other is returned as it is.

    `domain` has the interval of each axis, or None where it is not known.
    """
    if not is_labelled(values) or len(axes := _axes(values)) != len(domain):
        return values
    faults = []
    for order in itertools.permutations(range(len(axes))):
        ordered = [axes[k] for k in order]
        if len(axes) == 2 and (ordered[0].name == "y" or ordered[1].name == "x"):
            continue
        fitting = [
            interval is None or _fits(axis, interval) for axis, interval in zip(ordered, domain, strict=True)
        ]
        if wrong := [k for k, axis in enumerate(ordered) if not (fitting[k] or axis.numbered)]:
            faults.append((ordered[wrong[0]], domain[wrong[0]]))
            continue
        array = with_missing(values).transpose(order)
        for k, axis in enumerate(ordered):
            if axis.coordinate is not None and not axis.numbered:
                array = array.take(np.argsort(axis.coordinate, kind="stable"), axis=k)
        return array
    if not faults:
        raise ValueError(f"{name} has two dimensions named {axes[0].name!r}. Name them x and y.")
    axis, interval = faults[0]
    assert axis.coordinate is not None
    raise ValueError(
        f"{name} has {axis.coordinate.size} coordinates from {axis.coordinate.min():g} to {axis.coordinate.max():g}, "
        f"which are not one to each equal cell of {interval}. Interpolate it to the centres of the cells, or pass "
        "its .values to take them in their order."
    )
