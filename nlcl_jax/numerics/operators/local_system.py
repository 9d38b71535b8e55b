"""Species whose speeds read each other through `Dirac()`: their joint flux, its wave speeds and its Riemann flux."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nlcl_jax.backend.views import materialise_both_ways
from nlcl_jax.model.equations import STATE, Term
from nlcl_jax.model.functions import with_slope
from nlcl_jax.numerics.mesh.ghost_cells import Point
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators import eigenvalues
from nlcl_jax.numerics.operators.laws import Averages, Laws, finite, with_entry
from nlcl_jax.numerics.operators.riemann import RiemannSolution

State = Sequence[Values]  # the density of each member of a system
_LEAST_SPEED = 0.25  # of the slowest wave in either direction, as a share of the fastest


class Speeds(NamedTuple):
    """The signed speeds between which all waves of a state lie."""

    least: Values
    greatest: Values


@dataclass
class LocalSystem:
    """The flux F(u) of one local system along one axis, with the other averages frozen at `c`.

    Attributes:
        members: its species, one of `Equations.local_systems`.
        local: the averages that are read at the point itself.
    """

    laws: Laws
    members: tuple[int, ...]
    local: Sequence[int]
    axis: int
    t: Array
    x: Point
    c: Averages

    def terms(self, species: int) -> Sequence[Term]:
        return self.laws.equations.species[species].terms[self.axis]

    def _reads(self, average: int) -> bool:
        return any(term.speed.degree((STATE, average)) for i in self.members for term in self.terms(i))

    def averages(self, u: State) -> Averages:
        """`c`, with what the state makes of the `local` averages that the members read."""
        laws, equations, own = self.laws, self.laws.equations, dict(zip(self.members, u, strict=True))
        rho = tuple(own.get(i, jnp.zeros((), u[0].dtype)) for i in range(len(equations.species)))
        c = self.c
        for k in self.local:
            if self._reads(k):
                c = with_entry(c, k, 0, laws.sensed(equations.averages[k].field, self.t, self.x, rho))
        return c

    def _summed(
        self, u: State, factor: Callable[[Term, Callable[[Values], Values], Values], Values]
    ) -> list[Values]:
        """For each member, the sum over its terms of a factor times the speed."""
        c, shape = self.averages(u), jnp.broadcast_shapes(*(one.shape for one in (*u, *self.x)))

        def product(term: Term, i: int, own: Values) -> Values:
            f = partial(self.laws.flux, term.flux, i, self.t, self.x)
            speed = self.laws.speed(term.speed, self.t, self.x, c)
            return jnp.broadcast_to(factor(term, f, own), shape) * jnp.broadcast_to(speed, shape)

        return [
            reduce(jnp.add, (product(term, i, own) for term in self.terms(i)))
            for i, own in zip(self.members, u, strict=True)
        ]

    def flux(self, u: State) -> list[Values]:
        return self._summed(u, lambda _, f, own: f(own))

    def jacobian(self, u: State) -> eigenvalues.Matrices:
        def column(unit: Array) -> list[Values]:
            tangent = [jnp.full_like(own, unit[j]) for j, own in enumerate(u)]
            return jax.jvp(self.flux, (list(u),), (tangent,))[1]

        return finite(jnp.stack(jax.vmap(column)(jnp.eye(len(u), dtype=u[0].dtype))))

    @cached_property
    def divisors(self) -> list[bool]:
        """For each member, whether a flux divides by it or takes its root, as by the depth in q/h."""
        equations = self.laws.equations
        terms = [term for i in self.members for along in equations.species[i].terms for term in along]

        def through(k: int, j: int) -> bool:
            field = equations.averages[k].field
            readers, fn = (
                [term.speed for term in terms if term.speed.degree((STATE, k))],
                equations.fields[field],
            )
            return bool(readers and self.laws.senses(field, j)) and not (
                (fn is None or fn.tame((STATE, j))) and all(speed.tame((STATE, k)) for speed in readers)
            )

        return [any(through(k, j) for k in self.local) for j in self.members]

    def _in_vacuum(self, u: State) -> Bool[Array, "..."] | None:
        share = float(jnp.finfo(u[0].dtype).eps) ** 0.5
        found = [
            jnp.abs(own) <= share * self.laws.size(i, own)
            for i, own, divisor in zip(self.members, u, self.divisors, strict=True)
            if divisor
        ]
        return reduce(jnp.logical_or, found) if found else None

    def speeds(self, u: State) -> Speeds:
        """Bounds on the eigenvalues of the Jacobian, and on the speed at which each species is carried.

        A fast class of traffic outruns every wave, and its density stays positive only if the flux allows for that.
        """
        # Near vacuum the derivative of a wave speed overflows, and there is no mass for it to act on.
        vacuum = self._in_vacuum(u)
        held = lambda v: v if vacuum is None else jnp.where(vacuum, jax.lax.stop_gradient(v), v)
        u = [held(own) for own in u]
        least, greatest = eigenvalues.bounds(materialise_both_ways(self.jacobian(u)))
        carried = self._summed(u, _per_density)
        return Speeds(held(reduce(jnp.minimum, carried, least)), held(reduce(jnp.maximum, carried, greatest)))

    def _room_speed(self, states: State) -> Values:
        """The speed of the room that a total of densities leaves, where one of the `states` is near a jam.

        The room is carried against the traffic at Σ fᵢ·∂vᵢ/∂ρᵢ. Like a class of traffic it can outrun every wave, and
        the total stays below the jam only if the flux allows for that. Away from a jam that would only smear.
        """
        carried, jacobian = self._summed(states, _per_density), self.jacobian(states)
        pace = reduce(jnp.maximum, map(jnp.abs, carried))
        slow, fast = reduce(jnp.minimum, pace), reduce(jnp.maximum, pace)
        moves = fast > float(jnp.finfo(fast.dtype).tiny) ** 0.45
        near = jnp.clip(2 - 6 * slow / jnp.where(moves, fast, 1.0), 0, 1)
        return near[None] * reduce(jnp.add, (jacobian[n, n] - own for n, own in enumerate(carried)))

    def riemann(self, left: State, right: State) -> list[RiemannSolution]:
        """The flux of Harten, Lax and van Leer (SIAM Review 25, 1983), which needs only the outermost wave speeds.

        They are taken from both states and from their mean, where a flux that is not convex can be steepest. Each is
        at least a quarter of the faster one. So a standing wave is damped too, and a transonic fan has no kink.
        """
        states = [jnp.stack([a, b, (a + b) / 2]) for a, b in zip(left, right, strict=True)]
        least, greatest = self.speeds(states)
        if self.totals and all(term.flux.degree(STATE) == 1 for i in self.members for term in self.terms(i)):
            room = self._room_speed(states)
            least, greatest = jnp.minimum(least, room), jnp.maximum(greatest, room)
        least, greatest = materialise_both_ways(least), materialise_both_ways(greatest)
        back, forth = -reduce(jnp.minimum, least), reduce(jnp.maximum, greatest)
        wave, finfo = jnp.maximum(back, forth), jnp.finfo(back.dtype)
        # Without this margin, what enters an empty cell could be a rounding error of either sign.
        margin = 64 * float(finfo.eps) * wave
        back, forth = (jnp.maximum(speed, _LEAST_SPEED * wave) + margin for speed in (back, forth))
        moves = wave > float(finfo.tiny) ** 0.45
        share = jnp.where(moves, forth / jnp.where(moves, back + forth, 1.0), 0.5)
        return [
            RiemannSolution(share * (f + back * a) + (1 - share) * (g - forth * b), wave)
            for a, b, f, g in zip(left, right, self.flux(left), self.flux(right), strict=True)
        ]

    @cached_property
    def totals(self) -> list[int]:
        """The fields that the members read, and that are a weighted sum of several of them."""
        equations = self.laws.equations
        read = {equations.averages[k].field for k in self.local if self._reads(k)}
        return [
            field
            for field in sorted(read)
            if sum(self.laws.senses(field, i) for i in self.members) > 1
            and ((fn := equations.fields[field]) is None or fn.degree(STATE) == 1)
        ]

    def _within_total(self, field: int, edges: State, rows: Sequence[Sequence[Values]]) -> list[Values]:
        """The edges, scaled together so that their total does not overshoot, as it would pass a jam."""
        vacuum = (jnp.zeros_like(edges[0]),) * len(self.laws.equations.species)
        weights = [self.laws.sensitivity(field, i, self.t, self.x, vacuum) for i in self.members]
        parts = lambda u: [weight * own for weight, own in zip(weights, u, strict=True)]
        total = reduce(jnp.add, parts(edges))
        allowed = _within_jumps(total, 1.0, *(reduce(jnp.add, parts(u)) for u in zip(*rows, strict=True)))
        # Parts that cancel make no total of densities.
        size = reduce(jnp.add, map(jnp.abs, parts(edges)))
        sound = jnp.abs(total) > 0.99 * size + float(jnp.finfo(size.dtype).tiny) ** 0.4
        scale = jnp.where(sound, allowed / jnp.where(sound, total, 1.0), 1.0)
        # An edge above twice its cell's average could drain more than the cell holds.
        most = [
            jnp.maximum(jnp.abs(edge), 2 * jnp.abs(row[1])) for edge, row in zip(edges, rows, strict=True)
        ]
        return [
            jnp.clip(scale * edge, -top, top) if self.laws.senses(field, i) else edge
            for i, edge, top in zip(self.members, edges, most, strict=True)
        ]

    def limited(self, edges: State, rows: Sequence[Sequence[Values]]) -> list[Values]:
        """The states at an edge of the middle one of three cells, with what the speeds read limited too.

        Each species has its own slope, so a total or a quotient such as q/h can overshoot, and at the edge of the
        water h can be zero where q is not. So totals and the quotients by a sole divisor are limited too, and all
        slopes fade together as a divisor comes to change by its own size from one cell to the next.

        Args:
            rows: for each member, the cell behind, the middle cell and the cell beyond the edge.
        """
        edges, shares = list(edges), []
        for field in self.totals:
            edges = self._within_total(field, edges, rows)
        for n in (n for n, divisor in enumerate(self.divisors) if divisor):
            behind, u, beyond = rows[n]
            size, change = jnp.abs(u), jnp.maximum(jnp.abs(behind - u), jnp.abs(beyond - u))
            wet = size - change > float(jnp.finfo(u.dtype).tiny) ** 0.4
            inverses = [1 / jnp.where(wet, cell, 1.0) for cell in rows[n]]
            shares.append(jnp.where(wet, jnp.minimum(2 - 2 * change * jnp.abs(inverses[1]), 1), 0.0))
            for m in range(len(edges) * (sum(self.divisors) == 1)):
                if m != n:
                    edges[m] = _within_jumps(edges[m], edges[n], *map(jnp.multiply, rows[m], inverses))
        if not shares:
            return edges
        share = reduce(jnp.minimum, shares)
        return [row[1] + share * (edge - row[1]) for edge, row in zip(edges, rows, strict=True)]


def _within_jumps(
    edge: Values, divisor: Values | float, behind: Values, own: Values, beyond: Values
) -> Values:
    """`edge`, with its quotient by `divisor` no farther from that of its cell than the lesser jump beside it."""
    back, ahead = own - behind, beyond - own
    farthest = own + jnp.maximum(jnp.minimum(back, ahead), 0) + jnp.minimum(jnp.maximum(back, ahead), 0)
    a, b = divisor * own, divisor * farthest
    return jnp.clip(edge, jnp.minimum(a, b), jnp.maximum(a, b))


def _per_density(term: Term, f: Callable[[Values], Values], u: Values) -> Values:
    """f(u)/u; or the slope of f, in vacuum and where f does not vanish with u."""
    value, slope = with_slope(f, u)
    if term.flux.degree(STATE) <= 1:
        return slope
    some = (f(jnp.zeros_like(u)) == 0) & (jnp.abs(u) > float(jnp.finfo(u.dtype).tiny) ** 0.45)
    return jnp.where(some, value / jnp.where(some, u, 1.0), finite(slope))
