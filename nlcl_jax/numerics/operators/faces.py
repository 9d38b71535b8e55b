"""The states on the faces across one axis, and what the ends and the obstacles make of the flux there."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nlcl_jax.backend.views import join, materialise, neighbours, part
from nlcl_jax.model.boundaries import Boundary, Inflow, Outflow, Periodic, Wall
from nlcl_jax.model.equations import PLACE, Equations
from nlcl_jax.model.functions import with_slope
from nlcl_jax.numerics.mesh.ghost_cells import Location, Mask, Mesh, Padded, Point
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators.bounds import Bounds, held
from nlcl_jax.numerics.operators.laws import finite
from nlcl_jax.numerics.operators.transport import Face, Row

Ends = tuple[Boundary, Boundary]


class FaceStates(NamedTuple):
    """One species on the faces across one axis."""

    stencil: list[Values]  # the averages of the cells before and after
    left: Values
    right: Values
    closed: Mask
    row: Row | None


def face_states(
    edges: Callable[[Sequence[Values], Grid], list[Values]],
    halo: int,
    mesh: Mesh,
    padded: Padded,
    axis: int,
    bounds: Bounds | None,
) -> FaceStates:
    """The reconstruction `edges`, which reads `halo` cells on each side, kept within any `bounds`."""
    width = halo + 1
    across = len(mesh.grids) > 1 and mesh.profile.points > 1  # the faces have Gauss points of their own
    cells, closed = mesh.around(padded, axis, width, mesh.profile.halo * across)
    found = edges(cells, mesh.grids[axis])
    if across:
        found = [mesh.at_nodes(materialise(edge), closed, axis) for edge in found]
        cells, closed = mesh.around(padded, axis, width)
    beside = cells[width - 1 : width + 1]
    if bounds is not None:
        means = (jnp.broadcast_to(u, found[0].shape) for u in beside)
        found = [held(edge, mean, bounds) for edge, mean in zip(found, means, strict=True)]
    left, right = map(materialise, found) if halo else found
    row = Row(mesh.row(padded.rho, axis), mesh.last(axis), *beside) if closed is None else None
    return FaceStates(cells, left, right, closed, row)


def open_points(equations: Equations, mesh: Mesh, solid: Mask, location: Location) -> Point:
    """Where the laws are read in a location. Where nothing can use them, they are read at an open point instead.

    A law may be singular on a wall or inside an obstacle. Its value there is dropped, but a NaN would still spoil
    a gradient in reverse mode.
    """
    x = list(mesh.points(location))
    if location is not None:
        cells, at = mesh.cells[location], mesh.last(location)
        for end in (0, 1):
            if all(one.sides[location][end].closed for one in equations.species):
                inner = part(x[location], cells - 1 if end else 1, 1, at)
                x[location] = jnp.where(mesh.index(location, 0, cells + 1) == end * cells, inner, x[location])
    if solid is None:
        return tuple(x)
    if location is not None:
        widths = [(int(axis == location),) * 2 for axis in range(solid.ndim)]
        wider = jnp.pad(solid, widths, "wrap" if mesh.rings[location] else "edge")
        solid = jax.lax.slice_in_dim(wider, 1, None, axis=location) | jax.lax.slice_in_dim(
            wider, 0, -1, axis=location
        )
    *x, solid = jnp.broadcast_arrays(*x, solid)
    return tuple(jnp.where(solid, along.ravel()[jnp.argmin(solid.ravel())], along) for along in x)


def is_driven(equations: Equations, species: int, axis: int) -> bool:
    """Whether something other than its own waves can hold up a jump in a density: a bottleneck, an end or a source."""
    one = equations.species[species]
    formulas = [fn for term in one.terms[axis] for fn in (term.flux, term.speed)] + list(equations.fields)
    return (
        any(fn is not None and fn.degree(PLACE) for fn in formulas)
        or not all(isinstance(side, Outflow | Periodic | Wall) for pair in one.sides for side in pair)
        or one.source is not None
        or equations.obstacles is not None
    )


def without_expansion_shocks(face: Face, axis: int, ring: bool) -> Face:
    """The faces, with a flat profile in each cell that would hide an expansion shock. `axis` counts from the end.

    At a bottleneck the cell with the critical density lies beside a queue. The queue steepens its slope until its two
    edges have the same flow, one on each side of the critical density. That state is steady, and passes less than the
    capacity. It needs waves that run apart inside the cell, and a jump on one side three times that on the other.
    Smooth data never have both, so they keep their order.
    """
    middle = len(face._stencil) // 2
    before, after = (jnp.broadcast_to(u, face.left.shape) for u in face._stencil[middle - 1 : middle + 1])
    back, ahead = neighbours(jnp.abs(after - before), 2, axis)
    leftward = neighbours(with_slope(face.flux, face.right)[1], 2, axis)[0] < 0
    rightward = neighbours(with_slope(face.flux, face.left)[1], 2, axis)[1] > 0
    flat = jnp.where(leftward & rightward & ((back > 2 * ahead) | (ahead > 2 * back)), 1.0, 0.0)
    flat = jax.lax.stop_gradient(flat.astype(back.dtype))
    ends = [part(flat, k, 1, axis) for k in (flat.shape[axis] - 1, 0)]
    first, last = ends if ring else map(jnp.zeros_like, ends)
    on_left, on_right = neighbours(join(first, flat, last, axis=axis), 2, axis)
    return replace(
        face, left=jnp.where(on_left > 0, before, face.left), right=jnp.where(on_right > 0, after, face.right)
    )


def divergent_flow(face: Face, axis: int) -> Values:
    """Where the flow turns round within a cell, the cell drains through both faces: the lesser of those speeds."""
    before, after = neighbours(finite(with_slope(face.flux, jnp.zeros_like(face.left))[1]), 2, axis)
    lesser = jnp.maximum(jnp.minimum(-before, after), 0)
    none = jnp.zeros_like(part(lesser, 0, 1, axis))
    return jnp.add(*neighbours(join(none, lesser, none, axis=axis), 2, axis))


def with_ends(flux: Values, mesh: Mesh, ends: Ends, axis: int, closed: Mask, solid: Mask, t: Array) -> Values:
    """Nothing crosses a closed face but what an `Inflow` feeds to an open cell, and a ring's two end faces are one."""
    cells = mesh.cells[axis]
    on_end = lambda end: jnp.broadcast_to(mesh.index(axis, 0, cells + 1) == end * cells, flux.shape)
    if (
        isinstance(ends[0], Periodic) and not mesh.rings[axis]
    ):  # the averages differ there, as other species do
        flux = jnp.where(on_end(1), part(flux, 0, 1, mesh.last(axis)), flux)
    if closed is None:
        return flux
    flux = jnp.where(closed, 0.0, flux)
    for end, side in enumerate(ends):
        if isinstance(side, Inflow):
            rate = side.rate(t, (t,) * flux.ndim) if callable(side.rate) else side.rate
            fed = on_end(end)
            if solid is not None:
                fed &= ~jnp.take(solid, jnp.array([end * (cells - 1)]), axis)
            flux = jnp.where(fed, jnp.asarray(rate, flux.dtype) * (1 - 2 * end), flux)
    return flux


def overfilled(face: Face, flux: Values, mesh: Mesh, axis: int, end: int) -> Bool[Array, ""]:
    """Whether an `Inflow` feeds a cell that passes on less than it gets, and is so full that it never will.

    Either it has stopped, or its flux has levelled off below the rate, as min(ρ, capacity) does.
    """
    inward, inner = 1 - 2 * end, -2 if end else 1
    rho = face._stencil[len(face._stencil) // 2 - 1 + end]
    own, slope = (mesh.mean(u, axis) for u in with_slope(face.flux, jnp.broadcast_to(rho, face.left.shape)))
    at = lambda u, index: jax.lax.index_in_dim(u, index, axis)
    rate, passed = inward * at(flux, -end), inward * at(flux, inner)
    own, slope = inward * at(own, inner), inward * at(slope, inner)
    # In the plane, what stands still across one axis may leave along the other.
    stopped = (own <= 0.01 * rate) & (slope < 0)
    if flux.ndim == 1:
        # A flux that is zero for a thin density too belongs to a medium at rest, which has no jam to pass.
        thin = inward * at(mesh.mean(face.flux(jnp.broadcast_to(rho / 100, face.left.shape)), axis), inner)
        stopped |= (own <= 0.01 * rate) & (slope == 0) & (thin > 0)
        at_half = inward * at(mesh.mean(face.flux(jnp.broadcast_to(rho / 2, face.left.shape)), axis), inner)
        change = jnp.abs(own - at_half) + jnp.abs(slope * at(rho, inner))
        stopped |= change < 0.1 * jnp.minimum(own, rate - own)
    return ((rate > 0) & (passed < 0.999 * rate) & stopped & (at(rho, inner) > 0)).any()
