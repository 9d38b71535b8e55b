"""Writing CSV files in which numbers keep their digits, and names stay text, in a spreadsheet too."""

import os
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from nlcl_jax.host.files import atomic_write

# A spreadsheet runs a cell that begins so, quoted or not, unless an apostrophe comes first. Names that
# already have apostrophes there get one more, so that `unescaped` can tell them apart.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_CELLS_AT_ONCE = 100_000


def unescaped(cell: str) -> str:
    """The name that `write_csv` wrote as this cell, once a reader of CSV has taken off its quotes."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cell(name: str) -> str:
    name = f"'{name}" if _FORMULA.match(name) else name
    # Spreadsheets of many countries also split at a semicolon or a tab.
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', name) else name


def _cells(values: np.ndarray, missing: str, bare_integers: bool) -> list[str]:
    if values.dtype.kind in "OUT":
        return [_cell(value) if isinstance(value, str) else str(value) for value in values.tolist()]
    texts = np.where(values != values, missing, values.astype(str)).tolist()
    return [text.removesuffix(".0") for text in texts] if bare_integers else texts


def write_csv(
    columns: Mapping[str, ArrayLike],
    path: str | os.PathLike[str],
    *,
    missing: str = "nan",
    bare_integers: bool = False,
) -> None:
    """Write equally long columns in UTF-8, whole or not at all.

    `missing` stands for NaN. With `bare_integers`, 4.0 is written as 4.
    """
    arrays = [np.asarray(values) for values in columns.values()]
    step = _CELLS_AT_ONCE // len(arrays) + 1
    with atomic_write(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_cell, columns)) + "\n")
        for first in range(0, max(map(len, arrays)), step):
            texts = [_cells(values[first : first + step], missing, bare_integers) for values in arrays]
            file.writelines(",".join(row) + "\n" for row in zip(*texts, strict=True))
