"""Measured fields of any quantity, in the units of their files."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from nlcl_jax.calibration.measurements import SpaceTime
from nlcl_jax.calibration.units import Unit

QUANTITIES = ("density", "speed", "flow")
Direction = Literal["increasing", "decreasing"]
TimeStamps = Literal["date", "time of day"] | None


@dataclass(frozen=True, eq=False)
class Survey:
    """Fields on rising times and positions.

    Attributes:
        t: with a `clock`, in seconds since 1970 or since midnight.
        fields: any of density, speed, flow, "occupancy" and "observed", the percentage not imputed.
        units: those that are known, of "t", "x" and the quantities.
        notes: how the files were understood.
        direction: that of travel along `x`, where the files or the user have said it.
        incidental: whether speed and flow merely stand beside a density, which is of use without them.
    """

    t: Float[np.ndarray, " t"]
    x: Float[np.ndarray, " x"]
    fields: dict[str, SpaceTime]
    units: dict[str, Unit] = field(default_factory=dict)
    clock: TimeStamps = None
    notes: tuple[str, ...] = ()
    direction: Direction | None = None
    incidental: bool = False

    def when(self, time: float) -> str:
        """A time as the file would write it."""
        if self.clock is None:
            return f"{time:g}"
        moment = str(np.datetime64(round(time * 1000), "ms")).replace("T", " ").removesuffix(".000")
        return moment if self.clock == "date" else moment.partition(" ")[2]


def levels(
    values: Float[np.ndarray, " n"], tolerance: float = 1e-10
) -> tuple[Float[np.ndarray, " distinct"], Int[np.ndarray, " n"]]:
    """The distinct values, taking those that differ by rounding as one, and the index of each value."""
    distinct, index = np.unique(values, return_inverse=True)
    new = np.diff(distinct, prepend=-np.inf) > tolerance * np.ptp(distinct)
    return distinct[new], (np.cumsum(new) - 1)[index]


def _union(
    name: str, one: Float[np.ndarray, " m"], other: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " levels"], list[Int[np.ndarray, " _"]]]:
    """Two axes as one, and where each lies in it."""
    axis, index = levels(np.concatenate([one, other]), min(1e-5, 1e-2 / max(one.size, other.size)))
    if 2 * (one.size + other.size - axis.size) < min(one.size, other.size):
        raise ValueError(
            f"the files share few of their {name}, or none. Give files of the same detectors and period."
        )
    return axis, np.split(index, [one.size])


def joined(one: Survey, other: Survey) -> Survey:
    """The fields of both, matched by time and position. What only one has is missing in the other."""
    if one.clock != other.clock:
        kinds = (survey.clock or "number" for survey in (one, other))
        raise ValueError("one file gives each time as a {}, the other as a {}. Use one form.".format(*kinds))
    for axis in "tx":
        if len({survey.units[axis].name for survey in (one, other) if axis in survey.units}) > 1:
            raise ValueError(
                f"one file has {axis} in {one.units[axis].name}, the other in {other.units[axis].name}. "
                "Use one unit."
            )
    (t, times), (x, positions) = _union("times", one.t, other.t), _union("positions", one.x, other.x)
    fields: dict[str, SpaceTime] = {}
    for survey, i, j in zip((one, other), times, positions, strict=True):
        for name, values in survey.fields.items():
            spread = np.full((t.size, x.size), np.nan)
            spread[np.ix_(i, j)] = values
            fields[name] = np.fmin(spread, fields.get(name, spread)) if name == "observed" else spread
    units = {name: unit for name, unit in one.units.items() if name not in other.fields} | other.units
    return replace(one, t=t, x=x, fields=fields, units=units, notes=one.notes + other.notes, incidental=False)
