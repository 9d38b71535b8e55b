"""One time step of a finite-volume scheme on its grid."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

from nlcl_jax.backend.views import (
    ends,
    keep,
    larger,
    materialise,
    neighbours,
    partial_maximum,
    partial_maximum_shape,
    smaller,
    store,
)
from nlcl_jax.model.boundaries import Inflow
from nlcl_jax.model.equations import Equations
from nlcl_jax.model.functions import pointwise
from nlcl_jax.numerics.mesh.ghost_cells import Location, Mask, Mesh, Padded
from nlcl_jax.numerics.mesh.reconstruction import Densities, Values
from nlcl_jax.numerics.methods.base import Method, StepResult
from nlcl_jax.numerics.methods.right_hand_side import Rates, RightHandSide
from nlcl_jax.numerics.operators.extrapolation import TimeExtrapolation
from nlcl_jax.numerics.operators.laws import with_entry
from nlcl_jax.numerics.operators.limiter import Correction
from nlcl_jax.numerics.operators.transport import Transport
from nlcl_jax.numerics.status import Code, first_fault


class CellState(NamedTuple):
    rho: Densities
    fault: Int[Array, ""] | None  # the first that a step met, if steps can meet one
    extrapolation: TimeExtrapolation | None


class FiniteVolumeMethod(Method):
    stage: RightHandSide
    first_order: RightHandSide | None  # of the scheme's `fallback`
    wide: Mesh  # for the convolutions; that of `stage` is narrower if they are extrapolated
    blocked: tuple[Mask, ...]
    allowed: list[Array] | None  # the error that each entry may have from an extrapolation

    @property
    def equations(self) -> Equations:
        return self.stage.laws.equations

    @property
    def watched(self) -> dict[str, tuple[int, ...]]:
        places: dict[str, Location] = {f"flux {axis}": axis for axis in range(len(self.grids))}
        places |= {"source": None} if self.equations.has_source else {}
        diffusion = any(one.diffusion is not None for one in self.equations.species)
        shapes = {name: partial_maximum_shape(self.wide.shape(location)) for name, location in places.items()}
        return shapes | ({"diffusion": ()} if diffusion else {})

    def _drains(self) -> list[tuple[int, int, int]]:
        """The species, the axis and the end of each `Inflow`."""
        return [
            (i, axis, end)
            for i, one in enumerate(self.equations.species)
            for axis, pair in enumerate(one.sides)
            for end, side in enumerate(pair)
            if isinstance(side, Inflow)
        ]

    def padded(self, mesh: Mesh, rho: Densities, t: Array) -> list[Padded]:
        if (obstacles := self.equations.obstacles) is not None and self.solid is not None:
            rho = tuple(jnp.where(self.solid, jnp.asarray(obstacles.beyond, u.dtype), u) for u in rho)
        species = zip(rho, self.equations.species, self.blocked, strict=True)
        return [Padded(mesh.pad(keep(u), one.sides, t), blocked) for u, one, blocked in species]

    def convolved(self, rho: Densities, t: Array) -> list[Values]:
        return self.stage.convolved(self.wide, self.padded(self.wide, rho, t), t)

    def _rates(
        self,
        stage: RightHandSide,
        rho: Densities,
        t: Array,
        convolved: list[Values] | None = None,
        sources: bool = True,
        first: bool = True,
    ) -> tuple[Rates, dict[str, Values]]:
        """The fluxes and the sources, and their parts of the CFL number. The `first` stage watches the sources."""
        padded, axes = self.padded(stage.mesh, rho, t), range(len(self.grids))
        convolved = stage.convolved(stage.mesh, padded, t) if convolved is None else convolved
        fluxes, signals = zip(
            *(stage.fluxes(axis, padded, convolved, self.solid, t) for axis in axes), strict=True
        )
        cfl = {f"flux {axis}": self.dt / self.grids[axis].h * signals[axis] for axis in axes}
        rates = Rates([list(own) for own in zip(*fluxes, strict=True)], [None] * len(rho))
        share = self.dt * (self.scheme.limit / self.scheme.room(len(axes)))
        if sources and self.equations.has_source:
            found, stiffness = stage.sources(padded, convolved, self.solid, t)
            rates = rates._replace(sources=found)
            cfl |= {"source": share * stiffness()} if first else {}
        if diffusions := [one.diffusion for one in self.equations.species if one.diffusion is not None]:
            most = reduce(jnp.maximum, diffusions) * sum(2 / grid.h**2 for grid in self.grids)
            cfl["diffusion"] = share * jnp.asarray(most, share.dtype)
        affine = all(one.affine for own in stage.transports for along in own for one in along)
        return jax.tree.map(
            partial(store, costly=len(self.stage.scheme.stages) > 1 or not affine), rates
        ), cfl

    def _updated(self, rho: Densities, rates: Rates, fraction: Array) -> Densities:
        def one(u: Values, fluxes: list[Values], source: Values | None) -> Values:
            for axis, (flux, grid) in enumerate(zip(fluxes, self.grids, strict=True)):
                entering, leaving = neighbours(flux, 2, self.wide.last(axis))
                u = u - fraction * (self.dt / grid.h * (leaving - entering))
            return u if source is None else u + fraction * (self.dt * source)

        return tuple(map(one, rho, *rates))

    def _limited(self, rho: Densities, rates: Rates, t: Array, fraction: Array) -> tuple[Densities, Rates]:
        """The update, with the fluxes and the sources drawn toward first order as far as the bounds ask."""
        assert self.first_order is not None and self.stage.bounds is not None
        low = self._rates(self.first_order, rho, t, first=False)[0]
        dt, gaps = fraction * self.dt, jax.tree.map(jnp.subtract, rates, low)
        corrections = [
            Correction(
                low=materialise(u),
                extra=[
                    materialise(dt / grid.h * gap)
                    for grid, gap in zip(self.grids, gaps.fluxes[i], strict=True)
                ],
                added=jax.tree.map(lambda gap: dt * gap, gaps.sources[i]),
                bounds=self.stage.bounds[i],
                size=jnp.abs(jax.lax.stop_gradient(self.stage.laws.densities[i])).max(),
                sides=self.equations.species[i].sides,
            )
            for i, u in enumerate(self._updated(rho, low, fraction))
        ]
        # All species take the same share of their sources, so that what one loses another still gains.
        common = reduce(smaller, (one.source_share for one in corrections))
        shares = Rates([one.face_shares for one in corrections], jax.tree.map(lambda _: common, gaps.sources))
        updated = (
            jnp.where(fraction > 0, one.applied(common), u) for one, u in zip(corrections, rho, strict=True)
        )
        return tuple(updated), jax.tree.map(lambda first, share, gap: first + share * gap, low, shares, gaps)

    def _emptied(self, before: Densities, after: Densities, rates: Rates) -> Int[Array, ""]:
        """A fault if an `Inflow` has drawn a cell below zero."""
        faults = []
        for i, axis, end in self._drains():
            at_end = lambda u, axis=axis, end=end: jax.lax.index_in_dim(u, -end, axis)
            rounding = 1e3 * float(jnp.finfo(self.dt.dtype).eps) * jnp.abs(at_end(before[i]))
            drawn = (1 - 2 * end) * at_end(rates.fluxes[i][axis]) < 0
            faults.append(
                ((drawn & (at_end(before[i]) >= 0) & (at_end(after[i]) < -rounding)).any(), Code.CELL_EMPTIED)
            )
        return first_fault(*faults)

    def advance(self, state: CellState, t: Array, fraction: Array) -> StepResult:
        scheme, dt, (rho, fault, extrapolation) = self.stage.scheme, fraction * self.dt, state
        convolved = None
        if extrapolation is not None and self.allowed is not None:
            extrapolation, convolved = extrapolation.now(lambda: self.convolved(state.rho, t), self.allowed)
            extrapolation = extrapolation._replace(age=extrapolation.age + jnp.floor(fraction))
        stages: list[Rates] = []
        cfls = []

        def combined(multiples: Sequence[float]) -> Rates:
            return jax.tree.map(lambda *each: reduce(jnp.add, map(jnp.multiply, multiples, each)), *stages)

        for multiples in scheme.stages:
            now = self._updated(rho, combined(multiples), fraction) if multiples else rho
            rates, cfl = self._rates(self.stage, now, t + sum(multiples) * dt, convolved, first=not multiples)
            stages.append(rates)
            cfls.append(cfl)
        rates = combined(scheme.stage_weights)
        rho, rates = (
            self._limited(rho, rates, t, fraction)
            if self.first_order
            else (self._updated(rho, rates, fraction), rates)
        )
        if fault is not None:
            fault = jnp.maximum(fault, self._emptied(state.rho, rho, rates))

        volume = math.prod(grid.h for grid in self.grids)
        lengths = [self.dt * volume / grid.h for grid in self.grids]
        sides = lambda own: [fraction * (lengths[k] * ends(flux, k)) for k, flux in enumerate(own)]
        crossed = jnp.stack([jnp.concatenate(sides(own)) for own in rates.fluxes])
        totals = [jnp.zeros_like(dt) if s is None else dt * volume * s.sum() for s in rates.sources]
        cfl = {
            name: partial_maximum(reduce(larger, [each[name] for each in cfls if name in each]))
            for name in cfls[0]
        }
        return StepResult(
            CellState(rho, fault, extrapolation),
            crossed,
            jnp.stack(totals) if self.equations.has_source else None,
            cfl,
        )

    def audit(self, state: CellState, t: Array) -> Int[ArrayLike, ""]:
        if state.extrapolation is None or self.allowed is None:
            return 0
        off = (state.extrapolation.age > 1) & (
            state.extrapolation.error(self.convolved(state.rho, t), self.allowed) > 1
        )
        return first_fault((state.extrapolation.missed | off, Code.TOLERANCE_MISSED))

    def densities(self, state: CellState) -> Densities:
        return state.rho

    def shown(self, state: CellState) -> PyTree[Values]:
        return self.equations.named(state.rho)

    def taken(self, shown: PyTree[Values]) -> CellState:
        return self.initial._replace(rho=tuple(jax.tree.leaves(shown)))

    def face_speeds(self, state: CellState, t: Array) -> list[list[list[Float[Array, "*faces"]]]]:
        stage, mesh, laws = self.stage, self.stage.mesh, self.stage.laws
        padded, convolved = self.padded(mesh, state.rho, t), self.convolved(state.rho, t)

        def speed(transport: Transport, axis: int) -> Values:
            x, c = mesh.points(axis), stage.averages(convolved, axis)
            like = jnp.zeros(jnp.broadcast_shapes(*(u.shape for u in x)), self.dt.dtype)
            for k in transport.local:
                beside = mesh.around(Padded(padded[0].rho, None), axis, 1)[0]
                field = self.equations.averages[k].field
                c = with_entry(c, k, 0, sum(laws.sensed(field, t, x, (u,)) for u in beside) / 2)
            return mesh.mean(pointwise(jnp.add, like, laws.speed(transport.term.speed, t, x, c)), axis)

        return [
            [[speed(one, axis) for one in along] for axis, along in enumerate(own)]
            for own in stage.transports
        ]

    def flow(self, state: CellState, t: Array) -> list[list[Values]]:
        fluxes = self._rates(self.stage, state.rho, t, self.convolved(state.rho, t), sources=False)[0].fluxes
        return [
            [jnp.add(*neighbours(flux, 2, self.wide.last(k))) / 2 for k, flux in enumerate(own)]
            for own in fluxes
        ]
