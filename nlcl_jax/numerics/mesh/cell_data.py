"""The data of a problem on its grid: the solid cells, the datum, and all the densities that the laws first meet."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.decisions import decided
from nlcl_jax.model.boundaries import Boundary, Outflow, Periodic
from nlcl_jax.model.equations import Equations
from nlcl_jax.model.functions import Function, pointwise
from nlcl_jax.model.initial import Datum, PlaneProfile
from nlcl_jax.numerics.mesh.ghost_cells import Mask, Mesh, Point
from nlcl_jax.numerics.mesh.grid import Grid, Window
from nlcl_jax.numerics.mesh.reconstruction import Constant, Densities


def _bare(grids: tuple[Grid, ...], dtype: DTypeLike) -> Mesh:
    """A mesh with no ghost cells, whose points are the centres."""
    axes = len(grids)
    return Mesh(grids, (Window(0, 0),) * axes, (False,) * axes, Constant(), jnp.ones((axes, 2), dtype))


def cells_inside(inside: Function, grids: tuple[Grid, ...], dtype: DTypeLike) -> Bool[Array, "*cells"]:
    return decided(pointwise(inside, jnp.zeros((), dtype), _bare(grids, dtype).points(None)) != 0)


def solid_cells(equations: Equations, grids: tuple[Grid, ...], dtype: DTypeLike) -> Mask:
    return None if equations.obstacles is None else cells_inside(equations.obstacles.inside, grids, dtype)


def initial_cells(
    data: Sequence[Datum | PlaneProfile], grids: tuple[Grid, ...], dtype: DTypeLike, solid: Mask
) -> Densities:
    averages = [
        jnp.asarray(datum.on_cells(*(grid.faces() for grid in grids))).astype(dtype) for datum in data
    ]
    return tuple(u if solid is None else jnp.where(solid, 0.0, u) for u in averages)


def data_points(
    equations: Equations, grids: tuple[Grid, ...], rho: Densities, solid: Mask, times: Float[Array, " times"]
) -> tuple[Point, Densities]:
    """One row of points, and the densities there: the cells, and then the ghost cells beside them at each time."""
    mesh = _bare(grids, times.dtype)
    x = tuple(jnp.broadcast_to(axis, mesh.cells) for axis in mesh.points(None))
    if equations.obstacles is not None:
        rho = tuple(jnp.where(solid, jnp.asarray(equations.obstacles.beyond, u.dtype), u) for u in rho)  # type: ignore[arg-type]
    blocks = [(*x, *rho)]
    for axis in range(len(grids)):
        for end in (0, 1):
            sides = [one.sides[axis][end] for one in equations.species]
            if all(isinstance(side, Outflow | Periodic) for side in sides):
                continue

            def beside(
                t: Array, axis: int = axis, end: int = end, sides: list[Boundary] = sides
            ) -> tuple[Array, ...]:
                ghosts = (mesh.ghosts(side, u, t, axis, end, 1) for side, u in zip(sides, rho, strict=True))
                return *(jax.lax.index_in_dim(along, -end, axis) for along in x), *ghosts

            blocks.append(jax.vmap(beside)(times))
    rows = [jnp.concatenate([part.ravel() for part in parts]) for parts in zip(*blocks, strict=True)]
    return tuple(rows[: len(grids)]), tuple(rows[len(grids) :])
