"""What a user may say about a file, checked before it is opened."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np

from nlcl_jax.calibration.surveys.survey import QUANTITIES
from nlcl_jax.calibration.units import Unit, unit
from nlcl_jax.io.spelling import suggest

Column = str | int
Bins = Sequence[float | Sequence[float]]
Missing = float | str | Sequence[float | str]
CHOICES = {
    "rows": ("t", "x"),
    "decimal": (".", ","),
    "blank": ("skip", "missing"),
    "quantity": QUANTITIES,
    "direction": ("increasing", "decreasing"),
}


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _is_bins(value: object) -> bool:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        return False
    return bool(array > 0 if array.ndim == 0 else array.ndim == 1 < array.size and (np.diff(array) > 0).all())


def _check_keys(name: str, value: object, known: Collection[str] | None = None) -> None:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a dictionary, not {value!r:.40}.")
    for key in value or ():
        if known is not None and key not in known:
            raise ValueError(f"{name} has the unknown key {key!r}. {suggest(str(key), known)}")


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_measurements`, which describes them."""

    quantity: str | None = None
    rows: Literal["t", "x"] | None = None
    dt: float | None = None
    dx: float | None = None
    t0: float = 0.0
    x0: float = 0.0
    scale: float = 1.0
    speed_scale: float = 1.0
    units: Mapping[str, str] | None = None
    to: Mapping[str, str] | None = None
    direction: Literal["increasing", "decreasing"] | None = None
    missing: Missing | None = None
    columns: Sequence[Column] | Mapping[str, Column] | None = None
    where: Mapping[str, object] | None = None
    stations: Mapping[Column, float] | None = None
    bins: Bins | None = None
    sheet: Column | None = None
    time_format: str | None = None
    decimal: Literal[".", ","] | None = None
    skip: tuple[int, int] | None = None
    blank: Literal["skip", "missing"] | None = None

    def __post_init__(self) -> None:
        self._check_values()
        self._check_dictionaries()
        self._check_layout()

    def _check_values(self) -> None:
        for name in ("dt", "dx", "t0", "x0", "scale", "speed_scale"):
            value = getattr(self, name)
            if value is not None and not _is_finite(value):
                raise ValueError(f"{name} must be a finite number, not {value!r}.")
            if value == 0 and name not in ("t0", "x0"):
                raise ValueError(f"{name} must not be zero.")
        for name, allowed in CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in allowed:
                raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}.")
        skip, bins = self.skip, self.bins
        if skip is not None and (
            np.shape(skip) != (2,) or not all(isinstance(n, int) and n >= 0 for n in skip)
        ):
            raise ValueError(f"skip must be two counts, (rows, columns), not {skip!r}.")
        if bins is not None and not (np.iterable(bins) and len(bins) == 2 and all(map(_is_bins, bins))):
            raise ValueError(
                f"bins must be (dt, dx), each a positive width or rising edges, not {bins!r:.60}."
            )
        if not all(isinstance(code, Real | str) for code in self.codes):
            raise ValueError(f"missing must be a number, a word or a list of them, not {self.missing!r}.")

    def _check_dictionaries(self) -> None:
        _check_keys("units", self.units, ("t", "x", *QUANTITIES))
        _check_keys("to", self.to, ("t", "x", "density"))
        _check_keys("where", self.where)
        _check_keys("stations", self.stations)
        _ = self.given_units, self.wanted_units
        for station, position in (self.stations or {}).items():
            if not isinstance(position, Real) or math.isinf(position):
                raise ValueError(f"the position of station {station!r} must be a number, not {position!r}.")
        if isinstance(self.columns, Mapping):
            _check_keys("columns", self.columns, ("t", "date", "x", "y", "station", "vehicle", *QUANTITIES))
        elif self.columns is not None and np.shape(np.array(self.columns, dtype=object)) != (3,):
            raise ValueError(
                "columns names three columns, (t, x, density), or is a dictionary such as {'speed': 'v_avg'}."
            )

    def _check_layout(self) -> None:
        lacking = [name for name in ("rows", "dt", "dx") if getattr(self, name) is None]
        if self.is_matrix and lacking:
            raise ValueError(
                f"a matrix needs rows, dt and dx, and a long table none: give {' and '.join(lacking)}."
            )
        if not self.is_matrix and (self.t0 or self.x0 or self.skip is not None or self.blank):
            raise ValueError(
                "t0, x0, skip and blank are for a matrix. Give rows, dt and dx too, or leave them out."
            )
        for name in ("where", "stations", "bins", "time_format"):
            if self.is_matrix and getattr(self, name) is not None:
                raise ValueError(f"{name} is for a table, not a matrix. Leave it out, or else dt and dx.")
        if self.is_matrix and not isinstance(self.columns, Mapping | None):
            raise ValueError("columns is for a long table, and names three columns: (t, x, density).")

    @cached_property
    def _used(self) -> set[str]:
        return set()

    def use(self, *names: str, only_if: object = True) -> None:
        """Note that a reader has applied these options. An entry of a dictionary is named as in "units.x"."""
        self._used.update(names if only_if else ())

    def idle(self) -> list[str]:
        """Those that were given and not applied, of the options that only some files have a use for."""
        names = ("rows", "scale", "speed_scale", "stations", "time_format", "blank")
        given = {name: name for name in names if getattr(self, name) != getattr(ReadOptions, name)}
        entries = {"columns": self.roles(self.quantity or "density"), "units": self.units, "to": self.to}
        given |= {f"{name}.{key}": f"{name}[{key!r}]" for name, keys in entries.items() for key in keys or ()}
        return [shown for name, shown in given.items() if name not in self._used]

    @property
    def is_matrix(self) -> bool:
        return self.dt is not None or self.dx is not None

    @property
    def codes(self) -> list[float | str]:
        """What marks a missing value."""
        return [] if self.missing is None else np.array(self.missing, dtype=object).ravel().tolist()

    @property
    def given_units(self) -> dict[str, Unit]:
        return {kind: unit(text, kind) for kind, text in (self.units or {}).items()}

    @property
    def wanted_units(self) -> dict[str, Unit]:
        return {kind: unit(text, kind) for kind, text in (self.to or {}).items()}

    def roles(self, quantity: str) -> dict[str, Column]:
        """The columns given for each role, in a file that holds `quantity`."""
        if self.columns is None or isinstance(self.columns, Mapping):
            return dict(self.columns or {})
        return dict(zip(("t", "x", quantity), self.columns, strict=True))
