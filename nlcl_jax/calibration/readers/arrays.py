"""Named arrays, as in npz, mat and NetCDF files, laid out as a matrix or a long table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from nlcl_jax.calibration.readers import names
from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.readers.table import listed
from nlcl_jax.calibration.surveys.survey import QUANTITIES
from nlcl_jax.calibration.units import as_ratio

if TYPE_CHECKING:
    import xarray as xr

NETCDF_FILL = 9.969209968386869e36  # what NetCDF puts where no float was written


def _unmasked(values: ArrayLike) -> Shaped[np.ndarray, "..."]:
    """A plain array, with a missing value under each mask."""
    array: np.ma.MaskedArray = np.ma.asarray(values)
    if not np.ma.is_masked(array):
        return np.asarray(array.data).astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind in "mM":
        return array.filled(array.dtype.type("NaT"))
    return np.where(
        array.mask, np.nan, np.asarray(array.data).astype(float if array.dtype.kind in "fiu" else object)
    )


def of_array(array: Shaped[np.ndarray, "..."]) -> pd.DataFrame:
    """A matrix, or the table in a structured array."""
    if array.dtype.names and array.ndim == 1:
        return pd.DataFrame(
            {name: _unmasked(array[name]) for name in array.dtype.names if array[name].ndim == 1}
        )
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "fiu":
        raise ValueError(f"the array is {array.dtype} of shape {array.shape}. Give a 2-D array of numbers.")
    return pd.DataFrame(_unmasked(array).astype(float))


def _named(available: list[str], role: str, options: ReadOptions) -> list[str]:
    given = options.roles(options.quantity or "density").get(role)
    found = (
        names.called(available, [given.lower()]) if isinstance(given, str) else names.find(available, role)
    )
    options.use(f"columns.{role}", only_if=found and isinstance(given, str))
    return [available[j] for j in found]


def _fields(shapes: Mapping[str, tuple[int, ...]], quantity: str | None, options: ReadOptions) -> list[str]:
    """The arrays that are named for something measured; or else the only one that has two dimensions."""
    roles = [quantity or "density"] if options.is_matrix else QUANTITIES
    found = [name for role in roles for name in _named(list(shapes), role, options) if shapes[name]]
    planes = [name for name, shape in shapes.items() if len(shape) >= 2]
    if not found and len(planes) == 1 and not any(names.find(planes, role) for role in QUANTITIES):
        return planes
    if not found or (options.is_matrix and len(found) > 1):
        raise ValueError(
            f"no single array is named {quantity or 'density'}; there are {listed(list(shapes))}. "
            f"Give columns={{{quantity or 'density'!r}: name}}."
        )
    return found


def _role_name(name: str, quantity: str | None, options: ReadOptions) -> str:
    """The name under which a table will take the array for what it is."""
    return name if any(_named([name], role, options) for role in QUANTITIES) else quantity or "density"


def of_arrays(
    arrays: Mapping[str, Shaped[np.ndarray, "..."]], quantity: str | None, options: ReadOptions
) -> pd.DataFrame:
    """Arrays whose axes are known only by their lengths."""
    arrays = {name: array for name, array in arrays.items() if np.size(array)}
    others = [role for role in QUANTITIES if role != (quantity or "density")]
    if len(arrays) == 1 and not any(names.find(list(arrays), role) for role in others):
        return of_array(np.ma.asarray(next(iter(arrays.values()))))
    arrays = {name: np.squeeze(_unmasked(array)) for name, array in arrays.items()}
    if not options.is_matrix and all(array.ndim < 2 for array in arrays.values()):
        longest = max((array.size for array in arrays.values()), default=0)
        return pd.DataFrame({name: array.ravel() for name, array in arrays.items() if array.size == longest})
    fields = _fields({name: array.shape for name, array in arrays.items()}, quantity, options)
    if options.is_matrix:
        return of_array(arrays[fields[0]])
    axes = [_named(list(arrays), role, options) for role in ("t", "x")]
    if [len(found) for found in axes] != [1, 1]:
        raise ValueError(
            f"the times and positions are not clear from the names {listed(list(arrays))}. Give "
            "columns={'t': name, 'x': name}, or else rows, dt and dx."
        )
    (t_name,), (x_name,) = axes
    t, x = arrays[t_name], arrays[x_name]
    by_rows = options.rows
    options.use("rows")
    if t.ndim == x.ndim == 2:
        by_rows = "t"
    elif t.size == x.size and not by_rows:
        raise ValueError(
            'there are as many times as positions. Give rows="t" or rows="x", for what a row is.'
        )
    else:
        t, x = np.meshgrid(t, x, indexing="ij")
    table = {t_name: t.ravel(), x_name: x.ravel()}
    for name in fields:
        field = (
            arrays[name].T
            if by_rows == "x" or (not by_rows and arrays[name].shape != t.shape)
            else arrays[name]
        )
        if field.shape != t.shape or field.shape != x.shape:
            if name != fields[0]:
                continue
            raise ValueError(
                f"{name} has shape {arrays[name].shape}, but {t_name} and {x_name} ask for {t.shape}."
            )
        table[_role_name(name, quantity, options)] = field.ravel()
    return pd.DataFrame(table)


def labelled(arrays: Mapping[str, Any]) -> "xr.Dataset":
    """A dictionary with DataArrays. A plain array in it labels the dimension of its name, or else of its length."""
    import xarray as xr

    dataset = xr.Dataset({name: one for name, one in arrays.items() if isinstance(one, xr.DataArray)})
    for name, one in arrays.items():
        if isinstance(one, xr.DataArray) or np.ndim(one) == 0 or name in dataset.coords:
            continue
        fitting = [[dim for dim, size in dataset.sizes.items() if size == n] for n in np.shape(one)]
        dims = [[name] if name in found else found for found in fitting]
        if any(len(found) != 1 for found in dims):
            raise ValueError(
                f"the array {name} fits no single dimension of {dict(dataset.sizes)}. Give it as a DataArray too."
            )
        dataset[name] = [found[0] for found in dims], _unmasked(one)
    return dataset


def _valid_range(variable: "xr.Variable") -> tuple[float, float]:
    """The least and the greatest valid value. CF gives those of packed numbers before they are unpacked."""
    attrs, packing = variable.attrs, variable.encoding
    limits = np.ravel(
        attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
    )
    stated = [np.asarray(attrs[name]) for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    if limits.size != 2 or limits.dtype.kind not in "fiu":
        raise ValueError(f"the valid range {limits} is not two numbers. Correct the attribute.")
    stored = np.dtype(packing.get("dtype", variable.dtype))
    if packing.get("_Unsigned") == "true" and stored.kind == "i":
        limits = np.where(np.isfinite(limits) & (limits < 0), limits + 2.0 ** (8 * stored.itemsize), limits)
    if packing.keys() & {"scale_factor", "add_offset"} and all(
        one.dtype.kind in stored.kind + "iu" for one in stated
    ):
        wider = limits + np.array([-0.5, 0.5]) * (
            stored.kind in "iu"
        )  # so that rounding loses no value on a limit
        limits = np.sort(wider * packing.get("scale_factor", 1.0) + packing.get("add_offset", 0.0))
    return tuple(limits.astype(variable.dtype if variable.dtype.kind == "f" else float))


def valid(dataset: "xr.Dataset") -> "xr.Dataset":
    """The dataset with NaN for all that the CF conventions call missing. xarray leaves the valid ranges to us."""
    import xarray as xr

    dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    for name, field in list(dataset.data_vars.items()):
        if field.dtype.kind in "fiu":
            low, high = _valid_range(field.variable)
            if (invalid := (field < low) | (field > high) | (field.astype(float) == NETCDF_FILL)).any():
                dataset[name] = field.where(~invalid).assign_attrs(field.attrs)
    return dataset


def _as_matrix(field: "xr.DataArray", options: ReadOptions) -> pd.DataFrame:
    """The values alone, unless the names of the dimensions contradict `rows`."""
    dims = [str(dim) for dim in field.dims]
    across = "x" if options.rows == "t" else "t"
    if names.find(dims[:1], across) or names.find(dims[1:], options.rows or "t"):
        raise ValueError(
            f"the dimensions are ({listed(dims)}), but rows={options.rows!r}. Give rows={across!r}, or transpose it."
        )
    return of_array(field.to_numpy())


def of_dataset(dataset: "xr.Dataset", quantity: str | None, options: ReadOptions) -> pd.DataFrame:
    """The measured variables with their coordinates. Each `units` attribute joins its name."""
    dataset = valid(dataset)
    shapes = {str(name): variable.shape for name, variable in dataset.data_vars.items()}
    if options.bins is None:
        fields = _fields(shapes, quantity, options)
        if options.is_matrix:
            return _as_matrix(dataset[fields[0]], options)
        dims = set(dataset[fields[0]].dims)
        axes = [name for role in ("t", "x") for name in _named(list(shapes), role, options)]
        dataset = dataset[[name for name in fields + axes if set(dataset[name].dims) <= dims]]
        dataset = dataset.rename({fields[0]: _role_name(fields[0], quantity, options)})
    frame = dataset.to_dataframe().reset_index()
    # Along a dimension without coordinates pandas counts 0, 1, 2, which are no times or positions.
    counted = [str(dim) for dim in dataset.dims if dim not in dataset.variables]
    frame = frame.drop(columns=[dim for role in ("t", "x") for dim in _named(counted, role, options)])
    units = {name: variable.attrs.get("units") for name, variable in dataset.variables.items()}
    return frame.rename(
        columns={name: f"{name} ({as_ratio(str(unit))})" for name, unit in units.items() if unit}
    )
