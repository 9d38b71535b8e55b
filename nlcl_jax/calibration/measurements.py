"""Measured fields of density and speed."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

SpaceTime = Float[np.ndarray, "time position"]


def _clock(values: ArrayLike) -> Shaped[np.ndarray, "..."] | None:
    """The values as NumPy's dates or durations, if they are dates or durations of any kind."""
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        return array
    if array.dtype != object or array.ndim != 1 or array.size == 0:
        return None
    if all(isinstance(value, datetime.timedelta | np.timedelta64) for value in array):
        return array.astype("timedelta64[us]")
    if all(isinstance(value, datetime.date | np.datetime64) for value in array):
        utc = [
            v.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(v, "tzinfo", None) else v
            for v in array
        ]
        return np.array(utc, "datetime64[us]")
    return None


def _axis(name: str, values: ArrayLike) -> Float[np.ndarray, " n"]:
    if _clock(values) is not None:
        raise ValueError(f"{name} holds dates or durations. Give the times first, and then the positions.")
    axis: np.ndarray = np.array(np.ma.asarray(values, dtype=float).filled(np.nan))
    if axis.ndim != 1 or axis.size == 0 or not np.isfinite(axis).all():
        raise ValueError(
            f"{name} must be a one-dimensional array of finite numbers, with no mask, and not empty."
        )
    distinct, counts = np.unique(axis, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{name} holds {distinct[counts.argmax()]:g} more than once. Give each value once.")
    return axis


def _within(
    name: str, axis: Float[np.ndarray, " n"], span: tuple[float, float] | None
) -> Bool[np.ndarray, " n"]:
    if span is None:
        return np.ones(axis.size, dtype=bool)
    if _clock(span) is not None:
        raise ValueError(
            f"a window of {name} is given in numbers, not dates: times are seconds from `start`."
        )
    if np.shape(span) != (2,) or not span[0] <= span[1]:
        raise ValueError(f"a window of {name} must be a pair (first, last) with first <= last, not {span!r}.")
    # An end typed as 0.3 must catch a coordinate computed as 3 * 0.1, also in float32.
    slack = 1e-3 * np.diff(axis).min() if axis.size > 1 else 0.0
    keep = (axis >= span[0] - slack) & (axis <= span[1] + slack)
    if not keep.any():
        raise ValueError(
            f"no measurement has {name} in [{span[0]:g}, {span[1]:g}]: the data run from {axis[0]:g} to "
            f"{axis[-1]:g}. Give the window in the units of {name}, not as indices."
        )
    return keep


def _placed(values: Any, t: ArrayLike, x: ArrayLike) -> Any:
    """A DataArray or a DataFrame as [time, position], as far as its labels tell which is which and in what order."""
    if np.ndim(values) != 2 or not (hasattr(values, "dims") or hasattr(values, "columns")):
        return values
    indexes = [values.indexes.get(dim) for dim in values.dims] if hasattr(values, "dims") else values.axes
    names = [str(name).lower() for name in getattr(values, "dims", None) or [index.name for index in indexes]]

    def order(index: Any, axis: Any) -> Int[np.ndarray, " n"] | None:
        """Where each entry of the axis stands in the index, if they hold the same. Mere row numbers are no labels."""
        if index is None or not index.is_unique or (hasattr(index, "step") and not index.name):
            return None
        found = index.get_indexer(np.ravel(axis))
        return found if found.size == index.size and (found >= 0).all() else None

    def agreement(down: int, across: int) -> tuple[int, int]:
        named = (names[down] in ("t", "time")) + (names[across] in ("x", "position"))
        return named, (order(indexes[down], t) is not None) + (order(indexes[across], x) is not None)

    axes = max((0, 1), (1, 0), key=lambda pair: agreement(*pair))
    field = np.transpose(values.astype(float).to_numpy(), axes)
    for k, axis in enumerate((t, x)):
        if (found := order(indexes[axes[k]], axis)) is not None:
            field = field.take(found, axis=k)
    return field


def _field(
    name: str, values: ArrayLike, t: Float[np.ndarray, " time"], x: Float[np.ndarray, " position"]
) -> SpaceTime:
    """The values as floats with NaN for the missing ones, in the order of rising t and x."""
    field: np.ndarray = np.asarray(np.ma.asarray(values, dtype=float).filled(np.nan))
    if field.shape != (t.size, x.size):
        cure = " Transpose it." if field.shape == (x.size, t.size) else ""
        raise ValueError(f"{name} has shape {field.shape}, but t and x ask for {(t.size, x.size)}.{cure}")
    if np.isinf(field).any():
        i, j = np.argwhere(np.isinf(field))[0]
        raise ValueError(f"{name} is infinite at t = {t[i]:g}, x = {x[j]:g}. Mark a missing value with NaN.")
    return field[np.ix_(np.argsort(t), np.argsort(x))]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Measurements:
    """Density `rho[time, position]` at times `t` and positions `x`; NaN or a mask marks a missing value.

    The axes need be neither evenly spaced nor in order: they are sorted, and the fields with them. A field
    that is a DataArray or a DataFrame is placed by its dimensions and coordinates.

    Args:
        t: numbers, or dates or durations, which become seconds. Dates count from the earliest.
        x: positions, rising in the direction of travel.
        rho: None if only speed was measured; it is then missing everywhere.
        speed: `speed[time, position]`, in units of x per unit of t.
        units: the names of the units of "t", "x", "density" and "speed", where known. They are only labels.
        start: the date or clock time at which t = 0, where known.
    """

    t: Float[np.ndarray, " time"]
    x: Float[np.ndarray, " position"]
    rho: Float[np.ndarray, "time position"]
    speed: Float[np.ndarray, "time position"] | None
    units: dict[str, str]
    start: str | None

    def __init__(
        self,
        t: ArrayLike,
        x: ArrayLike,
        rho: ArrayLike | None,
        speed: ArrayLike | None = None,
        *,
        units: Mapping[str, str] | None = None,
        start: str | None = None,
    ) -> None:
        if rho is None and speed is None:
            raise ValueError("there is nothing measured. Give rho, speed or both.")
        units, rho, speed = dict(units or {}), _placed(rho, t, x), _placed(speed, t, x)
        if (clock := _clock(t)) is not None:
            if clock.dtype.kind == "M" and clock.size:
                clock = clock.astype("datetime64[us]")
                start, clock = str(clock.min().item()), clock - clock.min()
            t, units["t"] = clock / np.timedelta64(1, "s"), "s"
        t, x = _axis("t", t), _axis("x", x)
        rho = np.full((t.size, x.size), np.nan) if rho is None else _field("rho", rho, t, x)
        speed = None if speed is None else _field("speed", speed, t, x)
        values = {
            "t": np.sort(t),
            "x": np.sort(x),
            "rho": rho,
            "speed": speed,
            "units": units,
            "start": start,
        }
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def window(
        self, *, t: tuple[float, float] | None = None, x: tuple[float, float] | None = None
    ) -> "Measurements":
        """The measurements with times and positions in the given (first, last) ranges, ends included."""
        times, positions = _within("t", self.t, t), _within("x", self.x, x)
        box = np.ix_(times, positions)
        speed = None if self.speed is None else self.speed[box]
        return Measurements(
            self.t[times], self.x[positions], self.rho[box], speed, units=self.units, start=self.start
        )

    def __repr__(self) -> str:
        return (
            f"Measurements({self.t.size} times in [{self.t[0]:g}, {self.t[-1]:g}], "
            f"{self.x.size} positions in [{self.x[0]:g}, {self.x[-1]:g}], {np.isnan(self.rho).sum()} missing"
            f"{'' if self.speed is None else ', with speed'})"
        )
