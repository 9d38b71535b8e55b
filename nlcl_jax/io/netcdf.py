"""A dataset as a NetCDF-4 file. No lock is taken: some file systems have none, and another program may hold it."""

import io
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, BinaryIO

import jax
import numpy as np

from nlcl_jax.host.files import atomic_write

if TYPE_CHECKING:
    import xarray as xr

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CLASSIC = (b"CDF\1", b"CDF\2")  # NetCDF-3, which was long the default of xarray's `to_netcdf`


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

    HDF5 cannot close a file in which a write has failed, and then crashes the interpreter. So it is given
    this object instead of a path, which it cannot lock either.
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


def _open_hdf5(path: str | os.PathLike[str]) -> "xr.Dataset":
    """By its path: a file object that HDF5 has failed to open can crash the interpreter at its exit."""
    import xarray as xr

    options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "sort", "decode_times": False}
    try:
        return xr.open_dataset(path, driver_kwds={"locking": False}, **options)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
        return xr.open_dataset(path, **options)  # this process has it open already, with a lock


def open_netcdf(path: str | os.PathLike[str]) -> "xr.Dataset":
    """The dataset in a result file, with its arrays not yet read. A `ValueError` says what else the file is."""
    import xarray as xr

    with open(path, "rb") as file:
        head = file.read(len(_SIGNATURE))
    if not (head.startswith(_CLASSIC) or _SIGNATURE.startswith(head)):
        raise ValueError(f"{path} is not a result file. Give the .nc file that a run or a sweep wrote.")
    try:
        if head.startswith(_CLASSIC):
            return xr.open_dataset(path, engine="scipy", mmap=False, decode_times=False)
        return _open_hdf5(path)
    except Exception as error:  # HDF5 reports a bad byte through many types of exception
        if "truncated" in str(error) or os.path.getsize(path) < 100:
            raise ValueError(
                f"{path} is truncated: its end is missing. Copy it again or repeat the run."
            ) from error
        if "lock" in str(error).split():  # HDF5_USE_FILE_LOCKING overrides the choice above
            raise OSError(
                f"{path} cannot be locked. Close it elsewhere, or unset HDF5_USE_FILE_LOCKING."
            ) from error
        raise damaged(path) from error
