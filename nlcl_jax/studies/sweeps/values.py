"""The values of a sweep in memory, with one row for each point."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from nlcl_jax.numerics.status import Status
from nlcl_jax.studies.sweeps.layout import SPECIES, DatasetLayout
from nlcl_jax.studies.sweeps.parameters import POINT, Columns, Numbers

if TYPE_CHECKING:
    import xarray


class Chunk(NamedTuple):
    """Some finished points."""

    numbers: Numbers
    outputs: Columns
    status: Int[np.ndarray, " points"]  # the code of a run that failed there, or 0

    def failed(self) -> Bool[np.ndarray, " points"]:
        finite = [np.isfinite(rows).all(axis=tuple(range(1, rows.ndim))) for rows in self.outputs.values()]
        return (self.status != 0) | ~np.all(finite, axis=0)


class SweepValues:
    """The outputs so far, and which points are done and which have failed."""

    def __init__(self, layout: DatasetLayout) -> None:
        self.layout, self.parameters = layout, layout.parameters
        self.size = size = layout.parameters.size
        self.done, self.failed, self.status = (
            np.zeros(size, bool),
            np.zeros(size, bool),
            np.zeros(size, np.int8),
        )
        self.outputs = {name: np.zeros((size, *out.shape), out.dtype) for name, out in layout.outputs.items()}

    def fill(self, chunk: Chunk) -> None:
        """Enter a chunk. A point that is there already keeps what it has, unless that was a failure."""
        new = ~self.done[chunk.numbers] | self.failed[chunk.numbers]
        numbers = chunk.numbers[new]
        for name, rows in chunk.outputs.items():
            self.outputs[name][numbers] = rows[new]
        self.done[numbers], self.failed[numbers] = True, chunk.failed()[new]
        self.status[numbers] = chunk.status[new]

    def forget(self, numbers: Numbers) -> None:
        self.done[numbers] = self.failed[numbers] = self.status[numbers] = 0

    def failures(self) -> str:
        """How many points failed, where, and why: a line for each cause."""
        lines = []
        for code in np.unique(self.status[self.failed]):
            where = np.flatnonzero(self.failed & (self.status == code))
            first = f"the first at {self.parameters.describe(int(where[0]))}"
            cause = (
                f", {first}. {Status(code)}"
                if code
                else f" and hold NaN or infinite values, {first}. Call fn there by itself to see the cause."
            )
            lines.append((where[0], f"{where.size} of {self.size} points failed{cause}"))
        return "\n".join(line for _, line in sorted(lines))

    def dataset(self) -> "xarray.Dataset":
        """A variable for each output. Points not yet done are NaN."""
        import xarray

        layout, parameters = self.layout, self.parameters
        variables = {
            name: ((*parameters.dims, *layout.dims[name]), rows.reshape(parameters.shape + rows.shape[1:]))
            for name, rows in self.outputs.items()
        }
        points = {name: ((POINT, *layout.dims[name]), rows) for name, rows in parameters.points.items()}
        species = max(output.species for output in layout.outputs.values())
        coords = {
            **points,
            **parameters.axes,
            **layout.coords,
            **({SPECIES: list(species)} if species else {}),
        }
        dataset = xarray.Dataset(variables, coords, {"failed_points": int(self.failed.sum())})
        if self.done.all():
            return dataset
        dataset.attrs["missing_points"] = int((~self.done).sum())
        return dataset.where(xarray.DataArray(self.done.reshape(parameters.shape), dims=parameters.dims))
