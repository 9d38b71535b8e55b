"""A table: the header, and the rows below it, by role."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from nlcl_jax.calibration.readers import names, times
from nlcl_jax.calibration.readers.cells import TYPOGRAPHY, Cell, is_number, is_word, numbers
from nlcl_jax.calibration.readers.options import Column, ReadOptions
from nlcl_jax.calibration.surveys.survey import TimeStamps
from nlcl_jax.calibration.units import Unit

IF_MATRIX = "If the file is a matrix, give rows, dt and dx."
SECOND = Unit("s", 1.0)


def key(cell: object) -> str:
    """A cell as text in which 2, 2.0 and "2.0" are equal, and so are "N" and "n"."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().lower()
    return re.sub(r"^0*(\d+)(?:(\.\d*[1-9])0*|\.0*)?$", r"\1\2", text)


def listed(cells: Sequence[object], most: int = 12) -> str:
    return ", ".join(map(str, cells[:most]))[:300] + ", ..." * (len(cells) > most)


def as_cell(value: Cell | datetime.date | datetime.time | datetime.timedelta) -> Cell:
    """Dates and times as the text that a CSV file would hold, and anything else as it is."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value.translate(TYPOGRAPHY).strip() if isinstance(value, str) else value


class ColumnValues(NamedTuple):
    values: dict[str, Shaped[np.ndarray, " rows"]]
    units: dict[str, Unit]
    clock: TimeStamps


@dataclass(frozen=True, eq=False)
class HeadedTable:
    """Rows indexed by their line, in columns numbered from 0. Without a header, `header` is empty."""

    body: pd.DataFrame
    header: Sequence[Cell]
    titles: Sequence[str] = ()
    delimiter: str = ""

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> "HeadedTable":
        """A DataFrame, with its index as the first columns if that says anything."""
        index = frame.index
        numbered = list(frame.columns) == list(range(frame.shape[1]))
        wide = not numbered and not any(map(is_word, frame.columns))
        if (
            any(index.names)
            or index.dtype.kind not in "iu"
            or (wide and not index.equals(pd.RangeIndex(len(frame))))
        ):
            frame = frame.drop(columns=[name for name in index.names if name in list(frame.columns)])
            frame = frame.rename_axis(index=[name or "" for name in index.names]).reset_index(
                allow_duplicates=True
            )
            numbered = False
        header = [
            " ".join(map(str, name)).strip() if isinstance(name, tuple) else as_cell(name) for name in frame
        ]
        body = frame.set_axis(range(len(header)), axis=1).reset_index(drop=True).rename_axis("row")
        for j in body:
            if body[j].dtype.kind == "O":
                body[j] = body[j].astype(object).map(as_cell)
        return cls(body, [] if numbered else header)

    def place(self, row: int) -> str:
        return f"{self.body.index.name} {self.body.index[row]}"

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header else f"column {column}"

    def label(self, column: int) -> str:
        """A column as an option names it."""
        return repr(self.header[column]) if self.header else str(column)

    def column(self, role: str, given: Column | None = None) -> int | None:
        """The column that is given, or else the one that is named for the role, if there is one."""
        if isinstance(given, str) and given.isdigit() and given not in map(key, self.header):
            given = int(given)  # a key of a scenario's table is always text
        if isinstance(given, Integral):
            if not 0 <= int(given) < self.body.shape[1]:
                raise ValueError(
                    f"there is no column {given}: they are numbered from 0 to {self.body.shape[1] - 1}."
                )
            return int(given)
        if given is not None and not self.header:
            raise ValueError(f"there is no header to find {given!r} in. Give columns as numbers from 0.")
        if given is None:
            found = names.find(self.header, role)
        elif not (found := names.called(self.header, [str(given).strip().lower()])):
            raise ValueError(f"no column is named {given}; the header has {listed(self.header)}.")
        if len(found) > 1:
            raise ValueError(
                f"the {names.LABELS.get(role, role)} may be column {self.name(found[0])} or "
                f"{self.name(found[1])}. Give columns={{{role!r}: ...}}, with a name or a number from 0."
            )
        if not found:
            return None
        return found[0] if given is not None else self._likeliest(role, found[0])

    def _likeliest(self, role: str, column: int) -> int:
        """The column, unless its name is vague and a better one only has a unit after it."""
        numeric = lambda j: is_number(self.body[j].iloc[0])
        namesakes = names.namesakes(self.header, role)
        namesakes.pop(names.words(self.header[column]), None)
        other = next((j for j in namesakes.values() if j != column and numeric(j)), None)
        if other is None:
            return column
        if names.is_vague(self.header[column]):
            column, other = other, column
        if numeric(other) and numeric(column):
            warnings.warn(
                f"the {names.LABELS.get(role, role)} is taken from {self.name(column)}, but may be "
                f"{self.name(other)}. Give columns={{{role!r}: ...}} to say which.",
                stacklevel=2,
            )
        return column

    def read(self, columns: Mapping[str, int], options: ReadOptions) -> ColumnValues:
        """The numbers in the columns, by role. Dates and times of day become seconds."""
        time, form = columns.get("t"), options.time_format or ""
        date = None if time is None else self._date_column(time, options)
        dates = (
            self.body[date]
            if date is not None and (times.holds_dates(self.body[date]) or "%d" in form)
            else None
        )
        for_dates = dates is not None and not re.search("%[HIX]|ISO", form)
        timed = time is not None and bool(times.holds_clock(self.body[time]) or (form and not for_dates))
        plain = {role: j for role, j in columns.items() if not (timed and role == "t")}
        block = numbers(self.body[list(plain.values())], self.delimiter, options.decimal)
        values, clock = dict(zip(plain, block.T, strict=True)), None
        stated = {role: names.unit_of(self.header[j], role) for role, j in plain.items() if self.header}
        units = {role: unit for role, unit in stated.items() if unit}
        if timed:
            (values["t"], clock), units["t"] = times.seconds(self.body[time], form, dates), SECOND
            options.use("time_format", only_if=self.body[time].dtype.kind not in "mM")
            options.use("columns.date", only_if=clock == "date")
        if date is not None and clock != "date":
            t = values["t"] % times.DAY if clock else values["t"]
            unit = SECOND if timed else options.given_units.get("t", units.get("t"))
            if (joined := self._with_days(t, unit, date, dates is not None, options)) is not None:
                values["t"], units["t"], clock = joined, SECOND, "time of day" if dates is None else "date"
                options.use("columns.date", "time_format", "units.t")
        return ColumnValues(values, units, clock)

    def _date_column(self, time: int, options: ReadOptions) -> int | None:
        given = options.roles("density").get("date")
        found = names.find(self.header, "date") if given is None else [self.column("date", given)]
        return next((j for j in found if j != time), None)

    def _with_days(
        self, t: Float[np.ndarray, " rows"], unit: Unit | None, date: int, dated: bool, options: ReadOptions
    ) -> Float[np.ndarray, " rows"] | None:
        """Numbers that start afresh each day, as seconds that run on. None if the column `date` is not needed.

        That column holds dates if `dated`. Otherwise it is used only if it was asked for, as a count of days.
        """
        asked, column = "date" in options.roles("density"), self.body[date]
        if not (asked or (dated and column.nunique() > 1)):
            return None
        restart = lambda days: (
            np.diff(pd.Series(t).groupby(days).agg(["min", "max"]).to_numpy().ravel()) < 0
        ).any()
        try:
            if dated:
                days = times.midnights(column, options.time_format)
            else:
                days = times.DAY * numbers(column.to_frame(), self.delimiter, options.decimal)[:, 0]
        except ValueError:
            if asked or restart(self.keys(date).to_numpy()):
                raise
            return None
        if not (restart(days) or (asked and (unit is None or np.nanmax(t) * unit.size <= times.DAY))):
            return None
        if unit is None:
            raise ValueError(
                f"the times go with the days in {self.name(date)}. To join them, give the unit of t, as in "
                f"units={{'t': 's'}}, or time_format=\"%H%M\" if 730 is 7:30. To keep one day, give "
                f"where={{{self.label(date)}: {key(column.iloc[0])!r}}}."
            )
        return days + t * unit.size

    def keys(self, column: int) -> pd.Series:
        index, distinct = pd.factorize(self.body[column], use_na_sentinel=False)
        return pd.Series(np.array([key(cell) for cell in distinct], dtype=object)[index], self.body.index)

    def chosen(self, where: Mapping[str, object] | None) -> Bool[np.ndarray, " rows"]:
        """The rows that have the wanted value, or one of a list, in each of the named columns."""
        keep = np.ones(len(self.body), dtype=bool)
        for name, wanted in (where or {}).items():
            keys = self.keys(self.column(name, name) or 0)
            matches = keys.isin([key(value) for value in np.array(wanted, dtype=object).ravel()]).to_numpy()
            if not (keep & matches).any():
                raise ValueError(f"no row has {name} = {wanted!r}; there are {listed(keys[keep].unique())}.")
            keep = keep & matches
        return keep

    def only(self, keep: Bool[np.ndarray, " rows"]) -> "HeadedTable":
        return self if keep.all() else replace(self, body=self.body[keep])
