"""A `Problem` or a `System` in the one form that the numerics take: by position, over species and axes.

Every function is traced. It gets `x` as a tuple with an entry for each axis, the densities as a tuple, and the
averages as a tuple of tuples: one entry for an average, and one for each axis for a gradient.
"""

import difflib
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.reuse import reused
from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.backend.tree import Tree
from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Boundary, Inflow, Obstacles, Periodic, Prescribed, sides_by_axis
from nlcl_jax.model.checks import Scalar, Zero
from nlcl_jax.model.functions import Function, real, trace_points, watch_jumps, with_fields
from nlcl_jax.model.kernels import Dirac, Kernel
from nlcl_jax.model.plane_kernels import PlaneKernel, kernel_in
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import Average, Species, System
from nlcl_jax.model.varying_kernel import Varying

T = TypeVar("T")
Sides = tuple[tuple[Boundary, Boundary], ...]
# Where each function has which argument. The last of flux is its density, and of speed the averages.
TIME, PLACE, STATE, AVERAGES = range(4)


class Term(Tree):
    """One product f(t, x, ρ) · v(t, x, c), along one axis."""

    flux: TracedFunction
    speed: TracedFunction


class BalanceLaw(Tree):
    """The equation of one species, ∂t ρ + div(Σ f·v) = S + div(D ∇ρ), and its boundary conditions."""

    terms: tuple[tuple[Term, ...], ...]  # [axis][term]
    source: TracedFunction | None
    diffusion: Scalar | None  # D, if it is a number other than zero
    sides: Sides
    diffusivity: TracedFunction | None = None  # D(t, x, ρ), if it is a function

    @property
    def diffuses(self) -> bool:
        return self.diffusion is not None or self.diffusivity is not None


class NonlocalTerm(Tree):
    """One average η ∗ J, or its gradient. Those that sense the same J share a `field`."""

    field: int = eqx.field(static=True)  # which of `Equations.fields` is its J
    entries: int = eqx.field(static=True)  # one, or for a gradient one for each axis
    gradient: bool = eqx.field(static=True)
    dirac: bool = eqx.field(static=True)  # whether it is J at the point itself, at the present time
    varies: bool = eqx.field(static=True, default=False)  # whether its kernel is a function of t and x
    moves: bool = eqx.field(static=True, default=False)  # and really depends on t
    delay: Scalar | None = None
    memory: Scalar | None = None
    max_delay: Scalar | None = None

    @property
    def reads_past(self) -> bool:
        return self.delay is not None or self.memory is not None

    def valid(self) -> jax.Array:
        """The constructor's checks, for times that were traced when it ran."""
        found = [(tau >= 0) & jnp.isfinite(tau) for tau in (self.delay, self.memory) if tau is not None]
        if self.delay is not None and self.max_delay is not None:
            found.append(jnp.asarray(self.delay <= self.max_delay * (1 + 1e-6)))
        return jnp.array(found).all()


class Equations(Tree):
    """All but the kernels and the data, which a step does not need, so that others share its program."""

    species: tuple[BalanceLaw, ...]
    averages: tuple[NonlocalTerm, ...]
    fields: tuple[TracedFunction | None, ...]  # J(t, x, ρ); None is the sum of the densities
    obstacles: Obstacles | None
    names: tuple[str, ...] | None = eqx.field(static=True)  # of the species; None for a `Problem`

    @property
    def axes(self) -> int:
        return len(self.species[0].sides)

    @property
    def has_source(self) -> bool:
        return any(one.source is not None for one in self.species)

    @property
    def inside(self) -> TracedFunction | None:
        """The function of (t, x) that is one in an obstacle and zero outside."""
        return getattr(self.obstacles, "inside", None)

    @property
    def kernels_move(self) -> bool:
        """Whether a kernel depends on t."""
        return any(average.moves for average in self.averages)

    @property
    def local_systems(self) -> list[tuple[int, ...]]:
        """The groups of two or more species whose speeds read each other through `Dirac()`."""
        species = range(len(self.species))
        groups = [{i} for i in species]
        for k, mean in enumerate(self.averages):
            if not mean.dirac or len(groups) == 1:
                continue
            field, terms = self.fields[mean.field], [sum(one.terms, ()) for one in self.species]
            readers = {i for i in species if any(term.speed.degree((STATE, k)) for term in terms[i])}
            sensed = {i for i in species if field is None or field.degree((STATE, i))}
            if readers and sensed:
                joined = set().union(*(group for group in groups if group & (readers | sensed)))
                groups = [joined, *(group for group in groups if not group & joined)]
        return sorted(tuple(sorted(group)) for group in groups if len(group) > 1)

    def periodic(self, axis: int) -> bool:
        """Whether the axis is a ring for every species."""
        return all(isinstance(one.sides[axis][0], Periodic) for one in self.species)

    def named(self, values: Sequence[T]) -> T | dict[str, T]:
        """A value for each species, as the user gets them."""
        return values[0] if self.names is None else dict(zip(self.names, values, strict=True))

    def functions(self) -> list[tuple[str, TracedFunction]]:
        """Each function that begins with the arguments (t, x), and its name."""
        found: list[tuple[str, Any]] = [("sensed", field) for field in self.fields]
        for one in self.species:
            terms = [term for along in one.terms for term in along]
            found += [("flux", term.flux) for term in terms] + [("speed", term.speed) for term in terms]
            found += [("source", one.source), ("diffusion", one.diffusivity)]
            found += [("boundary", boundary_data(side)) for pair in one.sides for side in pair]
        return [(name, fn) for name, fn in found if isinstance(fn, TracedFunction)]


def boundary_data(side: Boundary) -> Any:
    """The density that a side prescribes or the rate at which it feeds, a number or a function; or None."""
    return side.value if isinstance(side, Prescribed) else side.rate if isinstance(side, Inflow) else None


def species_of(problem: Problem | System) -> list[Species | Problem]:
    """In the order of their names, which is the order in which JAX keeps a dict."""
    return (
        [problem] if isinstance(problem, Problem) else [problem.species[k] for k in sorted(problem.species)]
    )


def kernels_of(problem: Problem | System) -> dict[str, Kernel | PlaneKernel]:
    """The kernel of each average, in the order of their names."""
    axes = len(checks.intervals(problem.domain))
    averages: Any = {"kernel": problem} if isinstance(problem, Problem) else problem.averages
    return {name: kernel_in(axes, averages[name].kernel) for name in sorted(averages)}


class _Translator:
    """Calls the user's functions in their own terms, on the arguments of the numerics."""

    def __init__(self, problem: Problem | System, dtype: DTypeLike) -> None:
        self.dtype, self.axes = dtype, len(checks.intervals(problem.domain))
        self.system = problem if isinstance(problem, System) else None
        self.names = tuple(sorted(self.system.species)) if self.system else None
        self.averages: dict[str, Any] = (
            dict(sorted(self.system.averages.items())) if self.system else {"": problem}
        )
        self.entries = [self.axes if getattr(a, "gradient", False) else 1 for a in self.averages.values()]
        number = jax.ShapeDtypeStruct((), dtype)
        self.shapes = {
            "t": number,
            "x": (number,) * self.axes,
            "own": number,
            "rho": (number,) * len(self.names or "1"),
            "c": tuple((number,) * entries for entries in self.entries),
        }

    def _shown(self, kind: str, value: Any) -> Any:
        vector = lambda entries: entries[0] if len(entries) == 1 else jnp.stack(entries)
        if kind == "rho":
            return dict(zip(self.names, value, strict=True)) if self.names else value[0]
        if kind == "c":
            return dict(zip(self.averages, map(vector, value), strict=True)) if self.system else value[0][0]
        return vector(value) if kind == "x" else value

    def _misspelt(self, name: str, key: Any) -> ValueError:
        close = difflib.get_close_matches(str(key), [*(self.names or ()), *self.averages], 1)
        guess = f"Did you mean {close[0]!r}? " if close and close[0] != key else ""
        return ValueError(
            f"{name} asks for {key!r}, which is not there. {guess}The species, in rho, are {list(self.names or ())}, "
            f"and the averages, in c, are {list(self.averages)}."
        )

    def trace(
        self, fn: Function, name: str, kinds: str, passed: slice = np.s_[:], shapes: Any = ((),)
    ) -> TracedFunction:
        """Trace `fn` as a function of `kinds`, of which it gets those `passed`, and returns one of the `shapes`."""
        given = kinds.split()[passed]

        def call(*args: Any) -> Any:
            try:
                value = fn(*map(self._shown, given, args[passed]))
            except KeyError as error:
                raise self._misspelt(name, error.args[0]) if self.system else error from None
            except (TypeError, AttributeError) as error:
                if not (self.system and "dict" in str(error)):
                    raise
                raise TypeError(f'{error}. In a System, rho and c are dicts: write c["name"].') from error
            value = real(value, self.dtype, shapes)
            return value if shapes == ((),) else [value[k] if value.ndim else value for k in range(2)]

        arguments = (self.shapes[kind] for kind in kinds.split())
        trace = lambda: trace_points(call, fn, name, self.dtype, *arguments, passed=len(given))
        how = name, shapes, self.dtype, self.axes, self.names, *self.averages, *self.entries
        return watch_jumps(reused(fn, how, trace), name, TIME, PLACE)

    def terms(self, flux: Function, speed: Function, of: str) -> list[Term]:
        """One product, along each axis."""
        line = self.axes == 1
        f = self.trace(flux, f"flux(t, x, rho){of}", "t x own", shapes=((),) if line else ((), (2,)))
        name, passed = (f"speed(t, x, c){of}", np.s_[:]) if self.system else ("speed(r)", np.s_[STATE:])
        v = self.trace(speed, name, "t x c", passed, ((),) if line else ((2,),))
        return (
            [Term.unchecked(f, v)]
            if line
            else [Term.unchecked(f.entry(axis), v.entry(axis)) for axis in range(2)]
        )

    def side(self, side: Boundary) -> Boundary:
        if not callable(data := boundary_data(side)):
            return side
        if isinstance(side, Inflow):
            return with_fields(side, rate=self.trace(data, "the Inflow's rate(t)", "t x", np.s_[:PLACE]))
        return with_fields(side, value=self.trace(data, "the boundary's value(t, x)", "t x"))

    def balance_law(self, one: Species | Problem, name: str | None) -> BalanceLaw:
        of = f" of {name!r}" if name else ""
        pairs = zip(*(t if isinstance(t, tuple) else (t,) for t in (one.flux, one.speed)), strict=True)
        sides = sides_by_axis(one.boundary or getattr(self.system, "boundary", None), self.axes)
        source = f"source(t, x, rho, {'c' if self.system else 'r'}){of}"
        D: Any = one.diffusion
        return BalanceLaw(
            terms=tuple(zip(*(self.terms(flux, speed, of) for flux, speed in pairs), strict=True)),
            source=None if one.source is None else self.trace(one.source, source, "t x rho c"),
            diffusion=None if callable(D) or isinstance(D, Zero) else D,
            diffusivity=self.trace(D, f"diffusion(t, x, rho){of}", "t x own") if callable(D) else None,
            sides=tuple((self.side(a), self.side(b)) for a, b in sides),
        )

    def field(self, average: Average | Problem) -> TracedFunction | None:
        name, passed = ("sensed(t, x, rho)", np.s_[:]) if self.system else ("sensed(rho)", np.s_[STATE:])
        return None if average.sensed is None else self.trace(average.sensed, name, "t x rho", passed)

    def obstacles(self, given: Obstacles | None) -> Obstacles | None:
        if given is None:
            return None
        solid = lambda x: real(given.inside(x), self.dtype) > 0
        return with_fields(given, inside=self.trace(solid, "the obstacles' inside(x)", "t x", np.s_[PLACE:]))


def _same(a: TracedFunction | None, b: TracedFunction | None) -> bool:
    if a is None or b is None or a.program != b.program:
        return a is b
    pairs = zip(a.numbers, b.numbers, strict=True)
    return all(m is n or (not is_traced((m, n)) and np.array_equal(m, n)) for m, n in pairs)


def _no_source(t: Any, x: Any, rho: Any, c: Any) -> float:
    return 0.0


def equations_of(problem: Problem | System, dtype: DTypeLike) -> Equations:
    """Trace every function of the problem, for arguments of `dtype`."""
    translator, averages = _Translator(problem, dtype), []
    fields: list[TracedFunction | None] = []
    for average, entries, kernel in zip(
        translator.averages.values(), translator.entries, kernels_of(problem).values(), strict=True
    ):
        field = translator.field(average)
        index = next((k for k, other in enumerate(fields) if _same(field, other)), len(fields))
        if index == len(fields):
            fields.append(field)
        gradient, varies = getattr(average, "gradient", False), isinstance(kernel, Varying)
        moves = isinstance(kernel, Varying) and kernel.moves
        delay, memory = (None if isinstance(tau, Zero) else tau for tau in (average.delay, average.memory))
        local = isinstance(kernel, Dirac) and delay is None and memory is None
        past = delay, memory, None if delay is None else average.max_delay
        averages.append(NonlocalTerm.unchecked(index, entries, gradient, local, varies, moves, *past))
    species = map(translator.balance_law, species_of(problem), translator.names or [None])
    equations = Equations.unchecked(
        tuple(species),
        tuple(averages),
        tuple(fields),
        translator.obstacles(problem.obstacles),
        translator.names,
    )
    if equations.obstacles is None or not equations.local_systems:
        return equations
    # The pressure on an obstacle changes a momentum, and a run accounts for that as for a source.
    none, members = translator.trace(_no_source, "source", "t x rho c"), sum(equations.local_systems, ())
    laws = [
        with_fields(one, source=one.source or none) if i in members else one
        for i, one in enumerate(equations.species)
    ]
    return with_fields(equations, species=tuple(laws))
