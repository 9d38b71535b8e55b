"""A wide table: a row for each time and a column for each position, or the other way round."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nlcl_jax.calibration.readers import names
from nlcl_jax.calibration.readers.cells import Cell, is_clock, is_number
from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.readers.table import IF_MATRIX, HeadedTable, key
from nlcl_jax.calibration.surveys.survey import QUANTITIES
from nlcl_jax.calibration.units import parse

_COORDINATE = re.compile(
    r"(?:(?:x|t|pos|position|time) ?=|(km|mile|mp|pm))?[ _]*([-+]?\d[\d.,]*) ?([a-z]*)", re.I
)


def _coordinate(label: Cell) -> tuple[Cell, str] | None:
    """The number and the unit in a label such as 400, "x=400", "400 m" or "MP 8.03"; or a time as it is."""
    if is_number(label) or is_clock(label):
        return label, ""
    match = _COORDINATE.fullmatch(str(label))
    if not match or (match[3] and not (parse(match[3], "x") or parse(match[3], "t"))):
        return None
    return match[2], match[3] or {"km": "km", "mile": "mi", "mp": "mi", "pm": "mi"}.get(
        str(match[1]).lower(), ""
    )


def _stubs(header: Sequence[Cell]) -> int:
    """How many columns label the rows: two if they are a date and a time."""
    return 2 if names.find(header[:1], "date") and names.find(header[1:2], "t") else 1


def orientation(header: Sequence[Cell], below: Cell, options: ReadOptions) -> str | None:
    """If the header is that of a wide table, whether each row is a "t" or an "x". `below` is under its corner."""
    labels = header[_stubs(header) :]
    in_data = is_number(header[0]) or is_clock(header[0]) if header else True
    if not labels or names.roles_named(header) == 3:
        return None
    stations = set(map(key, options.stations or ()))
    if stations & set(map(key, labels)) and options.rows != "x":
        if (
            key(header[0]) in stations
            and not is_clock(below)
            and (options.rows or stations >= set(map(key, header)))
        ):
            raise ValueError(
                f"the first column is that of station {key(header[0])}, so no column holds the times. Add one; or "
                "read it as a matrix, with rows, dt and dx in place of stations."
            )
        if not in_data:
            return "t"
    if 2 * sum(_coordinate(label) is not None for label in labels) <= len(labels):
        return None
    if options.rows:
        return options.rows
    corner = re.split(r"[\\/]", str(header[0]))[:1]
    if named := [role for role in ("t", "x", "station") if names.find(corner, role)]:
        return "t" if named[0] == "t" else "x"
    if len(labels) < 3 or in_data:
        return None
    return "x" if all(map(is_clock, labels)) else "t" if is_clock(below) else None


def _stated(table: HeadedTable) -> tuple[str, str] | None:
    """The quantity that the corner, a title or the name of the sheet gives, and that text."""
    for text in (str(table.header[0]), *table.titles):
        found = [
            name for name in QUANTITIES if name in names.words(text).replace("velocity", "speed").split()
        ]
        if len(found) == 1:
            return found[0], text
    return None


def _check_coordinates(cells: Sequence[Cell], which: str) -> None:
    """Without a name in the corner, only their order tells coordinates from measurements."""
    steps = np.diff(pd.to_numeric(pd.Series(cells, dtype=str).str.replace(",", "."), errors="coerce"))
    if (steps <= 0).any() and (steps >= 0).any():
        raise ValueError(f"the first {which} is not in order, so it does not hold coordinates. {IF_MATRIX}")


def as_long(
    table: HeadedTable, rows: str, quantity: str | None, options: ReadOptions
) -> tuple[HeadedTable, str | None]:
    """The same as a long table, and the quantity if the table states it. Otherwise it is taken as density."""
    stubs, across = _stubs(table.header), "x" if rows == "t" else "t"
    options.use("rows", only_if=rows == options.rows)
    labels, corner = table.header[stubs:], str(table.header[0])
    label_unit = ""
    if not (options.stations and across == "x"):
        if odd := [label for label in labels if not _coordinate(label)]:
            raise ValueError(f"{odd[0]!r} in the header is not a {names.LABELS[across]}. Remove that column.")
        labels, units = zip(*filter(None, map(_coordinate, labels)), strict=True)
        if len(set(units) - {""}) > 1:
            raise ValueError(
                f"the header mixes the units {' and '.join(sorted(set(units) - {''}))}. Use one."
            )
        label_unit = max(units) or "".join(re.split(r"\\| / ", corner)[1:]).partition("(")[2].rstrip(")")
        numbered = across == "x" and all(re.fullmatch(r"\d{6,}", key(label)) for label in labels)
        if numbered and not label_unit and "x" not in options.given_units:
            raise ValueError(
                f"the header's {labels[0]} may be a station or a position. Give stations={{name: position, ...}}, "
                "or the unit of the positions, as in units={'x': 'm'}."
            )
    by_station = rows == "x" and bool(names.find([corner], "station"))
    if not (names.find([corner], rows) or by_station):
        if not (options.stations and across == "x"):
            _check_coordinates(labels, "row")
        if not (options.stations and rows == "x") and stubs == 1:
            _check_coordinates(table.body[0].tolist(), "column")
    stated, text = _stated(table) or (None, "")
    quantity = quantity or stated
    unit = names.unit_of(text, stated) if stated and stated == quantity else None
    down = names.unit_of(re.split(r"\\| / ", str(table.header[stubs - 1]))[0], rows)
    header = [
        *["date"] * (stubs - 1),
        f"{'station' if by_station else rows} ({down.name if down else ''})",
        f"{across} ({label_unit})",
        f"{quantity or 'density'} ({unit.name if unit else ''})",
    ]
    body = table.body.iloc[np.repeat(np.arange(len(table.body)), len(labels)), :stubs].copy()
    body[stubs] = np.tile(np.array(labels, dtype=object), len(table.body))
    body[stubs + 1] = table.body.iloc[:, stubs:].to_numpy().ravel()
    return replace(table, body=body, header=header), quantity
