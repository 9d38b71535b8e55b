"""The diffusive flux −D(t, x, ρ) ∂ρ/∂x, with a prescribed density taken on the boundary itself.

Where D depends on ρ, the flux is the difference of Kirchhoff's transform, −(1/h) ∫ D(t, x, s) ds from the density
before a face to that after it. That flux is monotone, so it keeps densities positive and picks the entropy solution
where D vanishes. The integral is cut where D jumps or has a kink. It is then continuous in both densities and in the
place of the jump, and so its derivatives are true.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from itertools import combinations, pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.piecewise import cut_points, pieces
from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.backend.views import larger, part, smaller
from nlcl_jax.model.boundaries import Prescribed
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.equations import PLACE, STATE, BalanceLaw, Equations
from nlcl_jax.model.functions import pointwise
from nlcl_jax.model.quadrature import gauss_rule
from nlcl_jax.numerics.mesh.ghost_cells import Mesh, Padded, Point
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators.laws import Laws, read_by
from nlcl_jax.numerics.operators.transport import Face

# The cell beside a prescribed end is half a cell from its value, which makes it so much stiffer than the others.
AT_PRESCRIBED_END = 1.5
_GAUSS_POINTS = 3  # on a piece of D, unless fewer are exact
_STRAY = 1e-3  # the share of its size by which a density may stray to where D is negative, as past a jam


def rate_per_diffusivity(one: BalanceLaw, grids: tuple[Grid, ...], at_ends: bool) -> list[float]:
    """2/h² on each axis. `at_ends` counts the prescribed ends too."""
    stiffer = [at_ends and any(isinstance(side, Prescribed) for side in pair) for pair in one.sides]
    return [2 * AT_PRESCRIBED_END**k / g.h**2 for k, g in zip(stiffer, grids, strict=True)]


def diffusion_rate(
    equations: Equations, grids: tuple[Grid, ...], at_ends: bool, largest: Sequence[Scalar | None]
) -> Scalar | None:
    """The greatest Σ 2D/h² of a species, from the `largest` D of each that has one; None if none has."""
    species = zip(equations.species, largest, strict=True)
    rates = [D * sum(rate_per_diffusivity(one, grids, at_ends)) for one, D in species if D is not None]
    return reduce(jnp.maximum if is_traced(rates) else max, rates) if rates else None


@cache
def _extrapolation(degree: int, count: int) -> list[list[float]]:
    """[k][m]: the share in ghost cell k of the value on the boundary (m = 0) and of inner cell m − 1.

    They continue the polynomial that has that value and the averages of the first `degree` cells.
    """
    powers = np.arange(1, degree + 2)
    mean = lambda cell: ((cell + 1.0) ** powers - float(cell) ** powers) / powers
    known = np.array([powers == 1, *map(mean, range(degree))], float)
    return (np.array([mean(-1 - k) for k in range(count)]) @ np.linalg.inv(known)).tolist()


def _on_boundary(mesh: Mesh, side: Prescribed, t: Array, axis: int, end: int) -> Values:
    """The prescribed density on one side, in each row of a padded array."""
    if not callable(side.value):
        return jnp.asarray(side.value, t.dtype)
    starts, shape = (
        [-m.left for m in mesh.margins],
        [n + m.taps for n, m in zip(mesh.cells, mesh.margins, strict=True)],
    )
    starts[axis], shape[axis] = 0, 1
    x, grid = list(mesh.points(None, starts, shape)), mesh.grids[axis]
    # Just outside, since a function may be written for the outside alone, as in `jnp.where(x < 0, a, b)`.
    rounding = 4 * float(jnp.finfo(t.dtype).eps) * max(abs(grid.position(0)), abs(grid.position(grid.cells)))
    x[axis] = jnp.full_like(x[axis], grid.position(end * grid.cells) + (2 * end - 1) * rounding)
    return mesh.mean(pointwise(side.value, t, tuple(x)), None)


def _continued(mesh: Mesh, one: BalanceLaw, padded: Padded, t: Array, axis: int, degree: int) -> Padded:
    """With ghost cells that continue a polynomial through each prescribed value of an axis."""
    rho, cells, margin = padded.rho, mesh.cells[axis], mesh.margins[axis]
    index = mesh.index(axis, -margin.left, rho.shape[axis])
    for end, side in enumerate(one.sides[axis]):
        if isinstance(side, Prescribed):
            inward = lambda k, end=end: cells - 1 - k if end else k
            inner = [part(padded.rho, margin.left + inward(k), 1, mesh.last(axis)) for k in range(degree)]
            value = _on_boundary(mesh, side, t, axis, end)
            for k, shares in enumerate(_extrapolation(degree, mesh.profile.halo // 2 * 2 + 1)):
                ghost = value + sum(share * (u - value) for share, u in zip(shares[1:], inner, strict=True))
                rho = jnp.where(index == inward(-1 - k), ghost, rho)
    return Padded(rho, padded.blocked)


def _degree(mesh: Mesh, axis: int, obstacles: bool) -> int:
    """For `_continued`. Ghost cells that held the prescribed value would put that value half a cell outside."""
    return 1 if obstacles or mesh.cells[axis] < 8 else max(mesh.profile.degree, 1)


def diffusive_flux(
    mesh: Mesh, one: BalanceLaw, padded: Padded, t: Array, axis: int, width: int, obstacles: bool
) -> Values:
    """For a constant D: on the faces across one axis, from `width` cells on each side."""
    assert one.diffusion is not None
    around = mesh.around(_continued(mesh, one, padded, t, axis, _degree(mesh, axis, obstacles)), axis, width)[
        0
    ]
    return -jnp.asarray(one.diffusion / mesh.grids[axis].h, padded.rho.dtype) * mesh.profile.change(around)


def _in_series(a: Values, b: Values) -> Values:
    """The harmonic mean of two positive values, and otherwise the lesser."""
    both = (a > 0) & (b > 0)
    return jnp.where(both, 2 * a * (b / jnp.where(both, a + b, 1.0)), smaller(a, b))


def _held(u: Values, lo: Values, hi: Values) -> Values:
    """As `jnp.clip`, whose derivative would be halved at a tie."""
    return smaller(larger(u, lo), hi)


class _Piece(NamedTuple):
    """The densities on each face between two cuts of D."""

    lo: Values
    hi: Values
    values: list[Values]  # of D at the Gauss points
    mean: Values


@dataclass
class VaryingDiffusion:
    """The diffusion of one species whose D is a function, on the faces across one axis."""

    laws: Laws
    mesh: Mesh
    species: int
    padded: Padded
    t: Array
    x: Point  # the Gauss points of the faces
    axis: int

    @property
    def _law(self) -> BalanceLaw:
        return self.laws.equations.species[self.species]

    @property
    def _fn(self) -> TracedFunction:
        assert self._law.diffusivity is not None
        return self._law.diffusivity

    @cached_property
    def _places(self) -> list[Point]:
        """The middle of each face. If D may jump across it, the middles of the two half cells beside it instead."""
        mesh, axis, grid = self.mesh, self.axis, self.mesh.grids[self.axis]
        x = tuple(mesh.mean(along, axis) for along in self.x)
        if not self._fn.may_jump((PLACE, axis)):
            return [x]
        before, after = x[axis] - grid.h / 4, x[axis] + grid.h / 4
        lo, hi = grid.position(0), grid.position(grid.cells)
        sides = (
            jnp.where(before < lo, before + (hi - lo) if mesh.rings[axis] else after, before),
            jnp.where(after > hi, before, after),
        )
        return [(*x[:axis], side, *x[axis + 1 :]) for side in sides]

    def _at(self, rho: Values) -> Values:
        """D on the faces."""
        each = (self.laws.flux(self._fn, self.species, self.t, x, rho) for x in self._places)
        return reduce(_in_series, each)

    def _unless_solid(self, values: Values) -> Values:
        """Zero inside an obstacle, where the density is only what kernels see, and D need not be defined."""
        if self.padded.blocked is None or self.laws.equations.obstacles is None:
            return values
        before, after = self.mesh.around(Padded(self.padded.blocked, None), self.axis, 1)[0]
        return jnp.where(before & after, jnp.zeros_like(values), values)

    @cached_property
    def _states(self) -> list[Values]:
        """The density before and after each face. Beyond a prescribed end it is that on the boundary."""
        padded = _continued(self.mesh, self._law, self.padded, self.t, self.axis, 0)
        return [self._unless_solid(u) for u in self.mesh.around(padded, self.axis, 1)[0]]

    @cached_property
    def _knots(self) -> list[Values]:
        """In order, the lesser density of each face, the cuts of D as far as they lie between, and the greater."""
        left, right = self._states
        lo, hi = smaller(left, right), jnp.where(right < left, left, right)
        placed = any(sides.degree(self._fn.slots(PLACE)) for sides in pieces(self._fn, STATE).cuts)
        cuts = [
            jnp.broadcast_to(cut, lo.shape)
            for x in (self._places if placed else [(0.0,) * lo.ndim])
            for cut in pointwise(partial(cut_points, self._fn), *read_by(self._fn, self.t, x))
        ]
        for j, k in combinations(range(len(cuts)), 2):
            cuts[j], cuts[k] = smaller(cuts[j], cuts[k]), jnp.where(cuts[k] < cuts[j], cuts[j], cuts[k])
        return [lo, *(_held(cut, lo, hi) for cut in cuts), hi]

    @cached_property
    def _pieces(self) -> list[_Piece]:
        degree = pieces(self._fn, STATE).within.degree(self._fn.slots(STATE))
        count = _GAUSS_POINTS if degree and len(self._places) > 1 else min(degree // 2 + 1, _GAUSS_POINTS)
        nodes, weights = (rule.tolist() for rule in gauss_rule(count))
        found = []
        for lo, hi in pairwise(self._knots):
            values = [self._at(lo + node * (hi - lo)) for node in nodes]
            found.append(_Piece(lo, hi, values, reduce(jnp.add, map(jnp.multiply, weights, values))))
        return found

    def _beside_a_shock(self, integral: Values, face: Face) -> Values:
        """The integral, less the viscosity that the Riemann flux adds among densities that do not diffuse.

        Let the densities rise from a to b across a face, with D positive only on [a′, b′] among them. The true profile
        is then a shock beside a layer. It passes the lesser of G(a, b) and G(a′, b′) − ∫D/h, with G the Riemann flux.
        That is monotone too, and keeps the shock sharp where G(a, b) − ∫D/h would put a cell inside it.
        """
        (lo, *_, hi), falls = self._knots, self._states[1] < self._states[0]
        first = reduce(lambda u, one: jnp.where(one.mean > 0, one.lo, u), self._pieces[::-1], lo)
        last = reduce(lambda u, one: jnp.where(one.mean > 0, one.hi, u), self._pieces, hi)

        def riemann(*states: Values) -> Values:
            left, right = (jnp.broadcast_to(u, face.left.shape) for u in states)
            return self.mesh.mean(replace(face, left=left, right=right).riemann, self.axis)

        gap = riemann(jnp.where(falls, last, first), jnp.where(falls, first, last)) - riemann(*self._states)
        rest = integral - self.mesh.grids[self.axis].h * jnp.where(falls, -gap, gap)
        return jnp.where((first > lo) | (last < hi), larger(jnp.zeros_like(rest), rest), integral)

    def _high_order(self, width: int, obstacles: bool) -> Values:
        """h·D·∂ρ/∂x from the polynomial through six cells."""
        mesh, axis = self.mesh, self.axis
        padded = _continued(mesh, self._law, self.padded, self.t, axis, _degree(mesh, axis, obstacles))
        plane = len(mesh.grids) > 1
        u, closed = mesh.around(padded, axis, width, mesh.profile.halo * plane)
        a, b, c, d, e, f = u[width - 3 : width + 3]
        rho, change = (37 * (c + d) - 8 * (b + e) + (a + f)) / 60, mesh.profile.change(u)
        if plane:
            rho, change = (mesh.at_nodes(values, closed, axis) for values in (rho, change))
        # Beside a front the polynomial leaves the densities for which D is defined.
        lo, hi = (jnp.broadcast_to(self._knots[k], rho.shape) for k in (0, -1))
        rho = _held(rho, jnp.where(lo < 0, 2 * lo, lo / 2), jnp.where(hi < 0, hi / 2, 2 * hi))
        values = self.laws.flux(self._fn, self.species, self.t, self.x, rho)
        return mesh.mean(jnp.where(jnp.isfinite(values), values, 0.0) * change, axis)

    def flux(self, width: int, obstacles: bool, face: Face | None) -> Values:
        """From `width` cells on each side of the faces. `face` is given if its flux is a scalar Riemann flux."""
        mesh, axis, (left, right) = self.mesh, self.axis, self._states
        integral = reduce(jnp.add, ((one.hi - one.lo) * one.mean for one in self._pieces))
        if face is not None and len(self._pieces) > 1:
            integral = self._beside_a_shock(integral, face)
        rise = jnp.where(right < left, -integral, integral)
        for end, side in enumerate(self._law.sides[axis]):
            if isinstance(side, Prescribed):  # its value lies half a cell away
                on_end = mesh.index(axis, 0, mesh.cells[axis] + 1) == end * mesh.cells[axis]
                rise = jnp.where(on_end, 2 * rise, rise)
        if mesh.profile.degree > 1 and not self._fn.may_jump(STATE, PLACE):
            # For smooth data the correction is small. At a front, the limit keeps the sign and the zeros of the flux.
            most = jnp.abs(rise) / 2
            rise += _held(self._high_order(width, obstacles) - rise, -most, most)
        return rise * (-1 / mesh.grids[axis].h)

    def largest(self) -> Values:
        """The largest D that each face meets."""
        values = [*map(self._at, self._states), *(value for one in self._pieces for value in one.values)]
        return self._unless_solid(reduce(larger, values, jnp.zeros_like(values[0])))

    def negative(self) -> Bool[Array, "..."]:
        """On each face, whether D is negative on more than the rim of the densities that it meets."""
        stray, middle = _STRAY * self.laws.size(self.species, self.padded.rho), sum(self._states) / 2
        between = ((one.hi - one.lo > 10 * stray) & (reduce(smaller, one.values) < 0) for one in self._pieces)
        nearby = (self._at(middle + shift) < 0 for shift in (-stray, stray))
        return self._unless_solid(reduce(jnp.logical_or, between, reduce(jnp.logical_and, nearby)))
