"""A matrix without coordinates: a row for each time or for each position."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from nlcl_jax.calibration.readers.cells import Cell, Sheet, is_clock, is_number, is_word, numbers
from nlcl_jax.calibration.readers.codes import decoded, masked
from nlcl_jax.calibration.readers.names import heads_density
from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.surveys.survey import Survey


def _is_title(row: list[Cell], width: int) -> bool:
    """Words and few numbers. A row of data with a slip in it is not a title, and must not be dropped."""
    words = sum(is_word(cell) and not str(cell).lower().startswith(("#", "inf")) for cell in row)
    others = sum(cell != "" for cell in row) - words
    return words > 0 and (2 * others < width or words >= max(2, others))


def _kept(
    filled: Bool[np.ndarray, " n"], kind: str, names: Shaped[np.ndarray, " n"], blank: str | None
) -> Bool[np.ndarray, " n"]:
    """Which rows or columns count. Empty ones before the last filled one move all that follows them."""
    inside = np.arange(filled.size) <= np.flatnonzero(filled)[-1]
    if blank is None and not filled[inside].all():
        raise ValueError(
            f"{kind} {names[filled.argmin()]} has only empty cells, which is ambiguous in a matrix. Give "
            'blank="skip" if it is spacing, or blank="missing" if it stands for missing measurements.'
        )
    return inside if blank == "missing" else filled


def _below_titles(sheet: Sheet) -> tuple[Sheet, int]:
    """The rows of the matrix, and the width of most."""
    sheet = sheet[~sheet.comments]
    used = sheet.used()
    width = Counter(sheet.lengths[used > 0][::-1]).most_common(1)[0][0]
    first = next((i for i in np.flatnonzero(used).tolist() if not _is_title(sheet.row(i), width)), None)
    if first is None:
        raise ValueError("no line is a row of numbers.")
    if first and width == used[first - 1] == 3 and heads_density(sheet.row(first - 1)):
        raise ValueError(f"line {sheet.lines[first - 1]} heads a long table. Leave out rows, dt and dx.")
    return sheet[first:] if used[:first].any() else sheet, width  # empty rows below a title belong to it


def _skipped_rows(rows: Sheet, above: int, options: ReadOptions) -> int:
    """How many rows to skip below the `above` lines of titles, which a user may well have counted in `skip`."""
    top, left = options.skip or (0, 0)
    if not (top and above and len(rows.lines) > top):
        return top
    fewer, row = max(top - above, 0), rows.cells[top - 1]
    if left and is_clock(row[0]) and is_clock(rows.cells[top, 0]):  # a row of labels has no time of its own
        return fewer
    if all(map(is_number, row[:left])) or is_word(rows.cells[top, 0]):
        block = pd.DataFrame(rows.cells[top - 1 :, left:])
        _doubt_skip(block, rows.delimiter, f"line {rows.lines[top - 1]}", fewer, options)
    return top


def _doubt_skip(block: pd.DataFrame, delimiter: str, place: str, fewer: int, options: ReadOptions) -> None:
    """Warn if the first row, which is being skipped, is like the others."""
    try:
        matrix = numbers(block, delimiter, options.decimal)
    except ValueError:  # labels that are no numbers
        return
    first, rest = matrix[0][np.isfinite(matrix[0])], masked(matrix[1:], options)
    if not (first.size and np.isfinite(rest).any()) or _starts_with_labels(matrix, options):
        return
    low, high = np.nanmin(rest), np.nanmax(rest)
    if np.mean((first >= 2 * low - high) & (first <= 2 * high - low)) > 0.75 and options.skip:
        warnings.warn(
            f"skip={tuple(options.skip)} leaves out {place}, which looks like measurements. Titles and a header "
            f"of words are left out anyway: if skip is meant for them, give skip=({fewer}, {options.skip[1]}).",
            stacklevel=2,
        )


def _values(whole: Sheet, options: ReadOptions) -> Float[np.ndarray, "rows columns"]:
    """The matrix below any titles, less the rows and columns to skip."""
    sheet, width = _below_titles(whole)
    left = options.skip[1] if options.skip else 0
    sheet = sheet[_skipped_rows(sheet, int(np.sum(whole.lines < sheet.lines[0])), options) :]
    options.use("blank")
    used = sheet.used()
    for row in np.flatnonzero((used > 0) & ((sheet.lengths < width) | (used > width))):
        raise ValueError(
            f"line {sheet.lines[row]} has {sheet.lengths[row]} cells where most lines have {width}. If the "
            "file is whole, write NaN for missing values and put # before lines that are not data."
        )
    cells = sheet.cells[:, left:width]
    filled = cells != ""
    if not filled.any():
        raise ValueError(f"skip={options.skip} leaves no numbers.")
    if options.skip is None and all(map(is_word, cells[len(cells) > 1 :, 0])):
        raise ValueError(
            f"the lines start with words such as {cells[-1, 0][:40]!r}. If these are labels, give "
            "skip=(rows, columns) to leave out that many rows and columns; if coordinates, leave out dt and dx."
        )
    rows = _kept(filled.any(axis=1), "line", sheet.lines, options.blank)
    columns = _kept(filled.any(axis=0), "column", np.arange(left, width) + 1, options.blank)
    block = pd.DataFrame(cells[np.ix_(rows, columns)], pd.Index(sheet.lines[rows], name="line"), dtype=object)
    return numbers(block, sheet.delimiter, options.decimal)


def _is_even(line: Float[np.ndarray, " n"]) -> bool:
    return bool(np.allclose(np.diff(line), line[1] - line[0], rtol=1e-3, atol=0))


def _starts_with_labels(matrix: Float[np.ndarray, "rows columns"], options: ReadOptions) -> bool:
    """Whether the first row is unlike the others, in the way of coordinates or of station numbers."""
    if matrix.shape[0] < 2 or matrix.shape[1] < 4:
        return False
    first, rest = matrix[0, 1:], masked(matrix[1:, 1:], options)
    known = rest[np.isfinite(rest)]
    largest = np.abs(known).max(initial=0)
    enough = known.size >= 6 and np.ptp(known) > 0
    whole_and_distinct = (first == np.round(first)).all() and np.unique(first).size == first.size
    if enough and whole_and_distinct and first.min() > 1.3 * largest:
        return True
    if not ((np.diff(first) > 0).all() or (np.diff(first) < 0).all()):
        return False
    if (
        (_is_even(first) and not _is_even(rest[0]))
        or np.isnan(matrix[0, 0])
        or np.abs(first).max() > 3 * largest
    ):
        return True
    # Uneven coordinates are in order while the next rows are not. They lie far off, or are too many for chance.
    steps = np.nan_to_num(np.diff(rest[:3]))
    against = np.minimum((steps > 0).mean(axis=1), (steps < 0).mean(axis=1)).min()
    if against < 0.15:
        return False
    apart = enough and max(known.min() - first.max(), first.min() - known.max()) > known.std() / 2
    jagged = (steps[:, 1:] * steps[:, :-1] < 0).mean() >= 0.4
    unrelated = np.nansum(np.abs(first - rest[0])) > 1.5 * np.nansum(np.abs(np.diff(rest[:2], axis=0)))
    return bool(apart or (jagged and first.size >= 7 and (unrelated or against >= 0.35)))


def _refuse_labels(matrix: Float[np.ndarray, "rows columns"], options: ReadOptions) -> None:
    top, left = _starts_with_labels(matrix, options), _starts_with_labels(matrix.T, options)
    if top or left:
        which = "row and column look" if top and left else "row looks" if top else "column looks"
        raise ValueError(
            f"the first {which} like coordinates or labels, not measurements. Give skip=({top:d}, {left:d}) to "
            "leave out that many rows and columns, or skip=(0, 0) if all is measured."
        )


def read_matrix(source: Sheet | pd.DataFrame, quantity: str, options: ReadOptions) -> Survey:
    """The matrix of one quantity, on the grid that the options give."""
    if isinstance(source, Sheet):
        matrix = _values(source, options)
    else:
        top, left = options.skip or (0, 0)
        if source.shape[1] == 3 and heads_density(list(source.columns)):
            raise ValueError("this is a long table. Leave out rows, dt and dx.")
        matrix = numbers(
            source.iloc[top:, left:].reset_index(drop=True).rename_axis("row"), "", options.decimal
        )
        if not matrix.size:
            raise ValueError(f"skip={options.skip} leaves no numbers.")
        if top and any(map(is_word, source.columns)):
            _doubt_skip(source.iloc[top - 1 :, left:], "", f"row {top - 1}", top - 1, options)
        options.use("blank", only_if=options.blank == "missing")
    options.use("rows")
    if options.skip is None:
        _refuse_labels(matrix, options)
    values = decoded(matrix if options.rows == "t" else matrix.T, quantity, options)
    t = options.t0 + np.multiply(options.dt or 0, np.arange(values.shape[0]))
    x = options.x0 + np.multiply(options.dx or 0, np.arange(values.shape[1]))
    note = f"a {matrix.shape[0]} × {matrix.shape[1]} matrix, taken as {quantity}, with a row for each {options.rows}"
    return Survey(np.sort(t), np.sort(x), {quantity: values[np.ix_(t.argsort(), x.argsort())]}, notes=(note,))
