"""The sources at one moment: their mean over each cell, and what an explicit step makes of them."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nlcl_jax.backend.bisection import bisect
from nlcl_jax.backend.formulas.functions import Argument, TracedFunction
from nlcl_jax.backend.formulas.singular import denominators, switches
from nlcl_jax.model.equations import AVERAGES, PLACE, STATE, TIME, Equations
from nlcl_jax.model.functions import pointwise, with_fields
from nlcl_jax.numerics.mesh.ghost_cells import Mask, Mesh, Point
from nlcl_jax.numerics.mesh.reconstruction import Densities, Values
from nlcl_jax.numerics.operators.coupling import Gains, SourceJacobian
from nlcl_jax.numerics.operators.guard import rounding_share
from nlcl_jax.numerics.operators.laws import Averages, Laws, with_entry

_HALVINGS = 10  # of half a cell, before the place of a jump is interpolated


class Piece(NamedTuple):
    """A part of each cell in which no source jumps."""

    share: Values | float  # of the cell
    middle: Point


def _at_centre(u: Values, axes: int) -> Values:
    """Of values at the Gauss points of the cells, those at the middle one."""
    return u[len(u) // 2] if jnp.ndim(u) > axes else u


def _formulas(equations: Equations) -> list[TracedFunction]:
    return list({id(one.source): one.source for one in equations.species if one.source}.values())


def _cuts(equations: Equations, t: Array, x: Point, axis: int, h: float) -> list[Values] | None:
    """The first and the last jump of a source in each cell, along an axis, in cells from the centre `x`.

    Both are 1/2 in a cell with no jump. It is None if no source jumps.
    """
    formulas = [fn for fn in _formulas(equations) if fn.may_jump((PLACE, axis))]
    zero = jnp.zeros_like(t)
    unread = (zero,) * len(equations.species), tuple((zero,) * mean.entries for mean in equations.averages)
    timed = any(fn.degree(TIME) for fn in formulas)

    def signs(offset: Values) -> list[Values]:
        at = (*x[:axis], x[axis][None, None] + h * offset, *x[axis + 1 :])
        each = lambda *args: [
            s for fn in formulas for s in switches(fn, (PLACE, axis), (STATE, AVERAGES), *args)
        ]
        return pointwise(each, t, at, *unread)

    halves = jnp.array([-0.5, 0.0], t.dtype).reshape(1, 2, *[1] * len(x))
    if not (formulas and (first := signs(halves))):
        return None
    own = lambda offset: jnp.stack(
        [s[k] for k, s in enumerate(signs(offset))]
    )  # each switch in its own bracket
    before = jnp.concatenate(first)
    halves, halvings = jnp.broadcast_to(halves, before.shape), 0 if timed else _HALVINGS
    lo = bisect(lambda offset: (own(offset) > 0) == (before > 0), halves, jnp.asarray(0.5, t.dtype), halvings)
    left, right = own(lo), own(lo + (width := 0.5 / 2**halvings))
    crosses = ((left > 0) != (right > 0)) & jnp.isfinite(left - right)
    at = lo + width * jnp.where(crosses, left, 0.0) / jnp.where(crosses, left - right, 1.0)
    earliest = jnp.where(crosses, at, 0.5).min(axis=(0, 1))
    return [earliest, jnp.maximum(jnp.where(crosses, at, -0.5).max(axis=(0, 1)), earliest)]


def pieces(equations: Equations, t: Array, x: Point, mesh: Mesh) -> list[Piece] | None:
    """The cells with the Gauss points `x`, each cut where a source jumps in it; None if no source jumps in x."""
    x = tuple(_at_centre(u, len(x)) for u in x)
    along: list[list[tuple[Any, Values]]] = []
    for axis, grid in enumerate(mesh.grids):
        cuts = _cuts(equations, t, x, axis, grid.h)
        if cuts is None:
            along.append([(1.0, x[axis])])
            continue
        edges: list[Any] = [-0.5, *cuts, 0.5]
        spans = [(hi - lo, (lo + hi) / 2) for lo, hi in itertools.pairwise(edges)]
        along.append([(share, x[axis] + grid.h * jnp.where(share > 0, at, 0.0)) for share, at in spans])
    found = [
        Piece(reduce(operator.mul, (share for share, _ in parts)), tuple(at for _, at in parts))
        for parts in itertools.product(*along)
    ]
    return found if len(found) > 1 else None


def pieces_move(equations: Equations) -> bool:
    return any(fn.may_jump(PLACE) and fn.degree(TIME) for fn in _formulas(equations))


def saturating(equations: Equations, local: bool) -> list[int]:
    """The species whose source is no polynomial in their own density, so its slope says little of what lies ahead."""
    through = [(AVERAGES, k) for k, mean in enumerate(equations.averages) if local and mean.dirac]
    return [
        i
        for i, one in enumerate(equations.species)
        if one.source and one.source.polynomial_degree((STATE, i), *through) > 16
    ]


def may_have_poles(equations: Equations, local: bool) -> bool:
    """Whether a source may divide by something that its own species, or an average, can take through zero."""
    return bool(saturating(equations, local)) or not all(fn.tame(AVERAGES) for fn in _formulas(equations))


@dataclass
class Sources:
    """The sources of all species.

    Attributes:
        x, rho, c: at the Gauss points of the cells. `c` lacks the averages by `Dirac()` if `local`.
        pieces: of the cells, if a source jumps in x.
        local: whether an average by `Dirac()` is the value at the point itself.
    """

    laws: Laws
    mesh: Mesh
    t: Array
    x: Point
    rho: Densities
    c: Averages
    gains: Gains
    pieces: Sequence[Piece] | None
    solid: Mask
    local: bool

    def _middle(self, u: Values) -> Values:
        return _at_centre(u, len(self.x))

    def _fluid(self, values: Values) -> Values:
        return values if self.solid is None else jnp.where(self.solid, 0.0, values)

    def _averages(self, laws: Laws, x: Point, rho: Densities, c: Averages) -> Averages:
        for k, mean in enumerate(laws.equations.averages):
            if mean.dirac and self.local:
                c = with_entry(c, k, 0, laws.sensed(mean.field, self.t, x, rho))
        return c

    def _means(self, laws: Laws, rho: Densities) -> list[Values | None]:
        def mean(i: int) -> Values:
            at = lambda x, rho, c: laws.source(i, self.t, x, rho, self._averages(laws, x, rho, c))
            smooth = lambda: self.mesh.mean(at(self.x, rho, self.c), None)
            if self.pieces is None:
                return smooth()
            state = jax.tree.map(self._middle, (rho, self.c))
            cut = reduce(jnp.add, (piece.share * at(piece.middle, *state) for piece in self.pieces))
            return (
                cut if self.mesh.profile.points == 1 else jnp.where(self.pieces[0].share < 1, cut, smooth())
            )

        species = enumerate(laws.equations.species)
        return [None if one.source is None else self._fluid(mean(i)) for i, one in species]

    @cached_property
    def means(self) -> list[Values | None]:
        """The mean of each species' source over each cell."""
        return self._means(self.laws, self.rho)

    @cached_property
    def _in_vacuum(self) -> dict[int, list[Values | None]]:
        """For each saturating species, the means that all sources would have without it."""
        none = lambda guards: (None,) * len(guards)
        laws, found = self.laws, {}
        bare = with_fields(
            laws, density_guards=none(laws.density_guards), average_guards=none(laws.average_guards)
        )
        for i in saturating(laws.equations, self.local):
            rho = (*self.rho[:i], jnp.zeros_like(self.rho[i]), *self.rho[i + 1 :])
            # A guard moves zero a little, and a root makes much of that. The derivatives need the guard.
            mended = lambda guarded, exact: (
                guarded + jax.lax.stop_gradient(jnp.where(jnp.isfinite(exact), exact - guarded, 0.0))
            )
            found[i] = jax.tree.map(mended, self._means(laws, rho), self._means(bare, rho))
        return found

    def _exhausts(self, i: int, rate: Values, held: Values, dt: Array) -> Bool[Array, "..."]:
        """Where a sink that stops in vacuum would take all that a cell holds."""
        base, rounding = self._in_vacuum[i][i], rounding_share(held.dtype) * self.laws.size(i, held)
        assert base is not None
        return (base >= 0) & (rate <= base) & (held >= -rounding) & (held + dt * rate <= 0)

    def limited(self, held: Densities, dt: Array) -> list[Values | None]:
        """The `means`, but a sink that stops in vacuum takes in the time `dt` no more than is `held`.

        The sink ρ/(ρ + K) has hardly any slope until ρ is near K, so a stable step can take it past zero. In such
        a cell every source is drawn toward its value without that species. So what one species loses another
        still gains, and a source that does not read that species is unchanged.
        """
        rates = self.means
        for i, base in self._in_vacuum.items():
            own, stop = rates[i], base[i]
            assert own is not None and stop is not None
            taken = dt * (stop - own)
            binds = self._exhausts(i, own, held[i], dt) & (taken > float(jnp.finfo(dt.dtype).tiny) ** 0.5)
            share = jnp.maximum(held[i] + dt * stop, 0) / jnp.where(binds, taken, 1.0)
            cut = lambda rate, stop, binds=binds, share=share: jnp.where(
                binds, stop + share * (rate - stop), rate
            )
            rates = jax.tree.map(cut, rates, base)
        return rates

    def _states(self) -> list[tuple[Point, Densities, Averages]]:
        """Where the sources are read, as one point for each piece of a cell."""
        x, rho, c = jax.tree.map(self._middle, (self.x, self.rho, self.c))
        places = [x] if self.pieces is None else [piece.middle for piece in self.pieces]
        return [(at, rho, self._averages(self.laws, at, rho, c)) for at in places]

    @cached_property
    def _jacobians(self) -> list[SourceJacobian]:
        local = {
            (k, 0): 1.0 for k, mean in enumerate(self.laws.equations.averages) if mean.dirac and self.local
        }
        return [
            SourceJacobian(self.laws, self.t, *state, {**self.gains, **local}) for state in self._states()
        ]

    def _weighed(self, values: list[Values]) -> Values:
        if self.pieces is None:
            return self._fluid(values[0])
        return self._fluid(reduce(jnp.add, (p.share * v for p, v in zip(self.pieces, values, strict=True))))

    def stiffness(self, dt: Array) -> Values:
        """How fast the sources can change a disturbance in each cell.

        A species that a step leaves in vacuum has no disturbance, however steep its sink is there.
        """
        rho = jax.tree.map(self._middle, self.rho)
        empty = {i: self._exhausts(i, self.means[i], rho[i], dt) for i in self._in_vacuum}  # type: ignore[arg-type]
        counted = lambda j, pull: jnp.where(empty[j], 0.0, pull) if j in empty else pull
        return self._weighed([jacobian.stiffness(counted) for jacobian in self._jacobians])

    def false_growth(self, dt: Array, stages: int) -> Values:
        """As that of `SourceJacobian`, in each cell."""
        return self._weighed([jacobian.false_growth(dt, stages) for jacobian in self._jacobians])

    def _drained(self, x: Point, c: Averages, before: Densities, after: Densities) -> Averages:
        """`c`, where a density is taken below zero, as if the same befell all the cells that its kernels cover."""
        laws = self.laws
        emptied = reduce(jnp.logical_or, ((a > 0) & (b < 0) for a, b in zip(before, after, strict=True)))
        for (k, e), gain in self.gains.items():
            if not (mean := laws.equations.averages[k]).gradient:
                old, new = (laws.sensed(mean.field, self.t, x, rho) for rho in (before, after))
                c = with_entry(c, k, e, jnp.where(emptied, c[k][e] + gain * (new - old), c[k][e]))
        return c

    def passes_a_pole(self, dt: Array) -> Bool[Array, "..."] | None:
        """Where the sources alone would take a density, in one step, across a zero of one of their denominators."""
        laws, (x, rho, c) = self.laws, jax.tree.map(self._middle, (self.x, self.rho, self.c))
        states: Sequence[Argument] = STATE, AVERAGES

        def divisors(rho: Densities, c: Averages) -> list[Values]:
            rho = tuple(guard(u) if guard else u for guard, u in zip(laws.density_guards, rho, strict=True))
            for k, e in self.gains:
                c = with_entry(c, k, e, guard(c[k][e])) if (guard := laws.average_guards[k]) else c
            at = self.t, x, rho, self._averages(laws, x, rho, c)
            return [
                d
                for fn in _formulas(laws.equations)
                for d in pointwise(partial(denominators, fn, states), *at)
            ]

        if not (may_have_poles(laws.equations, self.local) and (before := divisors(rho, c))):
            return None
        rates = self.limited(rho, dt)
        stepped = tuple(u if s is None else u + 0.999 * dt * s for u, s in zip(rho, rates, strict=True))
        after = divisors(stepped, self._drained(x, c, rho, stepped))
        return reduce(
            jnp.logical_or, (jnp.sign(a) * jnp.sign(b) < 0 for a, b in zip(before, after, strict=True))
        )
