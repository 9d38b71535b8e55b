"""Where a sweep evaluates its function: a list of points, the product of some axes, or the one times the other."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped
from numpy.typing import ArrayLike

Columns = dict[str, Shaped[np.ndarray, "_ ..."]]
Numbers = Int[
    np.ndarray, " points"
]  # of points, in C order over `Parameters.shape`: the last axis runs fastest
POINT = "point"
_POINTS_ARE = 'as in {"a": [0.1, 0.2], "b": [3.0, 1.0]}'


def _same_bytes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each row. Unlike `==`, it tells −0.0 from 0.0, and finds NaN equal to itself."""
    rows = lambda values: np.ascontiguousarray(values).reshape(len(values), -1).view(np.uint8)
    return (rows(a) == rows(b)).all(axis=1)


@dataclass(frozen=True)
class Parameters:
    """Each row of the `points` is combined with each value of each of the `axes`."""

    points: Columns
    axes: Columns

    @property
    def columns(self) -> Columns:
        return self.points | self.axes

    @property
    def dims(self) -> tuple[str, ...]:
        return (POINT, *self.axes) if self.points else tuple(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, [*list(self.points.values())[:1], *self.axes.values()]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _picked(self, picks: Sequence[Any]) -> "Parameters":
        by_dim = dict(zip(self.dims, picks, strict=True))
        return Parameters(
            {name: values[by_dim[POINT]] for name, values in self.points.items()},
            {name: values[by_dim[name]] for name, values in self.axes.items()},
        )

    def at(self, numbers: Numbers) -> Columns:
        """The arguments of the function at the points with these numbers."""
        return self._picked(np.unravel_index(numbers, self.shape)).columns

    def outermost(self) -> Iterator[dict[str, Any]]:
        """The arguments at a few points: some spread over all, and those with the extremes of each parameter."""
        picks = list(np.transpose(np.unravel_index(np.linspace(0, self.size - 1, 5).astype(int), self.shape)))
        for name, values in self.columns.items():
            along = np.array(self.dims) == (POINT if name in self.points else name)
            sums = values.reshape(len(values), -1).sum(axis=1)
            picks += [np.where(along, extreme, picks[2]) for extreme in (sums.argmin(), sums.argmax())]
        for pick in dict.fromkeys(map(tuple, picks)):
            yield self._picked(pick).columns

    def first(self, shape: Sequence[int]) -> "Parameters":
        """What these parameters were before they grew from `shape`."""
        return self._picked([slice(length) for length in shape])

    def describe(self, number: int) -> str:
        at = self.at(np.array([number]))
        numbers = ", ".join(f"{name}={values[0]:.6g}" for name, values in at.items() if values.ndim == 1)
        if not self.points:
            return numbers
        row = f"point {np.unravel_index(number, self.shape)[0]}"
        return f"{row} ({numbers})" if numbers else row

    def mismatch(self, stored: "Parameters") -> str | None:
        """Why these parameters do not begin with the `stored` ones; None if they do."""
        if set(stored.points) != set(self.points):
            return f"other points: {list(stored.points)}, not {list(self.points)}"
        if list(stored.axes) != list(self.axes):
            return f"other axes: {list(stored.axes)}, not {list(self.axes)}"
        for name, old in stored.columns.items():
            new, kind = self.columns[name], "axes" if name in self.axes else "points"
            if len(old) > len(new) or (old.dtype, old.shape[1:]) != (new.dtype, new.shape[1:]):
                had, has = (f"{v.dtype.name}{list(v.shape[1:]) or ''}" for v in (old, new))
                return f"other {kind}: {name!r} has {len(old)} values of {had}, not {len(new)} of {has}"
            for k in np.flatnonzero(~_same_bytes(old, new[: len(old)])):
                change = f"is {old[k]}, not {new[k]}" if old.ndim == 1 else "differs"
                hint = ". New values can only follow the stored ones" * (len(new) > len(old))
                return f"other {kind}: {name}[{k}] {change}{hint}"
        return None


def _real_array(given: Any, what: str) -> np.ndarray:
    try:
        values = np.array(given)
        if values.dtype == object and values.ndim:  # a DataFrame's column of arrays, or of a nullable type
            values = np.array(values.tolist())
    except ValueError as error:
        raise ValueError(f"{what} is ragged. Give numbers, or for points arrays of one shape.") from error
    except TypeError as error:
        raise TypeError(
            f"{what} must be concrete real numbers. For random keys, give their seeds."
        ) from error
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{what} must be a list or an array of real numbers. All points share one compiled "
            "program: for schemes, kernel classes or names, run one sweep each."
        )
    # Within an array of a point, such as a row of measurements, NaN may stand for a gap.
    if (values.ndim == 1 and np.isnan(values).any()) or np.ma.is_masked(given):
        raise ValueError(f"{what} holds NaN or masked values. Remove them.")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _checked_axes(axes: Any) -> Columns:
    if not isinstance(axes, Mapping) or not all(isinstance(name, str) for name in axes):
        raise TypeError(
            'axes must map the names of fn\'s arguments to values, as in {"a": [0.1, 0.2]}. '
            "For a list of points or a DataFrame, write points=."
        )
    checked = {name: _real_array(given, f"axis {name!r}") for name, given in axes.items()}
    for name, values in checked.items():
        if values.ndim != 1 or not values.size:
            raise ValueError(
                f"axis {name!r} has shape {values.shape}. Give a flat list of at least one number; to sweep "
                "over the rows of an array, pass it in points=."
            )
    return checked


def _checked_points(points: Any) -> Columns:
    if isinstance(points, list | tuple) and points and all(isinstance(row, Mapping) for row in points):
        if any(row.keys() != points[0].keys() for row in points):
            raise ValueError(f"the points differ in their names. Give each of them {list(points[0])}.")
        points = {name: [row[name] for row in points] for name in points[0]}
    names = list(points.keys()) if hasattr(points, "keys") else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise TypeError(
            f"points must map the names of fn's arguments to equally long arrays, {_POINTS_ARE}, "
            "or be a DataFrame with one column for each name."
        )
    checked = {name: _real_array(points[name], f"points[{name!r}]") for name in names}
    for name, values in checked.items():
        if not values.ndim or not values.size:
            raise ValueError(
                f"points[{name!r}] has shape {values.shape}. Give a row for each point, {_POINTS_ARE}."
            )
        if len(values) != len(checked[names[0]]):
            raise ValueError(
                f"points[{names[0]!r}] has {len(checked[names[0]])} rows, but points[{name!r}] has {len(values)}. "
                "Make them equally long; for every combination, use axes."
            )
    return checked


def checked_parameters(axes: Mapping[str, ArrayLike] | None, points: Any = None) -> Parameters:
    """The caller's `axes` and `points`, as NumPy arrays of real numbers."""
    found = Parameters(
        {} if points is None else _checked_points(points), _checked_axes({} if axes is None else axes)
    )
    if not found.columns:
        raise ValueError('axes is empty. Give at least one, as in {"a": [0.1, 0.2]}, or give points=.')
    if twice := found.points.keys() & found.axes.keys():
        raise ValueError(f"{min(twice)!r} is both an axis and one of the points. Give it once.")
    if found.points and POINT in found.columns:
        raise ValueError(f"{POINT!r} names the dimension of the points. Give that argument another name.")
    return found
