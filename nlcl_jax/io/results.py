"""Result files: NetCDF that plain xarray opens, and CSV for spreadsheets."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PyTree, Shaped
from numpy.typing import ArrayLike

from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.host.files import check_writable
from nlcl_jax.host.machine import host_memory
from nlcl_jax.io import cf
from nlcl_jax.io.csv_files import write_csv
from nlcl_jax.io.netcdf import damaged, open_netcdf, storable, write_netcdf
from nlcl_jax.model.checks import Numbers
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.status import Status
from nlcl_jax.version import __version__

if TYPE_CHECKING:
    import xarray as xr

# Version 2 adds species and the plane. A result without them is written as version 1.
FORMAT_VERSION = 2
SOLUTION, SWEEP = "nlcl-solution", "nlcl-sweep"
SIDES = ("left", "right", "bottom", "top")
# name: (dimensions after those of a batch, description). A Problem lacks the species, and a line lacks y.
_VARIABLES = {
    "rho": (("species", "t", "x", "y"), "density"),
    "mass": (("species", "t"), "mass"),
    "total_variation": (("species", "t"), "total variation"),
    "boundary_flux": (("species", "t", "side"), "mass that has crossed each side, along its axis"),
    "source": (("species", "t"), "mass that the source has added"),
    "solid": (("x", "y"), "whether the cell lies in an obstacle"),
    "dt": ((), "time step"),
    "cfl": ((), "largest CFL number"),
    "status": ((), "status"),
}
_OPTIONAL = ("rho", "source", "solid")
COORDINATES = {
    "t": {"long_name": "time t"},
    "x": {"long_name": "position x", "axis": "X"},
    "y": {"long_name": "position y", "axis": "Y"},
}


def _dims(name: str, present: Collection[Hashable]) -> tuple[str, ...]:
    return tuple(dim for dim in _VARIABLES[name][0] if dim in present or dim not in ("species", "y"))


def described(name: str) -> dict[str, str]:
    """The attributes that say what a solution's variable is."""
    return {"long_name": _VARIABLES[name][1]}


def stamped(dataset: xr.Dataset, kind: str) -> xr.Dataset:
    """The dataset with the attributes that say what it holds and what wrote it."""
    dataset["status"].attrs |= cf.status_attributes(dataset["status"].dtype)
    return dataset.assign_attrs(
        Conventions=cf.CONVENTIONS,
        title=f"{'Solution' if kind == SOLUTION else 'Sweep'} of a nonlocal conservation law",
        source=f"nlcl_jax {__version__}",
        format=kind,
        format_version=2 if {"species", "y"} & set(dataset.dims) - set(dataset["status"].dims) else 1,
        library_version=__version__,
        jax_version=jax.__version__,
    )


def set_units(dataset: xr.Dataset, units: Mapping[str, str | None]) -> None:
    """Give its unit to each variable that has one in `units`."""
    for name, unit in units.items():
        if unit and name in dataset.variables:
            dataset[name].attrs["units"] = unit


def _shared(values: ArrayLike, name: str) -> Float[np.ndarray, " n"]:
    """The coordinate that `vmap` has repeated for each member of a batch."""
    rows = np.asarray(values).reshape(-1, np.shape(values)[-1])
    if not len(rows):
        raise ValueError("this batch has no members, so there is nothing to convert or save.")
    if (rows != rows[:1]).any():
        raise ValueError(f"the members of this batch differ in {name}. Convert or save them one at a time.")
    return rows[0]


def _by_key(tree: PyTree) -> dict[str | None, Any]:
    """The leaves of a tree, flat: `{"a": {"b": ...}}` has the key "a_b", and a bare array the key None."""
    leaves = jax.tree.leaves_with_path(tree)
    short = {
        jax.tree_util.keystr(path, simple=True, separator="_") if path else None: v for path, v in leaves
    }
    return short if len(short) == len(leaves) else {jax.tree_util.keystr(path): v for path, v in leaves}


def _variable_name(family: str, key: str | None, taken: Collection[str]) -> str:
    """`family_key`, as far as NetCDF allows it in a name. The attribute `key` holds the key itself."""
    name = family if key is None else re.sub(r"[/\x00-\x1f\x7f]| $", "_", f"{family}_{key[:50]}")
    name = re.sub(r"(_dim_\d+)$", r"\1_", name)  # such names are those of dimensions
    while name in taken:
        name += "_"
    return name


def members(dataset: xr.Dataset, family: str) -> dict[str | None, xr.DataArray]:
    """The variables that hold what was "recorded", or each "average", by key."""
    return {
        None if name == family else values.attrs.get("key", name.removeprefix(f"{family}_")): values
        for name, values in ((str(name), values) for name, values in dataset.data_vars.items())
        if name.partition("_")[0] == family
    }


def to_xarray(solution: Solution) -> xr.Dataset:
    """`rho(species, t, x, y)`, with the dimensions that apply, and the diagnostics. A batch leads with `batch`."""
    import xarray as xr

    if is_traced(solution):
        raise TypeError(
            "this Solution is traced. Return it from jit, vmap or grad first, then convert or save it."
        )
    batch = tuple(f"batch_{k}" if k else "batch" for k in range(np.ndim(solution.status.code)))
    coords: dict[str, tuple[str, ArrayLike, dict[str, str]]] = {
        name: (name, _shared(values, name), attributes)
        for name, attributes in COORDINATES.items()
        if (values := getattr(solution, name)) is not None
    }
    coords["side"] = ("side", list(SIDES[: 4 if "y" in coords else 2]), {"long_name": "side of the domain"})
    if species := list(solution.mass) if isinstance(solution.mass, Mapping) else None:
        coords["species"] = ("species", species, {"long_name": "species"})
    variables: dict[str, tuple[object, ...]] = {}
    for name in _VARIABLES:
        values = solution.status.code if name == "status" else getattr(solution, name)
        if isinstance(values, Mapping):
            values = np.stack([values[one] for one in species or ()], axis=len(batch))
        if values is not None:
            variables[name] = (batch + _dims(name, coords), storable(values), described(name))
    for key, values in _by_key(solution.recorded).items():
        name, values = _variable_name("recorded", key, variables), storable(values)
        inner = tuple(f"{name}_dim_{k}" for k in range(values.ndim - len(batch) - 1))
        variables[name] = (
            (*batch, "t", *inner),
            values,
            {} if key is None else {"key": key.replace("\0", "_")},
        )
    for key, values in _by_key(solution.averages).items():
        dims = (*batch, "t", *(axis for axis in "xy" if axis in coords), "component")[: np.ndim(values)]
        attributes = (
            {"long_name": "average c"} if key is None else {"long_name": f"average {key}", "key": key}
        )
        variables[_variable_name("average", key, variables)] = (dims, storable(values), attributes)
        if "component" in dims:
            coords["component"] = ("component", ["x", "y"], {"long_name": "component of a gradient"})
    dataset = xr.Dataset(variables, coords)
    set_units(dataset, {"cfl": "1"})
    if "rho" in dataset:
        dataset["rho"].attrs["cell_methods"] = "x: y: mean" if "y" in coords else "x: mean"
    return stamped(dataset, SOLUTION)


def _for_jax(values: Shaped[np.ndarray, "..."]) -> Numbers:
    """Without x64, JAX would round a float64 file to float32, so that stays in NumPy."""
    return jax.device_put(values) if jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype else values


def from_xarray(dataset: xr.Dataset, array: Callable[[np.ndarray], Numbers] = _for_jax) -> Solution:
    """The inverse of `to_xarray`. What was recorded comes back as an array or a flat dictionary."""

    def field(values: xr.DataArray) -> Numbers | dict[str, Numbers]:
        if "species" not in values.dims:
            return array(values.values)
        return {str(name): array(values.sel(species=name).values) for name in values["species"].values}

    def family(name: str) -> PyTree:
        found = {key: array(values.values) for key, values in members(dataset, name).items()}
        return found.get(None, found or None)

    fields: dict[str, Any] = {name: field(dataset[name]) if name in dataset else None for name in _VARIABLES}
    for name in COORDINATES.keys() & dataset.variables.keys():
        fields[name] = array(np.tile(dataset[name].values, (*dataset["status"].shape, 1)))
    fields["status"] = Status(fields["status"])
    return Solution(**fields, recorded=family("recorded"), averages=family("average"))


def check_target(path: str | os.PathLike[str]) -> None:
    """Raise what `write` would raise for this path, before any work is spent."""
    if Path(path).suffix.lower() not in (".nc", ".csv"):
        raise ValueError(f"cannot write {path}: the name of a result must end in .nc (NetCDF) or .csv.")
    check_writable(path)


def _columns(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """What goes into a CSV file: the density, or else whatever depends on neither position nor side.

    After that comes a column for each entry of a solution's recorded arrays and averages.
    """
    is_solution = dataset.attrs.get("format") == SOLUTION
    if is_solution and "rho" in dataset:
        rows = dataset["rho"].to_dataset()
    else:
        inner = [
            dim for dim in map(str, dataset.dims) if dim in ("x", "y", "side", "component") or "_dim_" in dim
        ]
        # A varied parameter may be called y.
        rows = dataset.drop_dims([dim for dim in inner if dim not in dataset["status"].dims])
    table = (rows["rho"] if is_solution and "rho" in rows else rows).to_dataframe()
    sizes = {dim: rows.sizes[dim] for dim in table.index.names}
    columns = {str(name): values.to_numpy() for name, values in table.reset_index().items()}
    for family in ("recorded", "average") if is_solution else ():
        for values in members(dataset, family).values():
            inner_sizes = {dim: size for dim, size in values.sizes.items() if dim not in sizes}
            entries = values.variable.set_dims(sizes | inner_sizes).values
            for index in np.ndindex(*inner_sizes.values()):
                columns[str(values.name) + "".join(f"[{k}]" for k in index)] = entries[..., *index].ravel()
    return columns


def write(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a solution or a sweep, whole or not at all, in the format that the suffix names."""
    check_target(path)
    if Path(path).suffix.lower() == ".csv":
        write_csv(_columns(dataset), path)
    else:
        write_netcdf(dataset, path)


def _check_contents(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    if "failed_points" in dataset.attrs and "format" not in dataset.attrs:  # from `nl.sweep` and `to_netcdf`
        dataset.attrs |= {"format": SWEEP, "format_version": 1}
    kind, version = str(dataset.attrs.get("format")), dataset.attrs.get("format_version")
    if kind not in (SOLUTION, SWEEP) or not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is a NetCDF file, but not a result of nlcl_jax. Open it with xarray.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} is a newer result file: nlcl_jax {dataset.attrs.get('library_version')} wrote it in format "
            f"version {version}, and this release reads up to version {FORMAT_VERSION}. Upgrade nlcl-jax."
        )
    if dataset.nbytes > host_memory() // 2:
        raise ValueError(
            f"{path} holds {dataset.nbytes / 2**30:,.0f} GiB, more than half of the memory. "
            "Read parts of it with xarray.open_dataset."
        )
    if kind == SOLUTION:
        axes = ["t", "x", *({"y", "species"} & set(dataset.dims))]
        names = [name for name in _VARIABLES if name in dataset or name not in _OPTIONAL]
        for name, dims in ({axis: (axis,) for axis in axes} | {n: _dims(n, axes) for n in names}).items():
            if name not in dataset.variables or dataset[name].dims[dataset[name].ndim - len(dims) :] != dims:
                raise ValueError(f"{path} was changed after saving: it has no {name}({', '.join(dims)}).")


def read(path: str | os.PathLike[str]) -> xr.Dataset:
    """All that a solution or sweep file holds, checked and in memory."""
    with open_netcdf(path) as dataset:
        _check_contents(dataset, path)
        try:
            return dataset.load().drop_encoding()
        except (OSError, RuntimeError, KeyError) as error:
            raise damaged(path) from error


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write `solution` as NetCDF (`.nc`) or as a table of the density (`.csv`)."""
    write(to_xarray(solution), path)


def load(path: str | os.PathLike[str]) -> Solution:
    """The `Solution` in a NetCDF file that `Solution.save` or `nlcl run` wrote."""
    dataset = read(path)
    if dataset.attrs["format"] != SOLUTION:
        raise ValueError(f"{path} holds a sweep, not one solution. Open it with xarray.load_dataset.")
    return from_xarray(dataset)
