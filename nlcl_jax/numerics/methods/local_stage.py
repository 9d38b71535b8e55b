"""The right-hand side where several species form a local system, and so share one Riemann problem on each face."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nlcl_jax.backend.views import larger, materialise_both_ways, neighbours
from nlcl_jax.model.functions import with_fields
from nlcl_jax.numerics.mesh.ghost_cells import Padded
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.methods.right_hand_side import RightHandSide, Stage
from nlcl_jax.numerics.operators.eigenvalues import any_complex
from nlcl_jax.numerics.operators.faces import FaceStates
from nlcl_jax.numerics.operators.local_system import LocalSystem
from nlcl_jax.numerics.operators.reflection import Mirror, mirror
from nlcl_jax.numerics.operators.transport import Arguments, Face


class Reflecting(NamedTuple):
    """The faces across one axis that reverse one species."""

    before: Bool[Array, "..."]  # those with the wall before them
    after: Bool[Array, "..."]
    at_end: Bool[Array, "..."]  # the closed ends of the domain, as against the faces of obstacles

    @property
    def faces(self) -> Bool[Array, "..."]:
        return self.before ^ self.after


def with_mirrors(rhs: RightHandSide, start: Array) -> RightHandSide:
    """`rhs`, which knows what its closed faces do to each local system."""
    laws, means = rhs.laws, rhs.laws.equations.averages
    plain, flat = [k for k, m in enumerate(means) if not m.gradient], tuple((0.0,) * m.entries for m in means)

    def across(axis: int) -> tuple[Mirror | None, ...]:
        x = tuple(along.ravel()[along.size // 2] for along in rhs.x(axis))
        systems = (
            LocalSystem(laws, own, plain, axis, start, x, flat) for own in laws.equations.local_systems
        )
        return tuple(map(mirror, systems))

    return with_fields(rhs, mirrors=tuple(map(across, range(len(rhs.mesh.grids)))))


class LocalStage(Stage):
    """A `Stage` in which the members of each local system take their fluxes and their wave speeds from it."""

    @cached_property
    def _systems(self) -> list[list[LocalSystem]]:
        """[axis][system]"""
        equations = self._laws.equations
        local = [k for k, mean in enumerate(equations.averages) if mean.dirac]
        given = [Stage._arguments(self, axis) for axis in self._axes]
        return [
            [LocalSystem(at.laws, own, local, axis, at.t, at.x, at.c) for own in equations.local_systems]
            for axis, at in enumerate(given)
        ]

    @cached_property
    def _reflecting(self) -> dict[tuple[int, int], Reflecting]:
        """By the axis and the species."""
        mesh, found = self.rhs.mesh, {}
        for axis in self._axes:
            index = jnp.broadcast_to(mesh.index(axis, 0, mesh.cells[axis] + 1), mesh.shape(axis))
            for system, known in zip(self._systems[axis], self.rhs.mirrors[axis], strict=True):
                for n, i in enumerate(system.members):
                    if known is None or (blocked := self.padded[i].blocked) is None:
                        continue
                    odd = jnp.asarray(False) if known.obstacles is None else known.obstacles[n]
                    at_end = jnp.zeros(index.shape, bool)
                    for end, own in enumerate(known.ends):
                        if own is not None and self._laws.equations.species[i].sides[axis][end].closed:
                            here = index == end * mesh.cells[axis]
                            odd, at_end = jnp.where(here, own[n], odd), at_end | here
                    before, after = mesh.around(Padded(blocked, None), axis, 1)[0]
                    found[axis, i] = Reflecting(before & odd, after & odd, at_end)
        return found

    @cached_property
    def _states(self) -> list[list[FaceStates]]:
        found = [list(own) for own in super()._states]
        for axis, states in enumerate(found):
            for system in self._systems[axis]:
                own = [states[i] for i in system.members]
                left, right = [one.left for one in own], [one.right for one in own]
                if (halo := self.rhs.scheme.halo) and (any(system.divisors) or system.totals):
                    left = system.limited(left, [one.stencil[halo - 1 : halo + 2] for one in own])
                    right = system.limited(right, [one.stencil[halo : halo + 3][::-1] for one in own])
                for i, a, b in zip(system.members, left, right, strict=True):
                    if wall := self._reflecting.get((axis, i)):
                        a, b = jnp.where(wall.before, -a, a), jnp.where(wall.after, -b, b)
                    states[i] = states[i]._replace(
                        left=materialise_both_ways(a), right=materialise_both_ways(b)
                    )
        return found

    def _arguments(self, axis: int) -> Arguments:
        """To all but the Riemann flux, an average by `Dirac()` is frozen at the mean of the two states."""
        found, states = super()._arguments(axis), self._states[axis]
        for system in self._systems[axis]:
            mean = [(states[i].left + states[i].right) / 2 for i in system.members]
            found = found._replace(c=replace(system, c=found.c).averages(mean))
        return found

    @cached_property
    def faces(self) -> list[list[Face]]:
        found = super().faces
        for axis, states in enumerate(self._states):
            for system in self._systems[axis]:
                own = [states[i] for i in system.members]
                solved = system.riemann([one.left for one in own], [one.right for one in own])
                for i, solution in zip(system.members, solved, strict=True):
                    found[i][axis] = replace(found[i][axis], _shared=solution)
        return found

    def _pressure(self, axis: int, i: int, at_end: bool) -> Values:
        """The flux of a momentum on the walls at the ends, or on those of the obstacles."""
        wall, flux = self._reflecting[axis, i], self.rhs.scheme.flux(self.faces[i][axis])
        return jnp.where(wall.faces & (wall.at_end == at_end), flux, 0.0)

    def _flux(self, i: int, axis: int) -> Values:
        flux = super()._flux(i, axis)
        return flux + self._pressure(axis, i, True) if (axis, i) in self._reflecting else flux

    def with_forces(self, sources: Sequence[Values | None]) -> list[Values | None]:
        """A solid cell takes no flux, so the pressure on its faces is a source in the open cells beside it."""
        found, mesh = list(sources), self.rhs.mesh
        if (solid := self.rhs.solid) is not None:
            for axis, i in self._reflecting:
                before, after = neighbours(self._pressure(axis, i, False), 2, mesh.last(axis))
                force = jnp.where(solid, 0.0, (before - after) / mesh.grids[axis].h)
                found[i] = force if (own := found[i]) is None else own + force
        return found

    def signal(self, axis: int) -> Values:
        walls = [(i, wall) for (across, i), wall in self._reflecting.items() if across == axis]
        reflected = (jnp.where(wall.faces, self.faces[i][axis].wave, 0.0) for i, wall in walls)
        return reduce(larger, reflected, super().signal(axis))

    def no_wave_enters(self, species: int, axis: int, end: int) -> Bool[Array, ""]:
        """Whether an end is jammed for the system of a species. Water at rest is not: its pressure makes room."""
        for system in self._systems[axis]:
            if species in system.members:
                cells = [
                    self._states[axis][i].stencil[self.rhs.scheme.halo + 1 - end] for i in system.members
                ]
                least, greatest = (jax.lax.index_in_dim(speed, -end, axis) for speed in system.speeds(cells))
                return ((-least if end else greatest) <= (greatest - least) / 4).any()
        return jnp.asarray(True)

    def not_hyperbolic(self) -> Bool[Array, ""]:
        """Whether some cell has complex wave speeds. Diffusion in every member makes that a sound problem."""
        found, middle = jnp.asarray(False), self.rhs.scheme.halo
        for systems, states in zip(self._systems, self._states, strict=True):
            for system in systems:
                own = [states[i] for i in system.members]
                matrices = system.jacobian([jnp.stack(one.stencil[middle : middle + 2]) for one in own])
                for one in own:
                    matrices = matrices if one.closed is None else jnp.where(one.closed, 0.0, matrices)
                species = [self._laws.equations.species[i] for i in system.members]
                if any(one.diffusion is None for one in species):
                    found |= any_complex(matrices)
        return found


def stage_of(rhs: RightHandSide, padded: Sequence[Padded], convolved: Sequence[Values], t: Array) -> Stage:
    return (LocalStage if rhs.laws.equations.local_systems else Stage)(rhs, padded, convolved, t)
