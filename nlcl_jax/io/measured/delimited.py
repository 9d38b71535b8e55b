"""Splitting text into cells, and cells into numbers, whatever the delimiter and the decimal mark."""

import csv
import re
from typing import NamedTuple

import numpy as np

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "–", "—", "?"}
_DELIMITERS = (";", "\t", "|", " ", ",")
# A spreadsheet's #N/A, #DIV/0! or #### in the first cell does not make the line a comment.
_COMMENT = re.compile(r"\s*(?!#n/a|#nv\b|#[a-z/0]+[!?]|#{3,}[,;|\t ]+[-+\d,;#]*\d)(#|%|```)[#% ]*")
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d+([.,' ]\d+)*\.?([ed][-+]?\d+)?", re.ASCII)
_GROUPED_OR_NOT = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([ed][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("\u200b\ufeff\x1a")
)


class Row(NamedTuple):
    """The cells of one line, in lower case. A comment is a line that starts with # or %."""

    line: int
    cells: list[str]
    comment: bool = False


def is_number(cell: str) -> bool:
    """Whether the cell is a number under some choice of decimal mark."""
    return _NUMBER_LIKE.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number nor a mark for a missing one."""
    return cell not in _MISSING and not is_number(cell)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets stays with the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^()\[\]]*[)\]])?', line)]
    if '"' in line:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(delimiter)]


def _share_of_numbers(lines: list[str], delimiter: str) -> float:
    rows = [_cells(line[:4000], delimiter) for line in lines]
    return sum(sum(not is_word(cell) for cell in row) / len(row) for row in rows if len(row) > 1)


def split(text: str) -> tuple[list[Row], str]:
    """The rows that are not empty lines, and the delimiter: the one that yields the most numbers."""
    lines = [
        (number, line, _COMMENT.match(line))
        for number, line in enumerate(text.translate(_TYPOGRAPHY).lower().split("\n"), 1)
        if line.strip(" ")
    ]
    sample = [line for _, line, comment in lines if not comment and re.search(r"\d", line)]
    sample = sample[:: len(sample) // 50 + 1]
    delimiter = max(_DELIMITERS, key=lambda candidate: _share_of_numbers(sample, candidate))
    rows = []
    for number, line, comment in lines:
        try:
            cells = _cells(line[comment.end() :] if comment else line, delimiter)
        except csv.Error as error:
            raise ValueError(f"line {number} cannot be split into cells: {error}.") from error
        if len(cells) > 1 or any(cells):
            rows.append(Row(number, cells, comment is not None))
    return rows, delimiter


def _place(rows: list[Row], cell: str) -> str:
    return f"{cell[:40]!r} on line {next(row.line for row in rows if cell in row.cells)}"


def _decimal_mark(rows: list[Row], distinct: list[str], delimiter: str) -> str:
    """The decimal mark that the cells prove. 1,234 proves nothing: it may be a thousand and more."""
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for cell in distinct:
        if _GROUPED_OR_NOT.fullmatch(cell):
            doubts.setdefault(cell[-4], cell)
        elif "," in cell or "." in cell:
            marks = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
            if marks:
                proofs.setdefault(marks[0], cell)
    if len(proofs) == 2:
        raise ValueError(
            f"{_place(rows, proofs['.'])} has a decimal point, but {_place(rows, proofs[','])} has a decimal "
            "comma. Use one of them throughout."
        )
    if proofs:
        mark, proof = proofs.popitem()
        other = doubts.get("," if mark == "." else ".")
        # Where thousands are grouped, they are grouped in the whole column.
        if other is None or not _mixed(rows, other, r"[-+]?(\d{4,}|0[.,]).*"):
            return mark
        raise ValueError(f"{_place(rows, other)} and {_place(rows, proof)} differ in their decimal mark.")
    doubt = doubts.get(",") or doubts.get(".")
    if doubt and (
        "," in doubt or delimiter == ";" or (delimiter == "\t" and _mixed(rows, doubt, r"[-+]?\d{1,3}"))
    ):
        raise ValueError(
            f"{_place(rows, doubt)} is ambiguous: its {doubt[-4]!r} may mark decimals or thousands. "
            'Give decimal="," or decimal=".".'
        )
    return "."


def _mixed(rows: list[Row], cell: str, pattern: str) -> bool:
    """Whether the column in which `cell` first stands also has a cell that matches `pattern`."""
    column = next(row.cells.index(cell) for row in rows if cell in row.cells)
    return any(re.fullmatch(pattern, row.cells[column]) for row in rows)


def numbers(rows: list[Row], delimiter: str, decimal: str | None) -> np.ndarray:
    """The values of rows of equal length, with NaN for the missing ones."""
    distinct = list(dict.fromkeys(cell for row in rows for cell in row.cells))
    mark = decimal or _decimal_mark(rows, distinct, delimiter)
    plain = str.maketrans({",": None, ".": None, "'": None, " ": None, "d": "e"} | {mark: "."})
    values = dict.fromkeys(_MISSING, np.nan)
    for cell in distinct:
        if _NUMBER[mark].fullmatch(cell):
            values[cell] = float(cell.translate(plain))
        elif re.search(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d", cell):
            raise ValueError(
                f"{_place(rows, cell)} is a date or a clock time. Give times as numbers, in the model's unit."
            )
        elif cell not in _MISSING:
            kind = f"a number with the decimal mark {mark!r}" if is_number(cell) else "a number"
            raise ValueError(
                f"{_place(rows, cell)} is not {kind}. Correct it, or write NaN if it is missing."
            )
    return np.array([[values[cell] for cell in row.cells] for row in rows])
