"""The sheet of an xlsx workbook that holds the measurements."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd

from nlcl_jax.calibration.readers import names
from nlcl_jax.calibration.readers.cells import Sheet, reading
from nlcl_jax.calibration.readers.header import is_data
from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.readers.table import as_cell, listed


def _with_formulas(data: bytes, book: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The sheets with the text of each formula that was never calculated, which pandas gives as an empty cell.

    Scripts store no value for a formula, or a zero, and ask the next program that opens the file to calculate.
    """
    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if not any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts):
        return book
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    formulas, values = (openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (False, True))
    for name, frame in book.items():
        cells = [cell for row in formulas[name].iter_rows() for cell in row if cell.data_type == "f"]
        stored = [values[name][cell.coordinate] for cell in cells]
        all_zero = stale and not any(cell.value for cell in stored)
        lacking = [
            cell
            for cell, result in zip(cells, stored, strict=True)
            if all_zero or (result.value is None and result.data_type == "n")  # an empty text is a value
        ]
        if lacking:
            rows, columns = np.max([frame.shape, *((cell.row, cell.column) for cell in lacking)], axis=0)
            grid = frame.reindex(index=range(rows), columns=range(columns), fill_value="").to_numpy(
                object, copy=True
            )
            for cell in lacking:
                grid[cell.row - 1, cell.column - 1] = (
                    cell.value if isinstance(cell.value, str) else "=ARRAY()"
                )
            book[name] = pd.DataFrame(grid, dtype=object)
    return book


def _sheet(name: str, frame: pd.DataFrame, remarks: tuple[str, ...], options: ReadOptions) -> Sheet:
    cells = frame.map(as_cell).to_numpy(dtype=object, na_value="nan")
    if not options.is_matrix:  # a table may start anywhere
        cells = cells[:, (cells != "").any(axis=0).argmax() :]
    rows, width = cells.shape
    comments = np.array([str(cell).startswith("# ") for cell in cells[:, 0]])
    return Sheet(cells, np.arange(rows) + 1, np.full(rows, width), comments, name=name, remarks=remarks)


def read(data: bytes, quantity: str | None, options: ReadOptions) -> Sheet:
    """The sheet that was asked for, or is named for the quantity, or is the only one with rows of numbers."""
    with reading("workbook"):
        book = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
        book = _with_formulas(data, book)
    # An export may describe itself on another sheet, in rows such as "Quantity, Flow".
    lines = (" ".join(map(str, row)).strip() for frame in book.values() for row in frame.head(50).to_numpy())
    remarks = tuple(line for line in lines if re.match(r"quantity\b", line, re.I))
    sheets = {name: _sheet(name, frame, remarks, options) for name, frame in book.items() if frame.size}
    titles = list(sheets)
    found = [titles[k] for k in names.find(titles, quantity or "density")]
    if options.sheet is not None and (quantity == options.quantity or not found):
        found = [name for k, name in enumerate(book) if options.sheet in (k, name) and name in sheets]
    elif not found:
        found = [
            name for name in titles if sum(map(is_data, sheets[name].cells[:200].tolist())) >= 2
        ] or titles[:1]
    if len(found) != 1:
        cause = "several sheets hold numbers" if found else "there is no such sheet with data"
        raise ValueError(f"{cause}. Give sheet=name, one of {listed(found or list(book))}.")
    return sheets[found[0]]
