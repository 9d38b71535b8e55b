"""Opening a source of any format, known by its first bytes, as a sheet of cells or a DataFrame."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from nlcl_jax.calibration.readers import arrays, delimited, names
from nlcl_jax.calibration.readers.cells import Sheet
from nlcl_jax.calibration.readers.header import is_data
from nlcl_jax.calibration.readers.options import Options
from nlcl_jax.calibration.readers.table import as_cell, listed
from nlcl_jax.io import results
from nlcl_jax.io.text import decode, read_bytes

MAX_BYTES = 250_000_000
_COMPRESSED: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def _reading(what: str) -> Iterator[None]:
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


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it unpacks to more than {MAX_BYTES:,} bytes. Load it yourself, and pass the DataFrame."
        )


def _unpacked(data: bytes) -> bytes:
    for signature, opener in _COMPRESSED.items():
        if re.match(signature, data):
            with _reading("compressed file"), opener(io.BytesIO(data)) as file:
                data = file.read(MAX_BYTES + 1)
            _check_size(len(data))
    return data


def _worksheet(name: str, frame: pd.DataFrame, options: Options) -> Sheet:
    cells = frame.map(as_cell).to_numpy(dtype=object, na_value="nan")
    if not options.is_matrix:  # a table may start anywhere
        cells = cells[:, (cells != "").any(axis=0).argmax() :]
    rows, width = cells.shape
    comments = np.array([str(cell).startswith("# ") for cell in cells[:, 0]])
    return Sheet(cells, np.arange(rows) + 1, np.full(rows, width), comments, name=name)


def _workbook(data: bytes, quantity: str | None, options: Options) -> Sheet:
    """The sheet that was asked for, or is named for the quantity, or is the only one with rows of numbers."""
    with _reading("workbook"):
        book = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    sheets = {name: _worksheet(name, frame, options) for name, frame in book.items() if frame.size}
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


def _zip(data: bytes, name: str, quantity: str | None, options: Options) -> Sheet | pd.DataFrame:
    """An xlsx workbook, an npz file, or an archive of one file."""
    with _reading("workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    members = [
        one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX")
    ]
    files = [one.filename for one in members]
    _check_size(sum(one.file_size for one in members))
    if "xl/workbook.xml" in files:
        return _workbook(data, quantity, options)
    if all(file.endswith(".npy") for file in files):
        with _reading("npz file"):
            named = dict(np.load(io.BytesIO(data), allow_pickle=False))
        return arrays.of_arrays(named, quantity, options)
    if len(files) != 1 or files[0].endswith(".zip"):
        raise ValueError(f"the archive holds {listed(files, 5)}. Give one file, or a workbook saved as xlsx.")
    with _reading("zip archive"):
        data = archive.read(files[0])
    return _from_bytes(data, name, quantity, options)


def _matlab(data: bytes) -> dict[str, Shaped[np.ndarray, "..."]]:
    """The numeric arrays, with those inside a struct."""
    import h5py
    import scipy.io

    with _reading("mat file"):
        if data.startswith(b"MATLAB 7.3"):
            with h5py.File(io.BytesIO(data)) as file:
                found = {name: item[()].T for name, item in file.items() if isinstance(item, h5py.Dataset)}
        else:
            found = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    for struct in [value for value in found.values() if isinstance(value, dict)]:
        found = struct | found
    return {name: v for name, v in found.items() if isinstance(v, np.ndarray) and v.dtype.kind in "fiu"}


def _netcdf(data: bytes, name: str, quantity: str | None, options: Options) -> pd.DataFrame:
    import xarray as xr

    with _reading("NetCDF file"):
        if data.startswith(b"CDF"):
            dataset = xr.open_dataset(io.BytesIO(data), engine="scipy", decode_timedelta=False)
        else:
            dataset = xr.open_dataset(
                io.BytesIO(data), engine="h5netcdf", decode_timedelta=False, phony_dims="sort"
            )
    with dataset:
        _check_size(dataset.nbytes)
        if dataset.attrs.get("format") == results.SOLUTION and name.endswith(".nc"):
            return arrays.of_dataset(results.read(name), quantity, options)  # which checks its version
        with _reading("NetCDF file"):
            dataset.load()
    if any(str(dim).startswith("phony_dim") for dim in dataset.dims):  # plain HDF5
        return arrays.of_arrays({str(key): dataset[key].to_numpy() for key in dataset}, quantity, options)
    return arrays.of_dataset(dataset, quantity, options)


def _parquet(data: bytes) -> pd.DataFrame:
    try:
        with _reading("Parquet file"):
            return pd.read_parquet(io.BytesIO(data))
    except ImportError:
        raise ValueError("reading Parquet needs pyarrow. Install it with: pip install pyarrow") from None


def _from_bytes(data: bytes, name: str, quantity: str | None, options: Options) -> Sheet | pd.DataFrame:
    data = _unpacked(data)
    if data.startswith(b"PK\x03\x04"):
        return _zip(data, name, quantity, options)
    if options.sheet is not None and quantity == options.quantity:
        raise ValueError("sheet is for an xlsx workbook, and this is none. Leave it out.")
    if data.startswith(b"\x93NUMPY"):
        with _reading("array"):
            array = np.load(io.BytesIO(data), allow_pickle=False)
        return arrays.of_array(array)
    if re.match(rb"MATLAB \d\.\d MAT-file", data):
        return arrays.of_arrays(_matlab(data), quantity, options)
    if data.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        return _netcdf(data, name, quantity, options)
    if data.startswith(b"PAR1\x15"):
        return _parquet(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "this is a workbook of the old xls kind, or an encrypted one. Save it as xlsx or CSV."
        )
    sheet = delimited.split(decode(data, "it", any_code_page=True))
    if not sheet[~sheet.comments].used().any():
        raise ValueError("the file holds no data.")
    return sheet


def _from_memory(source: object, quantity: str | None, options: Options) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | pd.Series):
        return pd.DataFrame(source)
    if isinstance(source, np.ndarray):
        return arrays.of_array(source)
    import xarray as xr

    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or quantity or "density")
    if isinstance(source, xr.Dataset):
        return arrays.of_dataset(source, quantity, options)
    if isinstance(source, Mapping):
        return arrays.of_arrays(source, quantity, options)
    raise TypeError(
        f"measurements come from a file's name, a DataFrame, an xarray object, an array or a dictionary of "
        f"arrays, not from a {type(source).__name__}."
    )


def load(source: object, quantity: str | None, options: Options) -> Sheet | pd.DataFrame:
    """The contents, with NaN for the words that mark a missing value. `quantity` is what they must hold."""
    if isinstance(source, str | os.PathLike):
        contents = _from_bytes(read_bytes(source, MAX_BYTES), str(source), quantity, options)
    else:
        contents = _from_memory(source, quantity, options)
    if isinstance(contents, pd.DataFrame) and contents.empty:
        raise ValueError("it holds no data.")
    if not (words := [code.lower() for code in options.codes if isinstance(code, str)]):
        return contents
    cleared = lambda cell: "nan" if isinstance(cell, str) and cell.lower() in words else cell
    if isinstance(contents, Sheet):
        return replace(contents, cells=np.frompyfunc(cleared, 1, 1)(contents.cells))
    return contents.map(cleared)
