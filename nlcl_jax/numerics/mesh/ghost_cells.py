"""The grid with its ghost cells: what lies beyond the domain, and the cells around each face.

A *location* is an axis, for the faces across it, or None, for the cells. With more than one Gauss point in a
location, its arrays have a first axis for them.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import join, neighbours, part, repeated
from nlcl_jax.model.boundaries import Boundary, Outflow, Periodic, Prescribed
from nlcl_jax.model.equations import Sides
from nlcl_jax.model.functions import pointwise
from nlcl_jax.model.quadrature import gauss_rule
from nlcl_jax.numerics.mesh.grid import Grid, Window
from nlcl_jax.numerics.mesh.reconstruction import Constant, Values

Location = int | None
Point = tuple[Values, ...]  # a coordinate for each axis; they broadcast together
Anywhere = tuple[Values | float, ...]  # a `Point`, or zeros for a function that does not read x
Mask = Bool[Array, "..."] | None


class Padded(NamedTuple):
    """One species between its ghost cells. Those that are `blocked` are for the kernel's eyes only."""

    rho: Values
    blocked: Mask


def offsets(profile: Constant, axes: int, location: Location) -> list[tuple[tuple[float, ...], float]]:
    """The Gauss points of a location, in cells past its first corner, each with its weight."""
    across = list(zip(*(rule.tolist() for rule in gauss_rule(profile.points)), strict=True))
    rules = itertools.product(*([(0.0, 1.0)] if axis == location else across for axis in range(axes)))
    return [(tuple(node for node, _ in rule), math.prod(weight for _, weight in rule)) for rule in rules]


def stacked(values: Sequence[Values]) -> Values:
    return values[0] if len(values) == 1 else jnp.stack(values)


def _outward(cells: Sequence[Values], blocked: Sequence[Bool[Array, "..."]]) -> list[Values]:
    """FiniteVolumeMethod in order of distance. From the first that is blocked on, each repeats the one before it."""
    held, stop = [cells[0]], blocked[0]
    for u, mask in zip(cells[1:], blocked[1:], strict=True):
        stop = stop | mask
        held.append(jnp.where(stop, held[-1], u))
    return held


class Mesh(Tree):
    grids: tuple[Grid, ...] = eqx.field(static=True)
    margins: tuple[Window, ...] = eqx.field(static=True)  # the ghost cells before and after each axis
    rings: tuple[bool, ...] = eqx.field(static=True)
    profile: Constant = eqx.field(static=True)
    farthest: Float[Array, "axes 2"]  # how many cells out each side is really seen: data are read no farther

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(grid.cells for grid in self.grids)

    def shape(self, location: Location) -> tuple[int, ...]:
        return tuple(n + (axis == location) for axis, n in enumerate(self.cells))

    def last(self, axis: int) -> int:
        """The axis, counted from the end as `views` does."""
        return axis - len(self.grids)

    def index(self, axis: int, start: int, count: int, dtype: DTypeLike = jnp.int32) -> Array:
        """`count` numbers from `start` on, along one axis."""
        return jnp.arange(start, start + count, dtype=dtype).reshape(-1, *[1] * (-self.last(axis) - 1))

    def points(
        self, location: Location, starts: Sequence[int] | None = None, shape: Sequence[int] | None = None
    ) -> Point:
        """The Gauss points of a location, or of a block of cells that may reach outside."""
        axes, dtype = len(self.grids), self.farthest.dtype
        nodes = np.array([offset for offset, _ in offsets(self.profile, axes, location)])
        found = []
        for axis, (grid, count) in enumerate(zip(self.grids, shape or self.shape(location), strict=True)):
            index = self.index(axis, starts[axis] if starts else 0, count, float)
            if self.rings[axis]:  # the two end faces are one, even if a law is not periodic in x
                index = index % grid.cells if starts else jnp.where(index == grid.cells, 0.0, index)
            elif starts:
                before, after = self.farthest[axis].astype(float)
                index = jnp.clip(index, -1 - before, grid.cells + after)
            at = [grid.position(index + node).astype(dtype) for node in nodes[:, axis].tolist()]
            found.append(stacked([x.reshape(*[1] * (axes - x.ndim), *x.shape) for x in at]))
        return tuple(found)

    def mean(self, values: Values, location: Location) -> Values:
        """The quadrature of values at the Gauss points of a location."""
        weights = [weight for _, weight in offsets(self.profile, len(self.grids), location)]
        if len(weights) == 1:
            return values
        return values[0] + sum(weight * (values[k] - values[0]) for k, weight in enumerate(weights) if k)

    def ghosts(self, side: Boundary, rho: Values, t: Array, axis: int, end: int, count: int) -> Values:
        """`count` cells beyond one end, 0 or 1, of an axis. `rho` may have its ghost cells on the axes before it."""
        cells, at = self.cells[axis], self.last(axis)
        starts = [
            -margin.left * (n > own)
            for margin, n, own in zip(self.margins, rho.shape, self.cells, strict=True)
        ]
        shape = list(rho.shape)
        starts[axis], shape[axis] = cells if end else -count, count
        if isinstance(side, Prescribed) and callable(side.value):
            return self.mean(pointwise(side.value, t, self.points(None, starts, shape)), None)
        if type(side) is Outflow and at == -1:
            return repeated(rho, end, count)
        ring = isinstance(side, Periodic)
        read = min(count, cells) if ring else 1
        edge = part(rho, cells - read if bool(end) != ring else 0, read, at)
        x = self.grids[axis].position(jnp.arange(starts[axis], starts[axis] + count, dtype=float) + 0.5)
        outside: Callable[[Values], Values] = partial(side.outside, t=t, x=x.astype(t.dtype), left=not end)
        return outside(edge) if rho.ndim == 1 else jax.vmap(outside, 1 - axis, 1 - axis)(edge)

    def pad(self, rho: Values, sides: Sides, t: Array) -> Values:
        """ρ between its ghost cells. The last axis owns the corners."""
        for axis, (pair, margin) in enumerate(zip(sides, self.margins, strict=True)):
            before, after = (self.ghosts(pair[end], rho, t, axis, end, margin[end]) for end in (0, 1))
            rho = join(before, rho, after, axis=self.last(axis))
        return rho

    def blocked(self, sides: Sides, solid: Mask) -> Mask:
        """Which cells of a padded array are solid or behind a closed side; None if none can be."""
        if solid is None and not any(side.closed for pair in sides for side in pair):
            return None
        mask = jnp.zeros(self.cells, bool) if solid is None else solid
        for axis, (pair, margin) in enumerate(zip(sides, self.margins, strict=True)):
            widths = [margin if k == axis else (0, 0) for k in range(mask.ndim)]
            mask = jnp.pad(mask, widths, "wrap" if isinstance(pair[0], Periodic) else "edge")
            index = self.index(axis, -margin.left, mask.shape[axis])
            for side, beyond in zip(pair, (index < 0, index >= self.cells[axis]), strict=True):
                if not isinstance(side, Outflow | Periodic):
                    mask = jnp.where(beyond, side.closed, mask)
        return mask

    def block(self, padded: Array, starts: Sequence[int], shape: Sequence[int]) -> Array:
        """A part of a padded array. The domain's own first cell is number 0."""
        for axis, (start, count) in enumerate(zip(starts, shape, strict=True)):
            padded = part(padded, self.margins[axis].left + start, count, self.last(axis))
        return padded

    def row(self, padded: Array, axis: int) -> Array:
        """The cells that touch the faces across an axis."""
        extra = [int(k == axis) for k in range(len(self.grids))]
        return self.block(
            padded, [-k for k in extra], [n + 2 * k for n, k in zip(self.cells, extra, strict=True)]
        )

    def around(self, padded: Padded, axis: int, width: int, extra: int = 0) -> tuple[list[Values], Mask]:
        """ρ in the `width` cells on each side of the faces across an axis, and which of those faces are closed.

        A blocked cell counts as the open one before it. The faces go on for `extra` rows beyond the other sides.
        """
        shape = [n + 1 if k == axis else n + 2 * extra for k, n in enumerate(self.cells)]
        shifted = lambda u, by: self.block(u, [by if k == axis else -extra for k in range(len(shape))], shape)
        cells = [shifted(padded.rho, by) for by in range(-width, width)]
        if padded.blocked is None:
            return cells, None
        masks = [shifted(padded.blocked, by) for by in range(-width, width)]
        left, right = cells[width - 1 : width + 1]
        cells[width - 1] = jnp.where(masks[width - 1], right, left)
        cells[width] = jnp.where(masks[width], left, right)
        before, after = (
            _outward(cells[half], masks[half]) for half in (np.s_[width - 1 :: -1], np.s_[width:])
        )
        return before[::-1] + after, masks[width - 1] | masks[width]

    def at_nodes(self, u: Values, blocked: Mask, location: Location) -> Values:
        """From averages that go on for the profile's halo along a location, the values at its Gauss points."""
        halo, values = self.profile.halo, u[None]
        for axis in (self.last(k) for k in range(len(self.grids)) if k != location):
            cells = neighbours(values, 2 * halo + 1, axis)
            if blocked is not None:
                masks = [mask[None] for mask in neighbours(blocked, 2 * halo + 1, axis)]
                before, after = (
                    _outward(cells[half], masks[half]) for half in (np.s_[halo::-1], np.s_[halo:])
                )
                cells, blocked = before[:0:-1] + after, masks[halo][0]
            values = jnp.stack(self.profile.at_nodes(*cells), axis=1).reshape(-1, *cells[0].shape[1:])
        return values

    def inside(self, padded: Padded, starts: Sequence[int], shape: Sequence[int]) -> Values:
        """ρ at the Gauss points of a block of cells."""
        if self.profile.points == 1:
            return self.block(padded.rho, starts, shape)
        halo = self.profile.halo
        wider = lambda u: self.block(u, [k - halo for k in starts], [n + 2 * halo for n in shape])
        return self.at_nodes(
            wider(padded.rho), None if padded.blocked is None else wider(padded.blocked), None
        )
