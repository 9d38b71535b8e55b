"""What `solve` returns."""

import os
from typing import TYPE_CHECKING, Any

from jaxtyping import Array, Bool, Float, PyTree

from nlcl_jax.backend.export import register_for_export
from nlcl_jax.model.functions import Printed
from nlcl_jax.numerics.status import Status

if TYPE_CHECKING:
    import xarray


class Solution(Printed):
    """A run at its output times. Under `vmap` every field gains a leading batch axis.

    For a `System`, `rho`, `mass`, `total_variation`, `boundary_flux` and `source` are dicts by species.

    Attributes:
        t: the output times.
        x: the cell centres.
        rho: cell averages, indexed [time, cell], or [time, ix, iy] in the plane; None if the run had `record=`.
        dt: the time step.
        cfl: the largest CFL number reached.
        status: how the run ended. If it failed, the values are NaN.
        mass: the integral of ρ over the domain, at each time.
        total_variation: Σ|ρ(j+1) − ρ(j)|, around the ring if periodic, at each time. In the plane each jump
            counts times the length of its face.
        boundary_flux: the mass that has crossed the left and the right end, rightwards; indexed [time, side].
            In the plane the bottom and the top follow, upwards.
        recorded: what `record` returned, stacked over the times.
        source: the mass that the source has added, at each time; None if no species has a source.
        y: the cell centres along the second axis, in the plane.
        solid: which cells are solid, if there are `Obstacles`.
        averages: c = η ∗ J in each cell, indexed as `rho`, if the run had `averages=True`. For a `System` it is a dict
            by average. A gradient in the plane has a last axis for its two components.
    """

    t: Float[Array, " times"]
    x: Float[Array, " nx"]
    rho: PyTree[Float[Array, " times *cells"]]
    dt: Float[Array, ""]
    cfl: Float[Array, ""]
    status: Status
    mass: PyTree[Float[Array, " times"]]
    total_variation: PyTree[Float[Array, " times"]]
    boundary_flux: PyTree[Float[Array, "times sides"]]
    recorded: PyTree[Array] = None
    source: PyTree[Float[Array, " times"]] = None
    y: Float[Array, " ny"] | None = None
    solid: Bool[Array, "nx ny"] | None = None
    averages: PyTree[Float[Array, " times *cells"]] = None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run succeeded."""
        return self.status.code == 0

    def plot(self, *args: Any, **kwargs: Any) -> Any:
        """Draw the solution; the arguments are those of `nlcl_jax.plotting.plot_solution`."""
        from nlcl_jax.plotting import plot_solution

        return plot_solution(self, *args, **kwargs)

    def to_xarray(self) -> "xarray.Dataset":
        """The solution as an `xarray.Dataset`."""
        from nlcl_jax.io.results import to_xarray

        return to_xarray(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution, whole or not at all. `nl.load` reads it back."""
        from nlcl_jax.io.results import save

        save(self, path)


for _kind in (Solution, Status):
    register_for_export(_kind)
