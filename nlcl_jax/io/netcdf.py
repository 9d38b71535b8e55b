"""A dataset as a NetCDF-4 file.

HDF5 is given a file object and never a path. It then takes no lock, which some file systems lack and which
another program may hold, and Python sees each failed write before HDF5 does.
"""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, BinaryIO

import jax
import numpy as np

from nlcl_jax.host.files import atomic_write

if TYPE_CHECKING:
    import xarray as xr

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def storable(values: Any) -> np.ndarray:
    """The same numbers in a type that NetCDF has: half precision and the like are widened, keys unwrapped."""
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        values = jax.random.key_data(values)
    values = np.asarray(values)
    if values.dtype.kind in "fV" and values.dtype.itemsize < 4:
        return values.astype(np.int8 if jax.dtypes.issubdtype(values.dtype, np.integer) else np.float32)
    return values


class _UnfailingFile(io.RawIOBase):
    """A file that goes on in memory once a write to the disk has failed, and keeps that `error`.

    HDF5 cannot close a file in which a write has failed, and then crashes the interpreter.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.error: OSError | None = None

    def _change(self, change: Callable[[], int]) -> int:
        position = self.file.tell()
        try:
            return change()
        except OSError as error:
            self.error = error
            self.file.seek(0)
            self.file = io.BytesIO(self.file.read())
            self.file.seek(position)
            return change()

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        while rest:  # an unbuffered file may take only a part
            rest = rest[self._change(lambda: self.file.write(rest)) :]  # noqa: B023 (called at once)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        return self._change(lambda: self.file.truncate(size))

    def readinto(self, buffer: Any) -> int:
        return self.file.readinto(buffer)  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.file.seek(offset, whence)


def write_netcdf(dataset: "xr.Dataset", path: str | os.PathLike[str]) -> None:
    """Write `dataset` whole or not at all."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    for name, variable in dataset.variables.items():
        if (values := storable(variable.values)).dtype != variable.dtype:
            dataset = dataset.assign({name: (variable.dims, values, variable.attrs)})
    # With checksums a damaged file fails to open instead of giving wrong numbers.
    # CF allows a coordinate no missing values.
    encoding = {
        name: {"fletcher32": True} | ({"_FillValue": None} if name in dataset.coords else {})
        for name, variable in dataset.variables.items()
        if variable.ndim and variable.size and variable.dtype.kind == "f"
    }
    with atomic_write(path) as scratch, scratch.open("w+b", buffering=0) as disk:
        file = _UnfailingFile(disk)
        with h5netcdf.File(file, "w") as root:
            dataset.dump_to_store(H5NetCDFStore(root), encoding=encoding)
        if file.error:
            raise file.error


def damaged(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(f"{path} is damaged. Copy it again or repeat the run.")


@contextmanager
def open_netcdf(path: str | os.PathLike[str]) -> Iterator["xr.Dataset"]:
    """The dataset in a result file, with its arrays not yet read. A `ValueError` says what else the file is."""
    import xarray as xr

    truncated = ValueError(f"{path} is truncated: its end is missing. Copy it again or repeat the run.")
    with open(path, "rb") as file:
        classic = (head := file.read(len(_SIGNATURE))).startswith(
            (b"CDF\1", b"CDF\2")
        )  # xarray's old default
        if head != _SIGNATURE and not classic:
            if _SIGNATURE.startswith(head):
                raise truncated
            raise ValueError(f"{path} is not a result file. Give the .nc file that a run or a sweep wrote.")
        file.seek(0)
        try:
            engine: dict[str, Any] = (
                {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
            )
            dataset = xr.open_dataset(file, decode_times=False, **engine)
        except Exception as error:  # HDF5 reports a bad byte through many types of exception
            raise (
                truncated if "truncated" in str(error) or os.path.getsize(path) < 100 else damaged(path)
            ) from error
        with dataset:
            yield dataset
