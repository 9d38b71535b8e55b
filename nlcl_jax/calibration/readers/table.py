"""A table: the header, and the rows below it, by role."""

import datetime
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from nlcl_jax.calibration.readers import names, times
from nlcl_jax.calibration.readers.cells import TYPOGRAPHY, Cell, is_word, numbers
from nlcl_jax.calibration.readers.options import Column, Options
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


class ColumnRoles(NamedTuple):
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

    def column(self, role: str, given: Column | None = None) -> int | None:
        """The column that is given, or else the one that is named for the role, if there is one."""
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
        return found[0] if found else None

    def read(self, columns: Mapping[str, int], options: Options) -> ColumnRoles:
        """The numbers in the columns, by role. Dates and times of day become seconds."""
        timed = "t" in columns and bool(options.time_format or times.holds_clock(self.body[columns["t"]]))
        plain = {role: j for role, j in columns.items() if not (timed and role == "t")}
        block = numbers(self.body[list(plain.values())], self.delimiter, options.decimal)
        values, clock = dict(zip(plain, block.T, strict=True)), None
        stated = {role: names.unit_of(self.header[j], role) for role, j in plain.items() if self.header}
        units = {role: unit for role, unit in stated.items() if unit}
        if timed:
            date = self.column("date", options.roles("density").get("date"))
            dates = None if date in (None, columns["t"]) else self.body[date]
            values["t"], clock = times.seconds(self.body[columns["t"]], options.time_format, dates)
            units["t"] = SECOND
        return ColumnRoles(values, units, clock)

    def keys(self, column: int) -> pd.Series:
        index, distinct = pd.factorize(self.body[column], use_na_sentinel=False)
        return pd.Series(np.array([key(cell) for cell in distinct], dtype=object)[index], self.body.index)

    def only(self, where: Mapping[str, object] | None) -> "HeadedTable":
        """The rows that have the wanted value, or one of a list, in each of the named columns."""
        table = self
        for name, wanted in (where or {}).items():
            keys = table.keys(table.column(name, name) or 0)
            keep = keys.isin([key(value) for value in np.array(wanted, dtype=object).ravel()])
            if not keep.any():
                raise ValueError(f"no row has {name} = {wanted!r}; there are {listed(keys.unique())}.")
            table = replace(table, body=table.body[keep])
        return table
