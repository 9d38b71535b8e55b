"""Measured density as a long table: a row for each pair of time and position."""

import re
from collections.abc import Sequence

import numpy as np

from nlcl_jax.io.measured.delimited import Row, is_number, is_word, numbers

Columns = Sequence[str | int]

_NAMES = {
    "time": ("t", "time", "times", "timestamp"),
    "position": ("x", "position", "positions", "pos", "distance", "location"),
    "density": ("density", "densities", "rho", "ρ", "k"),
}
_IF_MATRIX = "If the file is a matrix, give rows, dt and dx."


def _bare(name: str) -> str:
    """A column's name without its unit in brackets, in lower case, with single spaces between words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", name.lower())))


def _matches(header: list[str], wanted: Sequence[str]) -> list[int]:
    """The columns with one of the wanted names, or failing that those like time_s that start with one."""
    for form in (str.lower, _bare, lambda name: _bare(name).partition(" ")[0]):
        if found := [index for index, name in enumerate(header) if form(name) in wanted]:
            return found
    return []


def choose(header: list[str] | None, width: int, columns: Columns | None) -> list[int]:
    """The indices of the columns of time, position and density."""
    if header is None and columns is None:
        if width != 3:
            raise ValueError(
                f"there are {width} columns and no header, where a long table has t, x and density. "
                f"{_IF_MATRIX} Otherwise give columns=(t, x, density) as numbers from 0."
            )
        return [0, 1, 2]
    chosen = []
    for (role, names), given in zip(_NAMES.items(), columns or (None,) * 3, strict=True):
        if isinstance(given, int):
            if not 0 <= given < width:
                raise ValueError(f"there is no column {given}: they are numbered from 0 to {width - 1}.")
            chosen.append(given)
            continue
        if header is None:
            raise ValueError(f"there is no header to find {given!r} in. Give columns as numbers from 0.")
        found = _matches(header, names if given is None else [given.strip().lower()])
        if len(found) > 1:
            raise ValueError(
                f"the {role} may be column {header[found[0]]!r} or {header[found[1]]!r}. "
                "Give columns=(t, x, density) as names, or as numbers from 0."
            )
        if not found:
            raise ValueError(
                f"no column is named {given or ' or '.join(names[:3])}; the header has "
                f"{', '.join(header[:12])[:200]}. Give columns=(t, x, density) as names, or as numbers "
                f"from 0. {_IF_MATRIX}"
            )
        chosen.append(found[0])
    if len(set(chosen)) < 3:
        raise ValueError("columns must name three different columns: t, x and density.")
    return chosen


def _used(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def is_header(cells: list[str], width: int) -> bool:
    """Whether the cells name the time, position and density of a table of that width."""
    return width == 3 == _used(cells) and all(_matches(cells, names) for names in _NAMES.values())


def _header(rows: list[Row], first: int, columns: Columns | None) -> Row | None:
    """The header, given the first row with numbers: the row that names most columns, unless it is a title."""
    wanted = [*_NAMES.values(), *([name.lower()] for name in columns or () if isinstance(name, str))]

    def named(row: Row) -> int:
        return min(3, sum(bool(_matches(row.cells, names)) for names in wanted))

    def fits(row: Row) -> bool:
        return _used(rows[first].cells) <= _used(row.cells) <= len(rows[first].cells)

    # A title may hold numbers as well, so look a little further.
    later = [row for row in rows[first : first + 20] if named(row) == 3 and not row.comment]
    above = [row for row in rows[:first] if sum(map(is_word, row.cells)) >= 2]
    candidates = [row for row in above + later if fits(row) or named(row) == 3]
    return max(reversed(candidates), key=named, default=None)


def from_rows(
    rows: list[Row], delimiter: str, decimal: str | None, columns: Columns | None
) -> tuple[np.ndarray, list[int]]:
    """The columns t, x and density of a table below any titles, and the line of each row."""
    rows = [row for row in rows if any(row.cells)]
    numeric = (i for i, row in enumerate(rows) if not row.comment and sum(map(is_number, row.cells)) >= 2)
    first = next(numeric, None)
    if first is None:
        raise ValueError("no line is a row of numbers.")
    header = _header(rows, first, columns)
    body = [row for row in rows[first:] if not row.comment]
    if header is not None:
        header = next(row for row in rows if row.cells == header.cells)
        # Below the header only its repeats and a row of units may be left out.
        body = [row for row in rows if row.line > header.line and not row.comment]
        body = [row for row in body if row.cells != header.cells]
        if body and not any(cell[:1].isdigit() or is_number(cell) for cell in body[0].cells):
            body = body[1:]
    if not body:
        raise ValueError("there are no rows below the header.")
    width = _used(header.cells) if header else len(body[0].cells)
    if header is None and width > 3:
        width = max(3, *(_used(row.cells) for row in body))
    chosen = choose(header.cells if header else None, width, columns)
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            source = f"the header on line {header.line} has" if header else "the table has"
            cure = (
                "With decimal commas, separate the cells by semicolons."
                if delimiter == "," and len(row.cells) > width
                else "If the file is whole, write NaN for missing values and put # before other lines."
            )
            raise ValueError(f"line {row.line} has {len(row.cells)} cells where {source} {width}. {cure}")
    table = numbers([Row(row.line, [row.cells[j] for j in chosen]) for row in body], delimiter, decimal)
    return table, [row.line for row in body]


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, taking those that differ by rounding as one, and the index of each value."""
    distinct, index = np.unique(values, return_inverse=True)
    new = np.diff(distinct, prepend=-np.inf) > 1e-10 * np.ptp(distinct)
    return distinct[new], (np.cumsum(new) - 1)[index]


def to_grid(table: np.ndarray, lines: list[int] | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the positions and rho[time, position] of rows in any order; absent pairs are NaN."""

    def place(row: int) -> str:
        return f"line {lines[row]}" if lines else f"row {row}"

    unplaced = ~np.isfinite(table[:, :2]).all(axis=1)
    if unplaced.any():
        raise ValueError(
            f"{place(int(unplaced.argmax()))} lacks its time or position. Fill it in or drop it."
        )
    (t, i), (x, j) = _levels(table[:, 0]), _levels(table[:, 1])
    if t.size * x.size > 20 * len(table):
        raise ValueError(
            f"{len(table)} rows have {t.size} different times and {x.size} different positions, so they do "
            f"not lie on a grid. Bin them, or check the order of the columns. {_IF_MATRIX}"
        )
    rho = np.full((t.size, x.size), np.nan)
    known = ~np.isnan(table[:, 2])
    rho[i[known], j[known]] = table[known, 2]
    clashes = np.flatnonzero(known & (rho[i, j] != table[:, 2]))
    if clashes.size:
        one = int(clashes[0])
        other = int(np.flatnonzero((i == i[one]) & (j == j[one]) & (table[:, 2] == rho[i, j]))[0])
        raise ValueError(
            f"{place(one)} and {place(other)} give different densities for t = {table[one, 0]:g}, "
            f"x = {table[one, 1]:g}. Keep one, or add them up if they are lanes."
        )
    return t, x, rho
