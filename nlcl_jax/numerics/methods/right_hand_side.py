"""The right-hand side of a finite-volume scheme: its fluxes and sources at one moment, and how fast they act."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import larger
from nlcl_jax.model.equations import PLACE, STATE
from nlcl_jax.numerics.mesh.ghost_cells import Location, Mask, Mesh, Padded, Point
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.methods.flux_scheme import FluxScheme
from nlcl_jax.numerics.operators import faces, sources
from nlcl_jax.numerics.operators.averages import AverageEntry, FieldAverages
from nlcl_jax.numerics.operators.bounds import Bounds
from nlcl_jax.numerics.operators.coupling import mutual
from nlcl_jax.numerics.operators.diffusion import VaryingDiffusion, diffusive_flux
from nlcl_jax.numerics.operators.faces import FaceStates
from nlcl_jax.numerics.operators.laws import Averages, Laws
from nlcl_jax.numerics.operators.reflection import Mirror
from nlcl_jax.numerics.operators.sources import Piece, Sources
from nlcl_jax.numerics.operators.transport import Arguments, Face, Feedback, Transport


class Rates(NamedTuple):
    fluxes: list[list[Values]]  # [species][axis]
    sources: list[Values | None]


class RightHandSide(Tree):
    """All that the right-hand side needs, and that stays fixed through a run."""

    scheme: FluxScheme
    laws: Laws
    mesh: Mesh
    fields: tuple[FieldAverages, ...]
    transports: tuple[tuple[tuple[Transport, ...], ...], ...]  # [species][axis][term]
    bounds: Sequence[Bounds] | None
    dt: Float[Array, ""]
    solid: Mask
    # On the faces across each axis, and then in the cells; None where no law reads x. They are held in memory so
    # that whatever a law makes of x alone is computed once.
    points: tuple[Point | None, ...]
    pieces: Sequence[Piece] | None  # of the cells, if a source jumps in x at places that do not move
    mirrors: tuple[tuple[Mirror | None, ...], ...] = ()  # [axis][local system]

    @property
    def entries(self) -> list[AverageEntry]:
        return [entry for field in self.fields for entry in field.plan.entries]

    def x(self, location: Location) -> Point:
        return self.points[-1 if location is None else location] or self.mesh.points(location)

    def convolved(self, mesh: Mesh, padded: Sequence[Padded], t: Array) -> list[Values]:
        """The value of each of `entries`, from densities that are padded for `mesh`."""
        laws = self.laws.covering([one.rho for one in padded])
        return [c for field in self.fields for c in field(laws, mesh, padded, t)]

    def by_entry(self, values: Sequence[Array], location: Location) -> dict[tuple[int, int], Array]:
        """Of the values for all `entries`, those of one location, by the average and its entry."""
        pairs = zip(self.entries, values, strict=True)
        return {(one.average, one.entry): value for one, value in pairs if one.location == location}

    def averages(self, convolved: Sequence[Values], location: Location) -> Averages:
        found, means = self.by_entry(convolved, location), enumerate(self.laws.equations.averages)
        return tuple(tuple(found.get((k, e), 0.0) for e in range(mean.entries)) for k, mean in means)


@dataclass
class Stage:
    """The right-hand side at one state and one time. Each part is computed when it is first asked for."""

    rhs: RightHandSide
    padded: Sequence[Padded]
    convolved: Sequence[Values]
    t: Array

    @property
    def _axes(self) -> range:
        return range(len(self.rhs.mesh.grids))

    @cached_property
    def _laws(self) -> Laws:
        laws, rho = self.rhs.laws, [one.rho for one in self.padded]
        c = {one.average: values for one, values in zip(self.rhs.entries, self.convolved, strict=True)}
        for k, mean in enumerate(laws.equations.averages):
            if k not in c and laws.average_guards[k]:
                c[k] = laws.covering(rho).sensed(mean.field, self.t, self._anywhere, tuple(rho))
        return laws.covering(rho, c)

    @property
    def _anywhere(self) -> Point:
        return tuple(along.ravel()[along.size // 2] for along in self.rhs.x(None))

    @cached_property
    def _states(self) -> list[list[FaceStates]]:
        """[axis][species]"""
        rhs = self.rhs
        bounds: Sequence[Bounds | None] = rhs.bounds or (None,) * len(self.padded)
        states = partial(faces.face_states, rhs.scheme.edges, rhs.scheme.halo, rhs.mesh)
        return [
            [states(one, axis, own) for one, own in zip(self.padded, bounds, strict=True)]
            for axis in self._axes
        ]

    def _arguments(self, axis: int) -> Arguments:
        return Arguments(self._laws, self.t, self.rhs.x(axis), self.rhs.averages(self.convolved, axis))

    def _feedback(self, axis: int, i: int, j: int) -> list[Feedback]:
        """How the density of species j acts on the flux of species i, through each average."""
        rhs, (laws, t, x, c) = self.rhs, self._arguments(axis)
        rho, found = tuple((one.left + one.right) / 2 for one in self._states[axis]), []
        for (k, e), peak in rhs.by_entry([p for field in rhs.fields for p in field.peaks], axis).items():
            mean = laws.equations.averages[k]
            readers = [one for one in rhs.transports[i][axis] if one.term.speed.degree((STATE, k, e))]
            if not (readers and laws.senses(mean.field, j)):
                continue
            change = lambda mean=mean, peak=peak: peak * laws.sensed(mean.field, t, x, rho)
            pulls = [
                laws.flux(one.term.flux, i, t, x, rho[i])
                * laws.speed_slope(one.term.speed, t, x, one.averages(laws, t, x, c, rho[i]), (k, e), change)
                for one in readers
            ]
            speed = reduce(jnp.add, pulls) * laws.sensitivity(mean.field, j, t, x, rho)
            found.append(Feedback(peak * (2 if mean.gradient else 1), speed))  # a slope has two flanks
        return found

    def _face(self, axis: int, i: int) -> Face:
        rhs, one, equations = self.rhs, self._states[axis][i], self._laws.equations
        grid, terms = rhs.mesh.grids[axis], rhs.transports[i][axis]
        given = terms, self._arguments(axis), one.row, partial(self._feedback, axis, i, i), one.stencil, grid
        face = Face(one.left, one.right, rhs.dt / grid.h, *given)
        # A scheme with a fallback has weights that keep its stencils on the smooth side of a jump.
        limited = rhs.scheme.halo and not rhs.scheme.fallback
        if limited and not all(term.affine for term in terms) and faces.is_driven(equations, i, axis):
            return faces.without_expansion_shocks(face, rhs.mesh.last(axis), rhs.mesh.rings[axis])
        return face

    @cached_property
    def faces(self) -> list[list[Face]]:
        """[species][axis]"""
        return [[self._face(axis, i) for axis in self._axes] for i in range(len(self.padded))]

    def diffusion(self, i: int, axis: int) -> VaryingDiffusion:
        """Of a species whose D is a function."""
        return VaryingDiffusion(self._laws, self.rhs.mesh, i, self.padded[i], self.t, self.rhs.x(axis), axis)

    def _flux(self, i: int, axis: int) -> Values:
        rhs, own = self.rhs, self._laws.equations.species[i]
        flux = rhs.mesh.mean(rhs.scheme.flux(self.faces[i][axis]), axis)
        if own.diffusion is not None:
            flux += diffusive_flux(
                rhs.mesh, own, self.padded[i], self.t, axis, rhs.scheme.halo + 1, rhs.solid is not None
            )
        if own.diffusivity is not None:
            scalar = rhs.scheme.riemann and not any(i in one for one in self._laws.equations.local_systems)
            face = self.faces[i][axis] if scalar else None
            flux += self.diffusion(i, axis).flux(rhs.scheme.halo + 1, rhs.solid is not None, face)
        return faces.with_ends(
            flux, rhs.mesh, own.sides[axis], axis, self._states[axis][i].closed, rhs.solid, self.t
        )

    @cached_property
    def fluxes(self) -> list[list[Values]]:
        """[species][axis]"""
        return [[self._flux(i, axis) for axis in self._axes] for i in range(len(self.padded))]

    def signal(self, axis: int) -> Values:
        """The fastest signal of any species, on each face across an axis."""
        rhs, species, signals = self.rhs, range(len(self.padded)), []

        def strength(i: int, j: int) -> Values | None:
            pulls = [] if i == j else self._feedback(axis, i, j)
            return reduce(jnp.add, (weight * jnp.abs(speed) for weight, speed in pulls)) if pulls else None

        strengths = [[strength(i, j) for j in species] for i in species]
        for i, own in enumerate(self._laws.equations.species):
            face, closed = self.faces[i][axis], self._states[axis][i].closed
            signal = rhs.scheme.signal(face) + mutual(strengths, i)
            if rhs.scheme.limit > 0.5 and any(
                fn.degree(PLACE) for a in own.terms[axis] for fn in (a.flux, a.speed)
            ):
                signal += faces.divergent_flow(face, rhs.mesh.last(axis))
            signal = signal if signal.ndim == len(self._axes) else reduce(larger, signal)
            signals.append(signal if closed is None else jnp.where(closed, 0.0, signal))
        return reduce(larger, signals)

    @cached_property
    def sources(self) -> Sources:
        rhs, mesh, equations = self.rhs, self.rhs.mesh, self._laws.equations
        x, c = rhs.x(None), rhs.averages(self.convolved, None)
        rho = tuple(mesh.inside(one, [0] * len(x), mesh.cells) for one in self.padded)
        gains = rhs.by_entry([gain for field in rhs.fields for gain in field.gains], None)
        pieces = sources.pieces(equations, self.t, x, mesh) if sources.pieces_move(equations) else rhs.pieces
        return Sources(self._laws, mesh, self.t, x, rho, c, gains, pieces, rhs.solid, rhs.scheme.riemann)
