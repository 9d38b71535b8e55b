"""Opening a source of any format, known by its first bytes, as a sheet of cells or a DataFrame."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import AnyStr, BinaryIO

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from nlcl_jax.calibration.readers import arrays, delimited, workbook
from nlcl_jax.calibration.readers.cells import Sheet, reading
from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.readers.table import listed
from nlcl_jax.io import results
from nlcl_jax.io.text import decode, read_bytes

MAX_BYTES = 250_000_000
_COMPRESSED: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# Formats that are not read, by their first bytes, and the cure for each.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "a workbook of the old xls kind, or an encrypted one. Save it as xlsx or CSV",
    rb"CDF\x05": "NetCDF of the 64-bit data kind, CDF-5. Convert it with: nccopy -k nc4 old.nc new.nc",
    rb"\x0e\x03\x13\x01": "HDF4. Convert it with h4toh5",
    rb"SQLite format 3": "an SQLite database. Pass the DataFrame from pandas.read_sql, or save it as CSV",
    rb"ARROW1|FEA1": "an Arrow file. Pass the DataFrame from pandas.read_feather, or save it as Parquet",
    rb"\x80[\x02-\x05]": "a pickle, which could run code when opened. Load it yourself, and pass what it holds",
    rb"%PDF-": "a PDF document. Export the table as CSV",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive. Unpack it",
}
_FOREIGN_TEXT = {
    r"(?i)<(!doctype html|html|table)": "HTML. Pass a DataFrame from pandas.read_html, or save the table as CSV",
    r"(?s)<[?!\w].*>\Z": "XML. Pass the DataFrame from pandas.read_xml, or convert the file to CSV",
    r"(?s)(\{\s*\"|\[\s*[\[{]).*[\]}]\Z": "JSON. Pass the DataFrame from pandas.read_json, or convert the file to CSV",
}


def _refuse(contents: AnyStr, formats: Mapping[AnyStr, str]) -> None:
    for signature, what in formats.items():
        if re.match(signature, contents):
            raise ValueError(f"this is {what}.")


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it unpacks to more than {MAX_BYTES:,} bytes. Load it yourself, and pass the DataFrame."
        )


def _unpacked(data: bytes) -> bytes:
    for signature, opener in _COMPRESSED.items():
        if re.match(signature, data):
            with reading("compressed file"), opener(io.BytesIO(data)) as file:
                data = file.read(MAX_BYTES + 1)
            _check_size(len(data))
    return data


def _zip(data: bytes, name: str, quantity: str | None, options: ReadOptions) -> Sheet | pd.DataFrame:
    """An xlsx workbook, an npz file, or an archive of one file."""
    with reading("workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    members = [
        one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX")
    ]
    files = [one.filename for one in members]
    _check_size(sum(one.file_size for one in members))
    if "xl/workbook.xml" in files:
        return workbook.read(data, quantity, options)
    if {"content.xml", "xl/workbook.bin", "Index/Document.iwa"} & set(files):
        raise ValueError("this is a workbook of the ods, xlsb or Numbers kind. Save it as xlsx or CSV.")
    if all(file.endswith(".npy") for file in files):
        with reading("npz file"):
            named = dict(np.load(io.BytesIO(data), allow_pickle=False))
        return arrays.of_arrays(named, quantity, options)
    if len(files) != 1 or files[0].endswith(".zip"):
        raise ValueError(f"the archive holds {listed(files, 5)}. Give one file, or a workbook saved as xlsx.")
    with reading("zip archive"):
        data = archive.read(files[0])
    return _from_bytes(data, name, quantity, options)


def _matlab(data: bytes) -> dict[str, Shaped[np.ndarray, "..."]]:
    """The numeric arrays, with those inside a struct."""
    import h5py
    import scipy.io

    with reading("mat file"):
        if data.startswith(b"MATLAB 7.3"):
            with h5py.File(io.BytesIO(data)) as file:
                found = {name: item[()].T for name, item in file.items() if isinstance(item, h5py.Dataset)}
        else:
            found = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    for struct in [value for value in found.values() if isinstance(value, dict)]:
        found = struct | found
    return {name: v for name, v in found.items() if isinstance(v, np.ndarray) and v.dtype.kind in "fiu"}


def _netcdf(data: bytes, name: str, quantity: str | None, options: ReadOptions) -> pd.DataFrame:
    import xarray as xr

    with reading("NetCDF file"):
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
        with reading("NetCDF file"):
            dataset.load()
    if any(str(dim).startswith("phony_dim") for dim in dataset.dims):  # plain HDF5
        dataset = arrays.valid(dataset)
        return arrays.of_arrays({str(key): dataset[key].to_numpy() for key in dataset}, quantity, options)
    return arrays.of_dataset(dataset, quantity, options)


def _parquet(data: bytes) -> pd.DataFrame:
    try:
        with reading("Parquet file"):
            return pd.read_parquet(io.BytesIO(data))
    except ImportError:
        raise ValueError("reading Parquet needs pyarrow. Install it with: pip install pyarrow") from None


def _from_bytes(data: bytes, name: str, quantity: str | None, options: ReadOptions) -> Sheet | pd.DataFrame:
    data = _unpacked(data)
    if data.startswith(b"PK\x03\x04"):
        return _zip(data, name, quantity, options)
    if options.sheet is not None and quantity == options.quantity:
        raise ValueError("sheet is for an xlsx workbook, and this is none. Leave it out.")
    if data.startswith(b"\x93NUMPY"):
        with reading("array"):
            array = np.load(io.BytesIO(data), allow_pickle=False)
        return arrays.of_array(array)
    if re.match(rb"MATLAB \d\.\d MAT-file", data):
        return arrays.of_arrays(_matlab(data), quantity, options)
    if data.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        return _netcdf(data, name, quantity, options)
    if data.startswith(b"PAR1\x15"):
        return _parquet(data)
    _refuse(data, _FOREIGN)
    text = decode(data, "it", any_code_page=True)
    _refuse(text.strip(), _FOREIGN_TEXT)
    sheet = delimited.split(text)
    if not sheet[~sheet.comments].used().any():
        raise ValueError("the file holds no data.")
    return sheet


def _from_memory(source: object, quantity: str | None, options: ReadOptions) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | pd.Series):
        return pd.DataFrame(source)
    if isinstance(source, np.ndarray):
        return arrays.of_array(source)
    import xarray as xr

    if isinstance(source, Mapping) and any(
        isinstance(one, xr.DataArray) and one.ndim > 1 for one in source.values()
    ):
        source = arrays.labelled(source)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or quantity or "density")
    if isinstance(source, xr.Dataset):
        return arrays.of_dataset(source, quantity, options)
    if isinstance(source, Mapping) and source and all(isinstance(one, pd.Series) for one in source.values()):
        return pd.DataFrame(source)  # which matches their rows by the index
    if isinstance(source, Mapping):
        return arrays.of_arrays(source, quantity, options)
    raise TypeError(
        f"measurements come from a file's name, a DataFrame, an xarray object, an array or a dictionary of "
        f"arrays, not from a {type(source).__name__}."
    )


def load(source: object, quantity: str | None, options: ReadOptions) -> Sheet | pd.DataFrame:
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
