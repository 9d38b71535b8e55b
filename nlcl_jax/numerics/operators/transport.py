"""The physical flux on the faces, and its Riemann problems, each solved in the cheapest way that is exact."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import materialise, neighbours
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.equations import PLACE, STATE, TIME, Term
from nlcl_jax.model.functions import with_fields, with_slope
from nlcl_jax.numerics.mesh.ghost_cells import Anywhere, Point
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators.laws import Averages, Laws, with_entry
from nlcl_jax.numerics.operators.riemann import CriticalPoints, RiemannSolution, affine_flux, general_flux

_MOST_BENDS = 6  # a law written with no more than these is taken to turn at most `_MOST_EXTREMA` times
_MOST_FACES = (
    2**14
)  # that get critical points of their own; each takes as long as some fifty steps of the search
_MOST_EXTREMA = 4
_HIGHEST_DEGREE = 9


class Row(NamedTuple):
    """The cells along an axis. Where the states on the faces are their averages, a law is evaluated once in each."""

    rho: Values
    axis: int  # counted from the end
    before: Values  # the part of `rho` before each face
    after: Values


class Transport(Tree):
    """One product f·v of one species along one axis, as a function of that species' density.

    If it is φ(ρ) times a factor that does not hold ρ, then `shape` has the parts of f and v that make φ, and
    `factor` the rest. The critical points of φ are then found once, where otherwise each face would search for its own.
    """

    term: Term
    species: int = eqx.field(static=True)
    local: tuple[int, ...] = eqx.field(static=True)  # the averages by `Dirac()` that its speed reads
    affine: bool = eqx.field(static=True)
    shape: Term | None = None
    factor: Term | None = None
    # Whether φ varies in x, so that each face has critical points of its own.
    placed: bool = eqx.field(static=True, default=False)
    critical: CriticalPoints | None = None
    polynomial: bool = eqx.field(
        static=True, default=False
    )  # whether φ is one, so that `critical` holds them all

    @classmethod
    def of(cls, term: Term, species: int, laws: Laws, riemann: bool, faces: Point) -> "Transport":
        """Without `riemann`, no Riemann problem will be solved, and `Dirac()` is a kernel like any other."""
        means, dtype = laws.equations.averages, laws.densities.dtype
        if any(species in members for members in laws.equations.local_systems):
            return cls(term, species, (), False)  # its Riemann problems are those of the whole system
        local = tuple(k for k, m in enumerate(means) if riemann and m.dirac and term.speed.degree((STATE, k)))
        plain = cls(term, species, local, not local and term.flux.degree(STATE) <= 1)
        fields = [fn for k in local if (fn := laws.equations.fields[means[k].field])]
        read = [(STATE, k) for k in local]

        def split(*also: int) -> "Transport | None":
            """With φ a function of ρ, and `also` of x if that is given."""
            f, v = term.flux.factors(dtype, STATE, *also), term.speed.factors(dtype, *read, *also)
            if f is None or v is None or any(fn.degree(*{TIME, PLACE} - {*also}) for fn in fields):
                return None
            return cls(term, species, local, plain.affine, Term(f[0], v[0]), Term(f[1], v[1]), bool(also))

        few_faces = len(faces) == 1 and faces[0].size <= _MOST_FACES and not plain.affine
        found = riemann and (split() or (few_faces and split(PLACE)))
        if not found or found.shape is None:
            return plain
        f, v = found.shape.flux, found.shape.speed
        inner = max((fn.polynomial_degree(STATE) for fn in fields), default=1)
        degree = f.polynomial_degree(STATE) + v.polynomial_degree(*read) * inner
        bends = f.bends(STATE) + v.bends(*read) + sum(fn.bends(STATE) for fn in fields) + bool(local)
        if plain.affine or (degree > _HIGHEST_DEGREE and bends > _MOST_BENDS):
            return found
        most = max(degree - 1, 1) if degree <= _HIGHEST_DEGREE else _MOST_EXTREMA
        peaks = max(degree - 2, 0) if degree <= _HIGHEST_DEGREE else _MOST_EXTREMA
        critical = lambda x: CriticalPoints(partial(found.phi, laws, x), laws.densities[species], most, peaks)
        found = with_fields(found, polynomial=degree <= _HIGHEST_DEGREE)
        if not found.placed:
            return with_fields(found, critical=critical((0.0,) * len(faces)))
        # One face at a time: each takes as much memory as a whole small run.
        return with_fields(found, critical=jax.tree.map(jnp.transpose, jax.lax.map(critical, faces)))

    def averages(self, laws: Laws, t: Scalar, x: Anywhere, c: Averages, u: Values) -> Averages:
        """`c`, with what the density `u` makes of the averages by `Dirac()`."""
        rho = (u,) * len(laws.equations.species)  # they sense no other species
        for k in self.local:
            c = with_entry(c, k, 0, laws.sensed(laws.equations.averages[k].field, t, x, rho))
        return c

    def _product(self, term: Term, laws: Laws, t: Scalar, x: Anywhere, c: Averages, u: Values) -> Values:
        f = laws.flux(term.flux, self.species, t, x, u)
        return f * jnp.broadcast_to(laws.speed(term.speed, t, x, self.averages(laws, t, x, c, u)), f.shape)

    def value(self, laws: Laws, t: Array, x: Anywhere, c: Averages, u: Values) -> Values:
        return self._product(self.term, laws, t, x, c, u)

    def phi(self, laws: Laws, x: Anywhere, u: Values) -> Values:
        assert self.shape is not None
        unread = tuple((0.0,) * mean.entries for mean in laws.equations.averages)
        return self._product(self.shape, laws, 0.0, x, unread, u)

    def riemann(
        self, laws: Laws, t: Array, x: Point, c: Averages, left: Values, right: Values, row: Row | None
    ) -> RiemannSolution:
        """The exact solution between two states."""
        if self.critical is None or self.factor is None:
            return general_flux(partial(self.value, laws, t, x, c), left, right)
        factor = self._product(self.factor, laws, t, x, c, jnp.zeros_like(left))
        phi = partial(with_slope, partial(self.phi, laws, x))
        if self.placed or row is None or left is not row.before or right is not row.after:
            return self.critical.solved(factor, left, right, (phi(left), phi(right)))
        value, slope = phi(row.rho)
        if any((*laws.density_guards, *laws.average_guards)):  # a quotient or a root, which is slow
            slope = materialise(slope)
        beside = (neighbours(u, 2, row.axis) for u in (value, slope))
        return self.critical.solved(factor, left, right, zip(*beside, strict=True))


class Arguments(NamedTuple):
    """All that a flux reads on the faces, but the density."""

    laws: Laws
    t: Array
    x: Point
    c: Averages


class Feedback(NamedTuple):
    """How the density acts on its own flux through one average."""

    weight: Float[Array, ""]  # that one cell has in the average
    speed: Values  # f·(∂v/∂c)·(∂J/∂ρ): the part of the local law's wave speed that comes through it


@dataclass
class Face:
    """What a scheme's flux is given: all the faces across one axis, for one species.

    Attributes:
        left, right: the density just before and just after each face.
        lam: dt/h.
    """

    left: Values
    right: Values
    lam: Float[Array, ""]
    _terms: Sequence[Transport]
    _at: Arguments
    _row: Row | None
    _feedback: Callable[[], Sequence[Feedback]]
    _stencil: Sequence[Values]  # the averages of the cells around each face
    _grid: Grid
    _shared: RiemannSolution | None = None  # its part of the solution for a local system

    def _sum(self, terms: Sequence[Transport]) -> Callable[[Values], Values]:
        return lambda u: reduce(jnp.add, (term.value(*self._at, u) for term in terms))

    def flux(self, rho: Values) -> Values:
        """The equation's own flux f·v at the density `rho`, with the averages as they are on the faces."""
        return self._sum(self._terms)(rho)

    @cached_property
    def _solved(self) -> RiemannSolution:
        if self._shared is not None:
            return self._shared
        states = self.left, self.right, self._row
        found = [term.riemann(*self._at, *states) for term in self._terms if not term.affine]
        if affine := [term for term in self._terms if term.affine]:
            found.append(affine_flux(self._sum(affine), self.left, self.right))
        return RiemannSolution(*(reduce(jnp.add, parts) for parts in zip(*found, strict=True)))

    @property
    def riemann(self) -> Values:
        """The flux of the exact solution between `left` and `right`. Nonlinear terms of a sum each have their own."""
        return self._solved.flux

    @property
    def wave(self) -> Values:
        """The speed of that solution's fastest wave."""
        return self._solved.wave

    @property
    def feedback(self) -> Sequence[Feedback]:
        """For each average, the weight that one cell has in it, and f·(∂v/∂c)·(∂J/∂ρ)."""
        return self._feedback()
