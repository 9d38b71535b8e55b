"""What a sweep's dataset holds: its parameters, the outputs of its function, their dimensions and coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nlcl_jax.studies.sweeps.parameters import POINT, Columns, Parameters

SPECIES = "species"
# The names of an array's dimensions. A dict gives their coordinates too.
Dims = Mapping[str, Sequence[str] | Mapping[str, ArrayLike]]


class Output(NamedTuple):
    """What the function returns under one key at one point. A dict by species is stacked along a first dimension."""

    shape: tuple[int, ...]
    dtype: np.dtype
    species: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.dtype.name}{list(self.shape)}" + (f" for {list(self.species)}" if self.species else "")

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class DatasetLayout:
    """`dims` names the dimensions that each output, and each column of the points, has at one point."""

    parameters: Parameters
    outputs: dict[str, Output]
    dims: dict[str, tuple[str, ...]]
    coords: Columns

    def lengths(self) -> dict[str, int]:
        """The length of each dimension that can take a coordinate."""
        points = self.parameters.points
        shapes = {name: values.shape[1:] for name, values in points.items()}
        shapes |= {name: output.shape for name, output in self.outputs.items()}
        lengths = {POINT: self.parameters.shape[0]} if points else {}
        for name, shape in shapes.items():
            for dim, length in zip(self.dims[name], shape, strict=True):
                if dim in self.parameters.dims or dim in shapes:
                    raise ValueError(
                        f"the dimension {dim!r} is also an axis or an output. Rename it in dims."
                    )
                if lengths.setdefault(dim, length) != length:
                    raise ValueError(
                        f"dims gives {dim!r} the lengths {lengths[dim]} and {length}. Use two names."
                    )
        if any(output.species for output in self.outputs.values()):
            del lengths[SPECIES]
        return lengths


def _names(name: str, given: Any, shape: tuple[int, ...], stacked: tuple[str, ...]) -> tuple[str, ...]:
    if given is None:
        given = [f"{name}_dim_{k}" for k in range(len(shape) - len(stacked))]
    names = tuple(given) if isinstance(given, Mapping | list | tuple | np.ndarray) else (given,)
    if all(isinstance(dim, str) for dim in names):
        names = names if names[: len(stacked)] == stacked else stacked + names
        if len(names) == len(set(names)) == len(shape):
            return tuple(map(str, names))
    raise ValueError(
        f"dims[{name!r}] is {names!s:.80}, but the array has shape {shape}. Give one distinct name for each of its "
        "dimensions, and their values in coords=."
    )


def _coordinate(name: str, given: Any, lengths: Mapping[str, int]) -> np.ndarray:
    if name not in lengths:
        raise ValueError(
            f"coords names {name!r}, but the dimensions that take a coordinate are {list(lengths)}. "
            'Name an output\'s dimensions in dims, as in dims={"rho": "x"}.'
        )
    values = np.array(given)
    values = np.array(values.tolist()) if values.dtype.kind in "OT" else values
    if values.shape != (lengths[name],) or values.dtype.kind not in "biufUMm":
        raise ValueError(
            f"the coordinate {name!r} has shape {values.shape} and type {values.dtype}. Give a flat list of "
            f"{lengths[name]} numbers or names, one for each entry of that dimension."
        )
    return values


def checked_layout(
    parameters: Parameters, outputs: dict[str, Output], dims: Dims, coords: Mapping[str, ArrayLike]
) -> DatasetLayout:
    """Name every dimension, and refuse what a dataset cannot hold together."""
    for name in outputs.keys() & {*parameters.columns, *parameters.dims}:
        raise ValueError(
            f"fn returns {name!r}, which is also an axis or one of the points. Rename the output."
        )
    arrays = {
        name: Output(values.shape[1:], values.dtype) for name, values in parameters.points.items()
    } | outputs
    for name in dims.keys() - arrays.keys():
        raise ValueError(f"dims names {name!r}, but fn returns only {list(outputs)}. Correct the name.")
    named = {
        name: _names(name, dims.get(name), array.shape, (SPECIES,) if array.species else ())
        for name, array in arrays.items()
    }
    layout = DatasetLayout(parameters, outputs, named, {})
    lengths = layout.lengths()
    for given in [*(own for own in dims.values() if isinstance(own, Mapping)), coords]:
        for name in given:
            values = _coordinate(name, given[name], lengths)
            if (
                not np.array_equal(layout.coords.setdefault(name, values), values)
                and values is not layout.coords[name]
            ):
                raise ValueError(f"the dimension {name!r} is given two different coordinates. Give one.")
    return layout
