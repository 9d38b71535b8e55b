"""The right-hand side of a finite-volume scheme at one moment: its fluxes and sources, and how fast they act."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import join, larger, materialise, neighbours, part
from nlcl_jax.model.boundaries import Inflow
from nlcl_jax.model.equations import PLACE, STATE
from nlcl_jax.model.functions import with_slope
from nlcl_jax.numerics.mesh.ghost_cells import Location, Mask, Mesh, Padded, Point
from nlcl_jax.numerics.mesh.reconstruction import Densities, Values
from nlcl_jax.numerics.methods import first_release
from nlcl_jax.numerics.operators.averages import AverageEntry, FieldAverages
from nlcl_jax.numerics.operators.bounds import Bounds, held
from nlcl_jax.numerics.operators.laws import Averages, Laws, finite, mutual, with_entry
from nlcl_jax.numerics.operators.transport import Face, Row, Transport

if TYPE_CHECKING:
    from nlcl_jax.numerics.schemes.finite_volume import FiniteVolume


class Rates(NamedTuple):
    fluxes: list[list[Values]]  # [species][axis]
    sources: list[Values | None]


class _Sides(NamedTuple):
    """One species on the faces across one axis."""

    cells: list[Values]  # the averages before and after
    left: Values
    right: Values
    closed: Mask
    row: Row | None


def _divergent_flow(face: Face, axis: int) -> Values:
    """Where the flow turns round within a cell, the cell drains through both faces: the lesser of those speeds."""
    before, after = neighbours(finite(with_slope(face.flux, jnp.zeros_like(face.left))[1]), 2, axis)
    lesser = jnp.maximum(jnp.minimum(-before, after), 0)
    none = jnp.zeros_like(part(lesser, 0, 1, axis))
    return jnp.add(*neighbours(join(none, lesser, none, axis=axis), 2, axis))


class RightHandSide(Tree):
    """The parts of a run that a stage works with. Arrays come padded for `mesh`."""

    scheme: "FiniteVolume"
    laws: Laws
    mesh: Mesh
    fields: tuple[FieldAverages, ...]
    transports: tuple[tuple[tuple[Transport, ...], ...], ...]  # [species][axis][term]
    bounds: Sequence[Bounds] | None
    dt: Float[Array, ""]

    @property
    def entries(self) -> list[AverageEntry]:
        return [entry for field in self.fields for entry in field.plan.entries]

    def convolved(self, mesh: Mesh, padded: Sequence[Padded], t: Array) -> list[Values]:
        """The value of each of `entries`."""
        return [c for field in self.fields for c in field(self.laws, mesh, padded, t)]

    def _by_entry(self, values: Sequence[Array], location: Location) -> dict[tuple[int, int], Array]:
        return {r[:2]: value for r, value in zip(self.entries, values, strict=True) if r.location == location}

    def averages(self, convolved: Sequence[Values], location: Location) -> Averages:
        found = self._by_entry(convolved, location)
        means = enumerate(self.laws.equations.averages)
        return tuple(tuple(found.get((k, e), 0.0) for e in range(mean.entries)) for k, mean in means)

    def _sides(self, species: int, padded: Padded, axis: int) -> _Sides:
        mesh, width = self.mesh, self.scheme.halo + 1
        across = len(mesh.grids) > 1 and mesh.profile.points > 1  # the faces have Gauss points of their own
        cells, closed = mesh.around(padded, axis, width, mesh.profile.halo * across)
        edges = first_release.edges(self.scheme, cells, mesh.grids[axis])
        if across:
            edges = [mesh.at_nodes(materialise(edge), closed, axis) for edge in edges]
            cells, closed = mesh.around(padded, axis, width)
        beside = cells[width - 1 : width + 1]
        if self.bounds is not None:
            means = (jnp.broadcast_to(u, edges[0].shape) for u in beside)
            edges = [held(edge, mean, self.bounds[species]) for edge, mean in zip(edges, means, strict=True)]
        left, right = map(materialise, edges) if self.scheme.halo else edges
        row = Row(mesh.row(padded.rho, axis), mesh.last(axis), *beside) if closed is None else None
        return _Sides(cells, left, right, closed, row)

    def _feedback(
        self, axis: int, t: Array, x: Point, c: Averages, rho: Densities
    ) -> list[list[list[tuple[Array, Values]]]]:
        """[i][j]: for each average, its peak weight, and fᵢ·(∂vᵢ/∂c)·(∂J/∂ρⱼ)."""
        laws, peaks = self.laws, self._by_entry([p for field in self.fields for p in field.peaks], axis)
        found: list[list[list[tuple[Array, Values]]]] = [[[] for _ in rho] for _ in rho]
        for (k, e), peak in peaks.items():
            mean = laws.equations.averages[k]
            change = lambda mean=mean, peak=peak: peak * laws.sensed(mean.field, t, x, rho)
            for i, transports in enumerate(self.transports):
                pulls = [
                    laws.flux(one.term.flux, i, t, x, rho[i])
                    * laws.speed_slope(
                        one.term.speed, t, x, one.averages(laws, t, x, c, rho[i]), (k, e), change
                    )
                    for one in transports[axis]
                    if one.term.speed.degree((STATE, k, e))
                ]
                for j in (j for j in range(len(rho)) if pulls and laws.senses(mean.field, j)):
                    pull = reduce(jnp.add, pulls) * laws.sensitivity(mean.field, j, t, x, rho)
                    found[i][j].append((peak * (2 if mean.gradient else 1), pull))  # a slope has two flanks
        return found

    def _closed(self, flux: Values, species: int, axis: int, closed: Mask, solid: Mask, t: Array) -> Values:
        """Nothing crosses a closed face, but what an `Inflow` feeds to a cell that is not solid."""
        if closed is None:
            return flux
        flux, cells = jnp.where(closed, 0.0, flux), self.mesh.cells[axis]
        for end, side in enumerate(self.laws.equations.species[species].sides[axis]):
            if isinstance(side, Inflow):
                rate = side.rate(t, (t,) * flux.ndim) if callable(side.rate) else side.rate
                fed = self.mesh.index(axis, 0, cells + 1) == end * cells
                fed = jnp.broadcast_to(fed, flux.shape)
                if solid is not None:
                    fed &= ~jnp.take(solid, jnp.array([end * (cells - 1)]), axis)
                flux = jnp.where(fed, jnp.asarray(rate, flux.dtype) * (1 - 2 * end), flux)
        return flux

    def fluxes(
        self, axis: int, padded: Sequence[Padded], convolved: Sequence[Values], solid: Mask, t: Array
    ) -> tuple[list[Values], Values]:
        """Each species' flux across the faces of one axis, and the fastest signal on each face."""
        mesh, h = self.mesh, self.mesh.grids[axis].h
        x, c = mesh.points(axis), self.averages(convolved, axis)
        sides = [self._sides(i, one, axis) for i, one in enumerate(padded)]
        feedback = self._feedback(axis, t, x, c, tuple((one.left + one.right) / 2 for one in sides))
        strength = lambda pulls: sum(weight * jnp.abs(pull) for weight, pull in pulls) if pulls else None
        strengths = [[strength(pulls) for pulls in row] for row in feedback] if len(sides) > 1 else []
        fluxes, signals = [], []
        for i, (one, own) in enumerate(zip(sides, self.laws.equations.species, strict=True)):
            at = self.laws, t, x, c
            face = Face(
                one.left, one.right, self.dt / h, feedback[i][i], self.transports[i][axis], at, one.row
            )
            flux, signal = first_release.flux(self.scheme, face, one.cells, mesh.grids[axis], at)
            flux, signal = mesh.mean(flux, axis), signal + mutual(strengths, i) if strengths else signal
            if self.scheme.limit > 0.5 and any(
                fn.degree(PLACE) for a in own.terms[axis] for fn in (a.flux, a.speed)
            ):
                signal += _divergent_flow(face, mesh.last(axis))
            if own.diffusion is not None:
                flux -= jnp.asarray(own.diffusion / h, flux.dtype) * mesh.profile.change(one.cells)
            signal = signal if signal.ndim == flux.ndim else reduce(larger, signal)
            fluxes.append(self._closed(flux, i, axis, one.closed, solid, t))
            signals.append(signal if one.closed is None else jnp.where(one.closed, 0.0, signal))
        return fluxes, reduce(larger, signals)

    def sources(
        self, padded: Sequence[Padded], convolved: Sequence[Values], solid: Mask, t: Array
    ) -> tuple[list[Values | None], Callable[[], Values]]:
        """The mean of each species' source over each cell, and a way to learn how fast the sources act there."""
        mesh, laws = self.mesh, self.laws
        x, c = mesh.points(None), self.averages(convolved, None)
        rho = tuple(mesh.inside(one, [0] * len(x), mesh.cells) for one in padded)
        gains = self._by_entry([gain for field in self.fields for gain in field.gains], None)
        for k, mean in enumerate(laws.equations.averages):
            if mean.dirac and self.scheme.riemann:
                c, gains[k, 0] = with_entry(c, k, 0, laws.sensed(mean.field, t, x, rho)), jnp.ones_like(t)
        fluid = lambda values: values if solid is None else jnp.where(solid, 0.0, values)
        sources = [
            None if one.source is None else fluid(mesh.mean(laws.source(i, t, x, rho, c), None))
            for i, one in enumerate(laws.equations.species)
        ]
        middle = lambda u: u[len(u) // 2] if jnp.ndim(u) > len(x) else u
        centres, densities, averages = jax.tree.map(middle, (x, rho, c))
        return sources, lambda: fluid(laws.stiffness(t, centres, densities, averages, gains))
