"""The functions of a problem on arrays, guarded at vacuum and at a jam, and how strongly they couple."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.formulas.functions import Argument, TracedFunction
from nlcl_jax.backend.tree import Tree
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.equations import AVERAGES, PLACE, STATE, TIME, Equations
from nlcl_jax.model.functions import pointwise, with_slope
from nlcl_jax.numerics.mesh.ghost_cells import Anywhere, Point
from nlcl_jax.numerics.mesh.reconstruction import Densities, Values
from nlcl_jax.numerics.operators.guard import Guard, just_below

Averages = tuple[tuple[Any, ...], ...]  # [average][entry]; 0.0 where nothing reads it


def with_entry(c: Averages, k: int, entry: int, value: Values | float) -> Averages:
    return (*c[:k], (*c[k][:entry], value, *c[k][entry + 1 :]), *c[k + 1 :])


def finite(values: Values) -> Values:
    """For slopes: a law such as 1 − √r is infinitely steep only in a layer that any real change jumps over."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


def extent(values: Values) -> Float[Array, "2"]:
    """The least and the greatest of the values that are numbers."""
    return jnp.stack([jnp.nanmin(values), jnp.nanmax(values)])


def _on(fn: TracedFunction, t: Scalar, x: Anywhere, *rest: object) -> Values:
    """`fn` on arrays. It is not mapped over a t or an x that it does not read."""
    return pointwise(fn, t if fn.degree(TIME) else 0.0, x if fn.degree(PLACE) else (0.0,) * len(x), *rest)


class Laws(Tree):
    """The guards take their scale from the densities `rho` that the data have at the points `x` at the start."""

    equations: Equations
    densities: Float[Array, "species 2"]  # the extent of each in the data
    fields: tuple[Float[Array, "2"], ...]  # and of what each field senses there
    # None where all laws are written without roots, logarithms and the like, which saves them the comparisons.
    density_guards: tuple[Guard | None, ...]
    average_guards: tuple[Guard | None, ...]

    def __init__(self, equations: Equations, t: Array, x: Point, rho: Densities, undershoot: float) -> None:
        self.equations, self.densities = equations, jnp.stack([extent(u) for u in rho])
        middle, top = tuple(jnp.mean(axis) for axis in x), tuple(just_below(self.densities[:, 1]))
        terms = [[term for along in one.terms for term in along] for one in equations.species]
        sources = [one.source for one in equations.species if one.source]
        fields = [field for field in equations.fields if field]

        def guard(
            data: Array,
            *readers: tuple[Sequence[TracedFunction], Argument, Callable[[Values], tuple[object, ...]]],
        ) -> Guard | None:
            wild = [(fn, given) for fns, argument, given in readers for fn in fns if not fn.tame(argument)]
            laws = lambda u: jnp.stack([pointwise(fn, t, middle, *given(u)) for fn, given in wild])
            return Guard(laws, data, undershoot) if wild else None

        def typical(sensed: Sequence[Values]) -> Averages:
            return tuple((sensed[m.field] * float(not m.gradient),) * m.entries for m in equations.averages)

        def density_guard(i: int) -> Guard | None:
            varied = lambda u: (*top[:i], u, *top[i + 1 :])
            c = typical(
                [
                    reduce(jnp.add, top) if field is None else field(t, middle, top)
                    for field in equations.fields
                ]
            )
            return guard(
                self.densities[i],
                ([term.flux for term in terms[i]], STATE, lambda u: (u,)),
                (fields, (STATE, i), lambda u: (varied(u),)),
                (sources, (STATE, i), lambda u: (varied(u), c)),
            )

        def average_guard(k: int, field: int) -> Guard | None:
            varied = lambda u: with_entry(typical([just_below(ends[1]) for ends in self.fields]), k, 0, u)
            return guard(
                self.fields[field],
                ([term.speed for own in terms for term in own], (STATE, k), lambda u: (varied(u),)),
                (sources, (AVERAGES, k), lambda u: (top, varied(u))),
            )

        self.density_guards = tuple(map(density_guard, range(len(rho))))
        self.fields = tuple(extent(self.sensed(field, t, x, rho)) for field in range(len(equations.fields)))
        self.average_guards = tuple(
            None if mean.gradient else average_guard(k, mean.field)
            for k, mean in enumerate(equations.averages)
        )

    def _densities(self, rho: Densities) -> Densities:
        return tuple(guard(u) if guard else u for guard, u in zip(self.density_guards, rho, strict=True))

    def _averages(self, c: Averages) -> Averages:
        pairs = zip(self.average_guards, c, strict=True)
        return tuple((guard(own[0]),) if guard and eqx.is_array(own[0]) else own for guard, own in pairs)

    def flux(self, fn: TracedFunction, species: int, t: Scalar, x: Anywhere, u: Values) -> Values:
        guard = self.density_guards[species]
        return _on(fn, t, x, guard(u) if guard and not fn.tame(STATE) else u)

    def speed(self, fn: TracedFunction, t: Scalar, x: Anywhere, c: Averages) -> Values:
        return _on(fn, t, x, self._averages(c))

    def sensed(self, field: int, t: Scalar, x: Anywhere, rho: Densities) -> Values:
        fn = self.equations.fields[field]
        return reduce(jnp.add, rho) if fn is None else _on(fn, t, x, self._densities(rho))

    def source(self, species: int, t: Scalar, x: Point, rho: Densities, c: Averages) -> Values:
        fn = self.equations.species[species].source
        return (
            jnp.zeros_like(rho[0]) if fn is None else _on(fn, t, x, self._densities(rho), self._averages(c))
        )

    def senses(self, field: int, species: int) -> bool:
        fn = self.equations.fields[field]
        return fn is None or fn.degree((STATE, species)) > 0

    def sensitivity(self, field: int, species: int, t: Scalar, x: Anywhere, rho: Densities) -> Values | float:
        """∂J/∂ρ, of one field in one species."""
        if self.equations.fields[field] is None:
            return 1.0
        varied = lambda u: self.sensed(field, t, x, (*rho[:species], u, *rho[species + 1 :]))
        return finite(with_slope(varied, rho[species])[1])

    def speed_slope(
        self,
        fn: TracedFunction,
        t: Scalar,
        x: Anywhere,
        c: Averages,
        entry: tuple[int, int],
        change: Callable[[], Values],
    ) -> Values:
        """∂v/∂c in one entry, as a stability limit should count it when one cell can move that by `change()`."""
        k, e = entry
        varied = lambda value: self.speed(fn, t, x, with_entry(c, k, e, value))
        if self.average_guards[k] is None:
            return with_slope(varied, c[k][e])[1]
        return finite(
            with_slope(varied, jnp.where(jnp.abs(c[k][e]) < jnp.abs(change()), change(), c[k][e]))[1]
        )

    def stiffness(
        self,
        t: Scalar,
        x: Point,
        rho: Densities,
        c: Averages,
        gains: Mapping[tuple[int, int], Values | float],
    ) -> Values:
        """How fast the sources can change a disturbance. `gains` has the size of each kernel that they read."""

        sources = [one.source for one in self.equations.species]

        def varied(rho: Densities, read: dict[tuple[int, int], Values]) -> list[Values]:
            own = reduce(lambda c, entry: with_entry(c, entry[0], entry[1], read[entry]), read, c)
            return [self.source(i, t, x, rho, own) for i in range(len(rho))]

        point = rho, {(k, e): c[k][e] for k, e in gains}
        linear = jax.linearize(varied, *point)[1]
        leaves, structure = jax.tree.flatten(point)
        unit = lambda n: jax.tree.unflatten(
            structure, [jnp.full_like(u, k == n) for k, u in enumerate(leaves)]
        )
        slopes = [[jnp.abs(finite(slope)) for slope in linear(*unit(n))] for n in range(len(leaves))]

        def pull(i: int, j: int) -> Values | None:
            """|∂Sᵢ/∂ρⱼ|, at the point itself and through the averages."""
            if (fn := sources[i]) is None:
                return None
            parts = [slopes[j][i]] if fn.degree((STATE, j)) else []
            for n, (k, e) in enumerate(sorted(gains), len(rho)):
                if fn.degree((AVERAGES, k, e)) and self.senses(field := self.equations.averages[k].field, j):
                    parts.append(gains[k, e] * slopes[n][i] * jnp.abs(self.sensitivity(field, j, t, x, rho)))
            return reduce(jnp.add, parts) if parts else None

        pulls = [[pull(i, j) for j in range(len(rho))] for i in range(len(rho))]
        rates = [(0.0 if (own := row[i]) is None else own) + mutual(pulls, i) for i, row in enumerate(pulls)]
        return reduce(jnp.maximum, rates, jnp.zeros_like(rho[0]))


def mutual(pulls: Sequence[Sequence[Values | float | None]], i: int) -> Values | float:
    """Σ √(Aᵢⱼ·Aⱼᵢ) over the other species: the rate at which i swings with them, whatever their units."""
    pairs = [(pulls[i][j], row[i]) for j, row in enumerate(pulls) if j != i]
    return sum(
        (jnp.sqrt(jax.lax.stop_gradient(a * b)) for a, b in pairs if a is not None and b is not None), 0.0
    )
