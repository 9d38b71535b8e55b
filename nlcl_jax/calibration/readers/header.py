"""Finding the table in a sheet: its header, below any titles, and its rows."""

import numpy as np
import pandas as pd

from nlcl_jax.calibration.readers import names, wide_table
from nlcl_jax.calibration.readers.cells import Cell, Sheet, is_clock, is_number, is_word
from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.readers.table import HeadedTable

LOOK_BELOW = 20  # a title may hold numbers, so the header may come this many rows after the first that does
_TOO_MANY = {
    ",": "With decimal commas, separate the cells by semicolons.",
    " ": "Put quotes round a cell that holds a space, and # before lines that are not data.",
}


def is_data(row: list[Cell]) -> bool:
    """Whether the row has two numbers, or a number and a time."""
    count = sum(map(is_number, row))
    return count >= 2 or (count == 1 and any(map(is_clock, row)))


def _header(sheet: Sheet, first: int, options: ReadOptions) -> int | None:
    """The row that names most columns, unless it is a title. `first` is the first row with numbers."""
    used = sheet[: first + LOOK_BELOW + 1].used()
    given = [[name.lower()] for name in options.roles("density").values() if isinstance(name, str)]

    def named(i: int) -> int:
        row = sheet.row(i)
        return min(3, names.roles_named(row) + sum(bool(names.called(row, name)) for name in given))

    def fits(i: int) -> bool:
        return used[first] <= used[i] <= sheet.lengths[first]

    wordy = [i for i in range(used.size) if sum(map(is_word, sheet.row(i))) >= 2]
    full = [i for i in wordy if (i < first or not sheet.comments[i]) and named(i) == 3]
    if full:
        return max(reversed(full), key=lambda i: names.heads_density(sheet.row(i)))
    for i in range(used.size - 1):
        spans = used[i + 1] <= used[i] <= sheet.lengths[i + 1] and (used[i] > 3 or not sheet.comments[i])
        if spans and wide_table.orientation(sheet.row(i)[: used[i]], sheet.row(i + 1)[0], options):
            return i
    return max((i for i in reversed(wordy) if i < first and fits(i)), key=named, default=None)


def _check_widths(body: Sheet, width: int, source: str) -> None:
    for row in np.flatnonzero((body.lengths < width) | (body.used() > width)):
        cure = _TOO_MANY.get(body.delimiter) if body.lengths[row] > width else None
        cure = cure or "If the file is whole, write NaN for missing values and put # before other lines."
        raise ValueError(
            f"line {body.lines[row]} has {body.lengths[row]} cells where {source} {width}. {cure}"
        )


def table_of(sheet: Sheet, options: ReadOptions) -> HeadedTable:
    """The header and the rows. Below the header only its repeats and a row of units are left out."""
    sheet = sheet[sheet.used() > 0]
    first = next((i for i in np.flatnonzero(~sheet.comments).tolist() if is_data(sheet.row(i))), None)
    if first is None:
        raise ValueError("no line is a row of numbers.")
    at = _header(sheet, first, options)
    header: list[Cell] = []
    if at is None:
        body = sheet[first:][~sheet.comments[first:]]
        width = min(body.lengths[0], max(3, body.used().max()))
    else:
        repeats = (sheet.cells == sheet.cells[at : at + 1]).all(axis=1)
        at = int(repeats.argmax())
        width = sheet[at : at + 1].used()[0]
        header = sheet.row(at)[:width]
        body = sheet[at:][~(repeats | sheet.comments)[at:]]
        if body.lines.size and not any(is_number(cell) or str(cell)[:1].isdigit() for cell in body.row(0)):
            units = body.cells[0, :width]
            header = [f"{n} ({u})" if u and is_word(n) else n for n, u in zip(header, units, strict=True)]
            body = body[1:]
    if not body.lines.size:
        raise ValueError("there are no rows below the header.")
    _check_widths(body, width, "the table has" if at is None else f"the header on line {sheet.lines[at]} has")
    titles = [" ".join(map(str, sheet.row(i))).strip() for i in range(at or 0)]
    frame = pd.DataFrame(body.cells[:, :width], pd.Index(body.lines, name="line"), dtype=object)
    return HeadedTable(frame, header, [*titles, sheet.name, *sheet.remarks], sheet.delimiter)
