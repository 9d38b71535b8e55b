"""The functions of a problem on arrays, guarded at vacuum and at a jam."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.formulas.functions import Argument, TracedFunction
from nlcl_jax.backend.formulas.singular import denominators, has_roots, held_inside
from nlcl_jax.backend.tree import Tree
from nlcl_jax.model.boundaries import Boundary, Outflow, Periodic, Prescribed, Wall
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.equations import AVERAGES, PLACE, STATE, TIME, Equations
from nlcl_jax.model.functions import pointwise, with_fields, with_slope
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


def read_by(fn: TracedFunction, t: Scalar, x: Anywhere) -> tuple[Scalar, Anywhere]:
    """Zeros in place of a t or an x that `fn` does not read, so that it is not mapped over them."""
    return t if fn.degree(TIME) else 0.0, x if fn.degree(PLACE) else (0.0,) * len(x)


def _on(fn: TracedFunction, t: Scalar, x: Anywhere, guards: tuple[Any, ...], *states: Any) -> Values:
    """`fn` on arrays. `guards` has a `Guard` or None for each density and average in `states`."""

    def each(change: Callable[[Guard, Values], Values]) -> tuple[Any, ...]:
        one = lambda guard, own: jax.tree.map(
            lambda u: change(guard, u) if guard and eqx.is_array(u) else u, own
        )
        return jax.tree.map(one, guards, states, is_leaf=lambda node: not isinstance(node, tuple))

    found = jax.tree.leaves(guards, is_leaf=lambda node: isinstance(node, Guard))
    if not (found and has_roots(fn, STATE, AVERAGES)):
        return pointwise(fn, *read_by(fn, t, x), *each(Guard.__call__))
    share = float(jnp.finfo(found[0].slack.dtype).eps) / found[0].slack

    def held(t: Array, x: Point, states: tuple[Any, ...], nudged: tuple[Any, ...]) -> Values:
        return held_inside(fn, (STATE, AVERAGES), (t, x, *states), (t, x, *nudged), share)

    return pointwise(held, *read_by(fn, t, x), each(Guard.__call__), each(Guard.nudged))


def steady_sides(equations: Equations) -> bool:
    """Whether every side is known to hold the same data at all times, and to feed at no rate of its own."""

    def steady(side: Boundary) -> bool:
        if isinstance(side, Prescribed):
            return not (isinstance(side.value, TracedFunction) and side.value.degree(TIME))
        return type(side) in (Outflow, Periodic, Wall)

    return all(steady(side) for one in equations.species for pair in one.sides for side in pair)


def outgrows(equations: Equations) -> bool:
    """Whether a solution can reach any size, whatever its first data: a source or a boundary feeds it."""
    return equations.has_source or not steady_sides(equations)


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
            wild = [(fn, at, given) for fns, at, given in readers for fn in fns if not fn.tame(at)]

            def laws(u: Values) -> Values:
                return jnp.stack([pointwise(fn, t, middle, *given(u)) for fn, _, given in wild])

            def divisors(u: Values) -> Values:
                each = (
                    pointwise(partial(denominators, fn, [at]), t, middle, *given(u)) for fn, at, given in wild
                )
                return jnp.stack([jnp.ones_like(u), *(one.astype(u.dtype) for own in each for one in own)])

            return Guard.of(laws, divisors, data, undershoot) if wild else None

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
                ([fn] if (fn := equations.species[i].diffusivity) else [], STATE, lambda u: (u,)),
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

    def covering(self, rho: Sequence[Values] = (), c: Mapping[int, Values] | None = None) -> "Laws":
        """The laws for a solution that now has the densities `rho`, and for some averages the values `c`."""
        if not outgrows(self.equations):
            return self
        grown = lambda guards, values: tuple(
            guard.covering(values[k]) if guard and k in values else guard for k, guard in enumerate(guards)
        )
        return with_fields(
            self,
            density_guards=grown(self.density_guards, dict(enumerate(rho))),
            average_guards=grown(self.average_guards, c or {}),
        )

    def size(self, species: int, rho: Values) -> Float[Array, ""]:
        """How large a density is, now or in its data: what its rounding errors are a share of."""
        size = jnp.abs(self.densities[species]).max()
        return jax.lax.stop_gradient(
            jnp.maximum(size, jnp.abs(rho).max()) if outgrows(self.equations) else size
        )

    def flux(self, fn: TracedFunction, species: int, t: Scalar, x: Anywhere, u: Values) -> Values:
        return _on(fn, t, x, (None if fn.tame(STATE) else self.density_guards[species],), u)

    def speed(self, fn: TracedFunction, t: Scalar, x: Anywhere, c: Averages) -> Values:
        return _on(fn, t, x, (self.average_guards,), c)

    def sensed(self, field: int, t: Scalar, x: Anywhere, rho: Densities) -> Values:
        fn = self.equations.fields[field]
        return reduce(jnp.add, rho) if fn is None else _on(fn, t, x, (self.density_guards,), rho)

    def source(self, species: int, t: Scalar, x: Point, rho: Densities, c: Averages) -> Values:
        fn, guards = self.equations.species[species].source, (self.density_guards, self.average_guards)
        return jnp.zeros_like(rho[0]) if fn is None else _on(fn, t, x, guards, rho, c)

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
