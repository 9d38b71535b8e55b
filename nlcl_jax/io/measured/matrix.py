"""Measured density as a matrix: a row for each time or for each position."""

from collections import Counter

import numpy as np

from nlcl_jax.io.measured.delimited import Row, is_word, numbers
from nlcl_jax.io.measured.long_table import is_header


def _is_title(row: Row, width: int) -> bool:
    """Words and few numbers. A row of data with a slip in it is not a title, and must not be dropped."""
    words = sum(is_word(cell) and not cell.startswith(("#", "inf")) for cell in row.cells)
    others = sum(map(bool, row.cells)) - words
    return words > 0 and (2 * others < width or words >= max(2, others))


def _kept(filled: list[bool], names: list[str], blank: str | None) -> list[int]:
    """Which rows or columns count. Empty ones before the last filled one move all that follows them."""
    end = max(index for index, full in enumerate(filled) if full) + 1
    if blank is None and not all(filled[:end]):
        raise ValueError(
            f"{names[filled.index(False)]} has only empty cells, which is ambiguous in a matrix. Give "
            'blank="skip" if it is spacing, or blank="missing" if it stands for missing measurements.'
        )
    return [index for index in range(end) if filled[index] or blank == "missing"]


def from_rows(
    rows: list[Row], delimiter: str, decimal: str | None, skip: tuple[int, int] | None, blank: str | None
) -> np.ndarray:
    """The matrix below any titles, less `skip` rows and columns of labels."""
    rows = [row for row in rows if not row.comment]
    width = Counter(len(row.cells) for row in rows[::-1] if any(row.cells)).most_common(1)[0][0]
    first = next((i for i, row in enumerate(rows) if any(row.cells) and not _is_title(row, width)), None)
    if first is None:
        raise ValueError("no line is a row of numbers.")
    if first and is_header(rows[first - 1].cells, width):
        raise ValueError(f"line {rows[first - 1].line} heads a long table. Leave out rows, dt and dx.")
    if any(any(row.cells) for row in rows[:first]):
        rows = rows[first:]  # empty rows below a title belong to it
    top, left = skip or (0, 0)
    rows = rows[top:]
    for row in rows:
        if any(row.cells) and (len(row.cells) < width or any(row.cells[width:])):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells where most lines have {width}. If the file is "
                "whole, write NaN for missing values and put # before lines that are not data."
            )
    rows = [Row(row.line, (row.cells + [""] * width)[left:width]) for row in rows]
    if not any(any(row.cells) for row in rows):
        raise ValueError(f"skip={skip} leaves no numbers.")
    if skip is None and all(is_word(row.cells[0]) for row in rows[1:] or rows):
        raise ValueError(
            f"the lines start with words such as {rows[-1].cells[0][:40]!r}. If these are labels, give "
            "skip=(rows, columns) to leave out that many rows and columns."
        )
    lines = _kept([any(row.cells) for row in rows], [f"line {row.line}" for row in rows], blank)
    filled = [any(column) for column in zip(*(row.cells for row in rows), strict=True)]
    columns = _kept(filled, [f"column {j + 1}" for j in range(left, width)], blank)
    return numbers([rows[i] for i in lines], delimiter, decimal)[:, columns]


def _is_even(line: np.ndarray) -> bool:
    return bool(np.allclose(np.diff(line), line[1] - line[0], rtol=1e-3, atol=0))


def _starts_with_labels(matrix: np.ndarray) -> bool:
    """Whether the first row is monotonic, and unlike the others in its even steps, size or empty corner."""
    if matrix.shape[0] < 2 or matrix.shape[1] < 4:
        return False
    first, rest = matrix[0, 1:], matrix[1:, 1:]
    if not ((np.diff(first) > 0).all() or (np.diff(first) < 0).all()):
        return False
    largest = np.abs(np.nan_to_num(rest)).max()
    even = _is_even(first) and not _is_even(rest[0])
    return bool(even or np.isnan(matrix[0, 0]) or np.abs(first).max() > 3 * largest)


def refuse_labels(matrix: np.ndarray) -> None:
    """Raise if the first row or column looks like coordinates, which would be fitted as density."""
    top, left = _starts_with_labels(matrix), _starts_with_labels(matrix.T)
    if top or left:
        which = "row and column look" if top and left else "row looks" if top else "column looks"
        raise ValueError(
            f"the first {which} like coordinates or labels, not density. Give skip=({top:d}, {left:d}) to "
            "leave out that many rows and columns, or skip=(0, 0) if all is density."
        )
