"""One time step of a finite-volume scheme on its grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

from nlcl_jax.backend.formulas.functions import TracedFunction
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
from nlcl_jax.model.equations import PLACE, STATE, TIME, Equations
from nlcl_jax.model.functions import pointwise, with_fields
from nlcl_jax.numerics.mesh.ghost_cells import Mask, Mesh, Padded
from nlcl_jax.numerics.mesh.reconstruction import Densities, Values
from nlcl_jax.numerics.methods.base import Method, Stability, StepResult
from nlcl_jax.numerics.methods.local_stage import LocalStage, stage_of
from nlcl_jax.numerics.methods.right_hand_side import Rates, RightHandSide, Stage
from nlcl_jax.numerics.operators.averages import FieldAverages
from nlcl_jax.numerics.operators.coupling import can_swing
from nlcl_jax.numerics.operators.diffusion import diffusion_rate, rate_per_diffusivity
from nlcl_jax.numerics.operators.extrapolation import TimeExtrapolation
from nlcl_jax.numerics.operators.faces import overfilled
from nlcl_jax.numerics.operators.history import History, Node, Recall
from nlcl_jax.numerics.operators.laws import extent, steady_sides, with_entry
from nlcl_jax.numerics.operators.limiter import Correction
from nlcl_jax.numerics.operators.sources import may_have_poles
from nlcl_jax.numerics.operators.transport import Transport
from nlcl_jax.numerics.operators.varying_averages import kernel_fault
from nlcl_jax.numerics.status import Code, first_fault

_LONG = 2**17  # cells


class CellState(NamedTuple):
    rho: Densities
    extrapolation: TimeExtrapolation | None
    lost: Densities | None  # to rounding so far, where steps are too small for the precision
    history: History | None = None


class FiniteVolumeMethod(Method):
    rhs: RightHandSide
    first_order: RightHandSide | None  # of the scheme's `fallback`
    wide: Mesh  # for the convolutions; that of `rhs` is narrower if they are extrapolated
    blocked: tuple[Mask, ...]
    allowed: list[Array] | None  # the error that each entry of an average may have from an extrapolation
    shown_fields: tuple[FieldAverages, ...]  # all averages in the cells, if the run returns them
    shown_mesh: Mesh | None
    recall: Recall | None = None  # for the entries of `rhs`, and then those of `shown_fields`

    @property
    def equations(self) -> Equations:
        return self.rhs.laws.equations

    @property
    def _axes(self) -> range:
        return range(len(self.grids))

    def _transports(self) -> Iterator[Transport]:
        return (one for own in self.rhs.transports for along in own for one in along)

    def _inflows(self) -> list[tuple[int, int, int]]:
        """The species, the axis and the end of each `Inflow`."""
        return [
            (i, axis, end)
            for i, one in enumerate(self.equations.species)
            for axis, pair in enumerate(one.sides)
            for end, side in enumerate(pair)
            if isinstance(side, Inflow)
        ]

    @property
    def _diffusivities(self) -> dict[int, TracedFunction]:
        """Each D that is a function, by its species."""
        return {i: one.diffusivity for i, one in enumerate(self.equations.species) if one.diffusivity}

    @property
    def gradual(self) -> bool:
        # A fast stretch of road, or a steep source, meets a passing platoon for only a few steps.
        equations, formulas = self.equations, [fn for _, fn in self.equations.functions()]
        curved = not all(one.affine for one in self._transports())
        curved |= any(one.source and one.source.degree(STATE) > 1 for one in equations.species)
        curved |= any(fn.degree(STATE) for fn in self._diffusivities.values())
        return (
            steady_sides(equations)
            and not equations.kernels_move
            and not any(fn.degree(TIME) or (curved and fn.degree(PLACE)) for fn in formulas)
            and not may_have_poles(equations, self.rhs.scheme.riemann)
        )

    @property
    def watched(self) -> Stability:
        shape = lambda location: partial_maximum_shape(self.wide.shape(location))
        cfl = {f"flux {axis}": shape(axis) for axis in self._axes}
        cfl |= {"source": shape(None)} if self.equations.has_source else {}
        if self._diffusivities:
            cfl |= {f"diffusion {axis}": shape(axis) for axis in self._axes}
        elif any(one.diffuses for one in self.equations.species):
            cfl["diffusion"] = ()
        like = partial(jax.ShapeDtypeStruct, dtype=self.dt.dtype)
        fallible = self._inflows() or self._diffusivities or self.equations.kernels_move
        return Stability(
            {name: like(own) for name, own in cfl.items()},
            like(self.wide.cells) if can_swing(self.equations) else None,
            jax.ShapeDtypeStruct((), jnp.int32) if fallible or self.equations.local_systems else None,
        )

    def padded(self, mesh: Mesh, rho: Densities, t: Array) -> list[Padded]:
        if (obstacles := self.equations.obstacles) is not None and self.solid is not None:
            rho = tuple(jnp.where(self.solid, jnp.asarray(obstacles.beyond, u.dtype), u) for u in rho)
        species = zip(rho, self.equations.species, self.blocked, strict=True)
        return [Padded(mesh.pad(keep(u), one.sides, t), blocked) for u, one, blocked in species]

    def convolved(self, rho: Densities, t: Array) -> list[Values]:
        return self.rhs.convolved(self.wide, self.padded(self.wide, rho, t), t)

    def _seen(self, state: CellState, now: list[Values], first: int = 0) -> list[Values]:
        """What the laws read of the entries from number `first` on, if the state gives them the values `now`."""
        if self.recall is None or state.history is None:
            return now
        return self.recall.between_steps(state.history, now, first)

    def _shown_now(self, rho: Densities, t: Array) -> list[Values]:
        if (mesh := self.shown_mesh) is None:
            return []
        return with_fields(self.rhs, fields=self.shown_fields).convolved(mesh, self.padded(mesh, rho, t), t)

    def _stage(
        self, rhs: RightHandSide, rho: Densities, t: Array, convolved: list[Values] | None = None
    ) -> Stage:
        rhs = with_fields(rhs, fields=tuple(field.at(t) for field in rhs.fields))
        padded = self.padded(rhs.mesh, rho, t)
        return stage_of(
            rhs, padded, rhs.convolved(rhs.mesh, padded, t) if convolved is None else convolved, t
        )

    def _rates(self, stage: Stage, rho: Densities, fraction: Array) -> Rates:
        costly = len(self.rhs.scheme.stages) > 1 or not all(one.affine for one in self._transports())
        costly |= bool(self._diffusivities)
        stored = partial(jax.tree.map, partial(store, costly=costly))
        rates = Rates(stored(stage.fluxes), [None] * len(rho))
        if not self.equations.has_source:
            return rates
        added = stage.sources.limited(self._updated(rho, rates, fraction), fraction * self.dt)
        return rates._replace(
            sources=stored(stage.with_forces(added) if isinstance(stage, LocalStage) else added)
        )

    def _changes(self, rates: Rates, fraction: Array) -> list[list[Values]]:
        """For each species, what its flux along each axis and its source add in a step."""

        def one(fluxes: list[Values], source: Values | None) -> Iterator[Values]:
            for axis, (flux, grid) in enumerate(zip(fluxes, self.grids, strict=True)):
                entering, leaving = neighbours(flux, 2, self.wide.last(axis))
                yield fraction * (self.dt / grid.h * (entering - leaving))
            if source is not None:
                yield fraction * (self.dt * source)

        return [list(one(*own)) for own in zip(*rates, strict=True)]

    def _updated(self, rho: Densities, rates: Rates, fraction: Array) -> Densities:
        return tuple(
            reduce(jnp.add, own, u) for u, own in zip(rho, self._changes(rates, fraction), strict=True)
        )

    def _limited(
        self, rho: Densities, rates: Rates, t: Array, fraction: Array, node: Node | None
    ) -> tuple[Densities, Rates]:
        """The update, with the fluxes and the sources drawn toward first order as far as the bounds ask."""
        assert self.first_order is not None and self.rhs.bounds is not None
        stage = self._stage(self.first_order, rho, t)
        if node is not None:  # the two schemes share one past
            past = lambda n: self.rhs.mesh.mean(node.seen[n], self.rhs.entries[n].location)
            seen = [past(n) if node.recall.reads_past(n) else c for n, c in enumerate(stage.convolved)]
            stage = replace(stage, convolved=seen)
        low = self._rates(stage, rho, fraction)
        dt, gaps = fraction * self.dt, jax.tree.map(jnp.subtract, rates, low)
        corrections = [
            Correction(
                low=(u := materialise(updated)),
                extra=[
                    materialise(dt / grid.h * gap)
                    for grid, gap in zip(self.grids, gaps.fluxes[i], strict=True)
                ],
                added=jax.tree.map(lambda gap: dt * gap, gaps.sources[i]),
                bounds=self.rhs.bounds[i],
                size=self.rhs.laws.size(i, u),
                sides=self.equations.species[i].sides,
            )
            for i, updated in enumerate(self._updated(rho, low, fraction))
        ]
        # All species take the same share of their sources, so that what one loses another still gains.
        common = reduce(smaller, (one.source_share for one in corrections))
        shares = Rates([one.face_shares for one in corrections], jax.tree.map(lambda _: common, gaps.sources))
        updated = (
            jnp.where(fraction > 0, one.applied(common), u) for one, u in zip(corrections, rho, strict=True)
        )
        return tuple(updated), jax.tree.map(lambda first, share, gap: first + share * gap, low, shares, gaps)

    def _compensated(self, state: CellState, rho: Densities, rates: Rates, fraction: Array) -> CellState:
        """The new state, by Kahan's summation: what rounding has dropped is added once it is large enough."""
        assert state.lost is not None
        kept, lost = [], []
        for old, new, owed, changes in zip(
            state.rho, rho, state.lost, self._changes(rates, fraction), strict=True
        ):
            new = materialise(new)
            owed = jax.lax.stop_gradient(owed + (reduce(jnp.add, changes) - (new - old)))
            kept.append(materialise(jnp.where(fraction > 0, new + owed, new)))
            lost.append(jax.lax.stop_gradient(owed - (kept[-1] - new)))
        return state._replace(rho=tuple(kept), lost=tuple(lost))

    def _inflow_fault(self, stage: Stage, before: Densities, after: Densities) -> Int[Array, ""]:
        """Whether an `Inflow` has drawn a cell below zero, or feeds one that can take no more."""
        faults = []
        for i, axis, end in self._inflows():
            at_end = lambda u, axis=axis, end=end: jax.lax.index_in_dim(u, -end, axis)
            flux, old, new = stage.fluxes[i][axis], at_end(before[i]), at_end(after[i])
            size = jnp.abs(self.rhs.laws.densities[i]).max() + jnp.abs(new - old)
            rounding = 1e3 * float(jnp.finfo(self.dt.dtype).eps) * size
            emptied = ((1 - 2 * end) * at_end(flux) < 0) & (old >= -rounding) & (new < -rounding)
            faults.append((emptied.any(), Code.CELL_EMPTIED))
            if self.equations.species[i].diffusion is None:  # which carries on whatever comes
                full = overfilled(stage.faces[i][axis], flux, self.wide, axis, end)
                if i in self._diffusivities:
                    full &= ~at_end(stage.diffusion(i, axis).largest() > 0).any()
                if isinstance(stage, LocalStage):
                    full &= stage.no_wave_enters(i, axis, end)
                faults.append((full, Code.INFLOW_OVER_CAPACITY))
        return first_fault(*faults)

    def _flux_cfl(self, stages: Sequence[Stage]) -> dict[str, Values]:
        fastest = lambda axis: reduce(larger, [stage.signal(axis) for stage in stages])
        return {f"flux {axis}": self.dt / self.grids[axis].h * fastest(axis) for axis in self._axes}

    @property
    def _share(self) -> Float[Array, ""]:
        """What a rate of the sources or the diffusion is multiplied by, to count in the CFL number."""
        return self.dt * (self.rhs.scheme.limit / self.rhs.scheme.room(len(self.grids)))

    def _diffusion_cfl(self, stages: Sequence[Stage], share: Array) -> dict[str, Values]:
        # At a prescribed end only the differences of high order need a shorter step to be stable.
        species, at_ends = self.equations.species, self.rhs.scheme.profile.degree > 1
        if not self._diffusivities:
            rate = diffusion_rate(self.equations, self.grids, at_ends, [one.diffusion for one in species])
            return {} if rate is None else {"diffusion": share * jnp.asarray(rate, share.dtype)}

        def rates(axis: int) -> Iterator[Values]:
            for i, one in enumerate(species):
                factor = rate_per_diffusivity(one, self.grids, at_ends)[axis]
                if one.diffusion is not None:
                    yield jnp.full(self.wide.shape(axis), factor * one.diffusion, share.dtype)
                elif one.diffusivity is not None:
                    yield from (factor * stage.diffusion(i, axis).largest() for stage in stages)

        return {f"diffusion {axis}": share * reduce(larger, rates(axis)) for axis in self._axes}

    def _stability(self, stages: Sequence[Stage], before: Densities, after: Densities) -> Stability:
        scheme, first, growth = self.rhs.scheme, stages[0], None
        if self.gradual:  # it is seldom asked for, so it shares with the step only what lies in memory anyway
            # On a long grid even the averages are found again, since keeping them costs a copy in every step.
            again = self.grids[0].cells >= _LONG and self.recall is None and self.allowed is None
            convolved = (
                first.rhs.convolved(first.rhs.mesh, first.padded, first.t) if again else first.convolved
            )
            stages = [first := stage_of(first.rhs, first.padded, convolved, first.t)]
        cfl, share = self._flux_cfl(stages), self._share
        if self.equations.has_source:
            cfl["source"] = share * first.sources.stiffness(self.dt)
            if (pole := first.sources.passes_a_pole(self.dt)) is not None:
                cfl["source"] = jnp.where(pole, 2 * scheme.limit, cfl["source"])
            growth = (
                first.sources.false_growth(self.dt, len(scheme.stages)) if can_swing(self.equations) else None
            )
        cfl |= self._diffusion_cfl(stages, share)
        fault = self._inflow_fault(first, before, after) if self._inflows() else None
        if self._diffusivities:
            signs = (first.diffusion(i, k).negative().any() for i in self._diffusivities for k in self._axes)
            negative = reduce(jnp.logical_or, signs), Code.NEGATIVE_DIFFUSION
            fault = first_fault(negative, (True, 0 if fault is None else fault))
        if self.equations.kernels_move:
            fault = kernel_fault([field for stage in stages for field in stage.rhs.fields], fault)
        if isinstance(first, LocalStage):
            fault = first_fault(
                (first.not_hyperbolic(), Code.NOT_HYPERBOLIC), (True, 0 if fault is None else fault)
            )
        return Stability({name: partial_maximum(part) for name, part in cfl.items()}, growth, fault)

    def advance(self, state: CellState, t: Array, fraction: Array) -> StepResult:
        scheme, dt, rho, convolved = self.rhs.scheme, fraction * self.dt, state.rho, None
        if state.extrapolation is not None and self.allowed is not None:
            known, convolved = state.extrapolation.now(lambda: self.convolved(rho, t), self.allowed)
            state = state._replace(extrapolation=known._replace(age=known.age + jnp.floor(fraction)))
        stages: list[Stage] = []
        slopes: list[Rates] = []
        node: Node | None = None

        def combined(multiples: Sequence[float]) -> Rates:
            return jax.tree.map(lambda *each: reduce(jnp.add, map(jnp.multiply, multiples, each)), *slopes)

        for multiples in scheme.stages:
            now = self._updated(rho, combined(multiples), fraction) if multiples else rho
            stage = self._stage(self.rhs, now, t + sum(multiples) * dt, convolved)
            if node is not None:
                seen = node.recall.seen(node.ahead(sum(multiples) * fraction), stage.convolved)
                stage = replace(stage, convolved=seen)
            elif self.recall is not None and state.history is not None:
                node = self.recall.node(state.history, [*stage.convolved, *self._shown_now(rho, t)])
                stage = replace(stage, convolved=node.seen[: len(stage.convolved)])
                state = state._replace(history=node.after(fraction))
            stages.append(stage)
            slopes.append(self._rates(stage, now, fraction))
        rates = combined(scheme.stage_weights)
        if self.first_order:
            after, rates = self._limited(rho, rates, t, fraction, node)
        else:
            after = self._updated(rho, rates, fraction)
        state = (
            state._replace(rho=after)
            if state.lost is None
            else self._compensated(state, after, rates, fraction)
        )

        volume = math.prod(grid.h for grid in self.grids)
        lengths = [self.dt * volume / grid.h for grid in self.grids]
        sides = lambda own: [fraction * (lengths[k] * ends(flux, k)) for k, flux in enumerate(own)]
        crossed = jnp.stack([jnp.concatenate(sides(own)) for own in rates.fluxes])
        added = [jnp.zeros_like(dt) if s is None else dt * volume * s.sum() for s in rates.sources]
        produced = jnp.stack(added) if self.equations.has_source else None
        return StepResult(state, crossed, produced, partial(self._stability, stages, rho, after))

    @property
    def jumps_ahead(self) -> bool:
        return self.equations.has_source or bool(
            self._inflows()
        )  # nothing else can more than double a density

    @property
    def drops_small_changes(self) -> bool:
        return self.initial.lost is None

    def final_cfl(self, state: CellState, t: Array) -> Float[Array, ""]:
        wide = with_fields(self.rhs, mesh=self.wide)
        blocked = tuple(self.wide.blocked(one.sides, self.solid) for one in self.equations.species)
        stage = with_fields(self, blocked=blocked)._stage(wide, state.rho, t)
        stage = replace(stage, convolved=self._seen(state, list(stage.convolved)))
        cfl = self._flux_cfl([stage]) | (
            self._diffusion_cfl([stage], self._share) if self._diffusivities else {}
        )
        return reduce(jnp.add, (larger(jnp.zeros_like(part), part).max() for part in cfl.values()))

    def review(self, state: CellState) -> Int[Array, ""] | None:
        faults = []
        for one in self._transports():
            if one.critical is not None and not one.polynomial:
                (least, top), (lo, hi) = extent(state.rho[one.species]), one.critical.complete
                faults.append((((least < lo) | (top > hi)).any(), Code.FLUX_TOO_WAVY))
        return first_fault(*faults) if faults else None

    def audit(self, state: CellState, t: Array) -> Int[ArrayLike, ""]:
        if state.extrapolation is None or self.allowed is None:
            return 0
        off = (state.extrapolation.age > 1) & (
            state.extrapolation.error(self.convolved(state.rho, t), self.allowed) > 1
        )
        return first_fault((state.extrapolation.missed | off, Code.TOLERANCE_MISSED))

    def densities(self, state: CellState) -> Densities:
        return state.rho

    def undoable(self, state: CellState) -> CellState:
        return state._replace(history=state.history and state.history.without_buffers())

    def shown(self, state: CellState) -> PyTree[Values]:
        rho = self.equations.named(state.rho)
        return rho if state.history is None else (rho, state.history)

    def taken(self, shown: PyTree[Values]) -> CellState:
        rho, history = (shown, None) if self.recall is None else shown
        return self.initial._replace(rho=tuple(jax.tree.leaves(rho)), history=history)

    def averages(self, state: CellState, t: Array) -> list[Values]:
        mesh, means = self.shown_mesh, self.equations.averages
        assert mesh is not None
        rhs, padded = with_fields(self.rhs, fields=self.shown_fields), self.padded(mesh, state.rho, t)
        c, found = (
            rhs.averages(self._seen(state, rhs.convolved(mesh, padded, t), len(self.rhs.entries)), None),
            [],
        )
        for mean, entries in zip(means, c, strict=True):
            if mean.dirac and rhs.scheme.riemann:
                rho = tuple(
                    mesh.inside(Padded(one.rho, None), [0] * len(mesh.cells), mesh.cells) for one in padded
                )
                entries = (rhs.laws.covering(rho).sensed(mean.field, t, mesh.points(None), rho),)
            shape = self.initial.rho[0].shape
            inside = [jnp.broadcast_to(mesh.mean(entry, None), shape) for entry in entries]
            found.append(inside[0] if len(inside) == 1 else jnp.stack(inside, -1))
        return found

    def face_speeds(self, state: CellState, t: Array) -> list[list[list[Float[Array, "*faces"]]]]:
        rhs, mesh, laws = self.rhs, self.rhs.mesh, self.rhs.laws
        padded, convolved = self.padded(mesh, state.rho, t), self._seen(state, self.convolved(state.rho, t))

        def speed(transport: Transport, axis: int) -> Values:
            x, c = mesh.points(axis), rhs.averages(convolved, axis)
            like = jnp.zeros(jnp.broadcast_shapes(*(u.shape for u in x)), self.dt.dtype)
            for k, mean in enumerate(self.equations.averages):
                if mean.dirac and rhs.scheme.riemann and transport.term.speed.degree((STATE, k)):
                    beside = zip(
                        *(mesh.around(Padded(one.rho, None), axis, 1)[0] for one in padded), strict=True
                    )
                    c = with_entry(c, k, 0, sum(laws.sensed(mean.field, t, x, rho) for rho in beside) / 2)
            return mesh.mean(pointwise(jnp.add, like, laws.speed(transport.term.speed, t, x, c)), axis)

        return [
            [[speed(one, axis) for one in along] for axis, along in enumerate(own)] for own in rhs.transports
        ]

    def flow(self, state: CellState, t: Array) -> list[list[Values]]:
        fluxes = self._stage(self.rhs, state.rho, t, self._seen(state, self.convolved(state.rho, t))).fluxes
        return [
            [jnp.add(*neighbours(flux, 2, self.wide.last(k))) / 2 for k, flux in enumerate(own)]
            for own in fluxes
        ]
