"""The cells of a text file or a worksheet, and the numbers in them, whatever the decimal mark."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

Cell = str | float
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "–", "—", "?"}
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d+([.,' ]\d+)*\.?([ed][-+]?\d+)?", re.ASCII | re.I)
_CLOCK_LIKE = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d[- ][a-z]{3,9}[- ]\d|^[a-z]{3,9} \d+, \d{4}", re.I)
_FORMULA = re.compile(r"= ?[^=\s]")
_GROUPED_OR_NOT = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
    | dict(zip("０１２３４５６７８９．－：", "0123456789.-:", strict=True))
    | dict.fromkeys("\u200b\ufeff\x1a")
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([ed][-+]?\d+)?",
        re.ASCII | re.I,
    )
    for mark, group in (".,", ",.")
}


class UncalculatedError(ValueError):
    """A cell holds a spreadsheet's formula, and not its value."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """Rows of cells, padded with empty ones. A comment is a line that starts with # or %."""

    cells: Shaped[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    lengths: Int[np.ndarray, " rows"]
    comments: Bool[np.ndarray, " rows"]
    delimiter: str = ""
    name: str = ""
    remarks: tuple[str, ...] = ()  # what a workbook's other sheets say of this one

    def __getitem__(self, rows: slice | np.ndarray) -> "Sheet":
        parts = {name: getattr(self, name)[rows] for name in ("cells", "lines", "lengths", "comments")}
        return replace(self, **parts)

    def row(self, index: int) -> list[Cell]:
        return self.cells[index, : self.lengths[index]].tolist()

    def used(self) -> Int[np.ndarray, " rows"]:
        """The length of each row without its empty cells at the end."""
        filled = self.cells != ""
        return np.where(filled.any(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1), 0)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Libraries report a bad byte through many types of exception, and warn of styles that do not matter."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield
    except ImportError:
        raise
    except Exception as error:
        raise ValueError(
            f"the {what} is truncated, damaged or not numeric ({error}). Save it again."
        ) from error


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under some choice of decimal mark, or a formula for one."""
    return not isinstance(cell, str) or bool(_NUMBER_LIKE.fullmatch(cell) or _FORMULA.match(cell))


def is_missing(cell: Cell) -> bool:
    return cell.lower() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def is_word(cell: Cell) -> bool:
    """Whether the cell is neither a number nor a mark for a missing one."""
    return not is_number(cell) and not is_missing(cell)


def is_clock(cell: Cell) -> bool:
    """Whether the cell looks like a date or a time of day."""
    if not isinstance(cell, str) or any(number.fullmatch(cell) for number in _NUMBER.values()):
        return False
    return _CLOCK_LIKE.search(cell) is not None


def locate(block: pd.DataFrame | pd.Series, cell: str) -> str:
    """A cell and where it first stands. The name of the block's index says what its entries count."""
    row = np.argwhere(block.to_numpy(dtype=object) == cell)[0, 0]
    return f"{cell[:40].lower()!r} on {block.index.name} {block.index[row]}"


def check_calculated(block: pd.DataFrame | pd.Series, cell: str) -> None:
    if _FORMULA.match(cell):
        raise UncalculatedError(
            f"{locate(block, cell)} is a formula with no stored value. Open the file in a spreadsheet program and "
            "save it again."
        )


def _mixed(block: pd.DataFrame, cell: str, pattern: str) -> bool:
    """Whether the column in which `cell` first stands also has a cell that matches `pattern`."""
    cells = block.to_numpy(dtype=object)
    return any(re.fullmatch(pattern, str(other)) for other in cells[:, np.argwhere(cells == cell)[0, 1]])


def _decimal_mark(block: pd.DataFrame, texts: list[str], delimiter: str) -> str:
    """The decimal mark that the cells prove. 1,234 proves nothing: it may be a thousand and more."""
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for cell in filter(re.compile("[.,]").search, texts):
        if _GROUPED_OR_NOT.fullmatch(cell):
            doubts.setdefault(cell[-4], cell)
        elif mark := next((mark for mark in ".," if _NUMBER[mark].fullmatch(cell)), None):
            proofs.setdefault(mark, cell)
    if len(proofs) == 2:
        raise ValueError(
            f"{locate(block, proofs['.'])} has a decimal point, but {locate(block, proofs[','])} has a "
            "decimal comma. Use one of them throughout."
        )
    if proofs:
        mark, proof = proofs.popitem()
        other = doubts.get("," if mark == "." else ".")
        # Where thousands are grouped, they are grouped in the whole column.
        if other is None or not _mixed(block, other, r"[-+]?(\d{4,}|0[.,]).*"):
            return mark
        raise ValueError(f"{locate(block, other)} and {locate(block, proof)} differ in their decimal mark.")
    doubt = doubts.get(",") or doubts.get(".")
    if doubt and (
        "," in doubt or delimiter == ";" or (delimiter == "\t" and _mixed(block, doubt, r"[-+]?\d{1,3}"))
    ):
        raise ValueError(
            f"{locate(block, doubt)} is ambiguous: its {doubt[-4]!r} may mark decimals or thousands. "
            'Give decimal="," or decimal=".".'
        )
    return "."


def numbers(block: pd.DataFrame, delimiter: str, decimal: str | None) -> Float[np.ndarray, "rows columns"]:
    """The values of the cells, with NaN for the missing ones. The block has one decimal mark throughout."""
    if all(dtype.kind in "fiu" for dtype in block.dtypes):
        return block.to_numpy(dtype=float, na_value=np.nan, copy=True)
    index, distinct = pd.factorize(block.to_numpy(dtype=object).ravel())
    mark = decimal or _decimal_mark(block, [cell for cell in distinct if isinstance(cell, str)], delimiter)
    plain = str.maketrans({",": None, ".": None, "'": None, " ": None, "d": "e", "D": "e"} | {mark: "."})

    def value(cell: Cell) -> float:
        if isinstance(cell, Real | Decimal):
            return float(cell)
        if not isinstance(cell, str):
            raise ValueError(f"{cell!r} stands where a number belongs. Check the columns.")
        if _NUMBER[mark].fullmatch(cell):
            return float(cell.translate(plain))
        if is_missing(cell):
            return np.nan
        check_calculated(block, cell)
        if is_clock(cell):
            raise ValueError(
                f"{locate(block, cell)} is a date or a clock time, where a number belongs. If it is a time, "
                "name its column in columns, or leave out dt and dx."
            )
        kind = f"a number with the decimal mark {mark!r}" if is_number(cell) else "a number"
        raise ValueError(
            f"{locate(block, cell)} is not {kind}. Correct it, or give missing={cell[:40]!r} if it marks a gap."
        )

    return np.array([*map(value, distinct), np.nan], dtype=float)[index].reshape(block.shape)
