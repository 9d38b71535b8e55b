"""A user's function as data: a hashable formula, and the numbers in it as pytree leaves.

`jit` recognises a Python function by identity. A fresh lambda would therefore recompile, and one that
reads a changed global would silently reuse the old value. Tracing the function anew for each run, and
lifting out every number, avoids both. It also shows whether the function holds traced values, and how it
depends on each argument.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, primitives
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import PyTree

from nlcl_jax.backend.formulas.lifting import lift
from nlcl_jax.backend.formulas.operations import COMPARISONS
from nlcl_jax.backend.formulas.program import Operation, Program
from nlcl_jax.backend.inspection import inner_jaxprs
from nlcl_jax.backend.internals import classic_primitives, uncached_jaxpr
from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.backend.tree import Tree

# An argument by its position; or (position, entry, ...) for one entry of an argument that is a tuple.
Argument = int | tuple[int, ...]

T = TypeVar("T")
_LONG = 7919  # a length that no table in a formula is likely to have
_generation = jax.make_user_context(0)  # part of the key of JAX's caches of traces
_generations = count(1)
_LOOPS = {primitives.while_p, primitives.scan_p, primitives.remat_p}
# Operations whose result at one point of an array depends on the others, or on its position.
_ORDERED = {getattr(primitives, f"cum{fold}_p") for fold in ("sum", "prod", "max", "min", "logsumexp")}
_ORDERED |= {primitives.sort_p, primitives.rev_p, primitives.iota_p, primitives.random_bits_p}


class TracedFunction(Tree):
    """A traced function. Call it with arguments of the shapes and types it was traced for."""

    numbers: tuple[jax.Array | np.ndarray, ...]
    program: Program = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)  # of the result
    results: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)  # its leaves
    paths: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of the program's arguments

    def __call__(self, *args: PyTree) -> PyTree:
        return jax.tree.unflatten(self.structure, self.program(self.numbers, jax.tree.leaves(args)))

    @property
    def shapes(self) -> PyTree[jax.ShapeDtypeStruct]:
        """Of the result."""
        return jax.tree.unflatten(self.structure, self.results)

    def paths_of(self, *arguments: Argument) -> list[tuple[int, ...]]:
        """Those of the single numbers in these arguments."""
        slots = self.slots(*arguments)
        return [path for path, slot in zip(self.paths, self.program.arguments, strict=True) if slot in slots]

    def slots(self, *arguments: Argument) -> frozenset[int]:
        return _slots(self.program.arguments, self.paths, arguments)

    def degree(self, *arguments: Argument) -> int:
        """0 if written without these arguments, 1 if written as affine in them, and 2 otherwise."""
        return min(self.polynomial_degree(*arguments), 2)

    def polynomial_degree(self, *arguments: Argument) -> int:
        """The degree if written as a polynomial in these arguments, and otherwise a large number."""
        return _asked(Program.degree, self.program, self.slots(*arguments))

    def tame(self, *arguments: Argument) -> bool:
        """Whether it is written so as to be defined, with a finite slope, for all values of these arguments."""
        return _asked(Program.tame, self.program, self.slots(*arguments))

    def bends(self, *arguments: Argument) -> float:
        """How many of its operations can make it turn in these arguments."""
        return _asked(Program.bends, self.program, self.slots(*arguments))

    def may_jump(self, *arguments: Argument) -> bool:
        """Whether it compares or rounds these arguments, or looks them up in a table that has a jump."""
        slots = self.slots(*arguments)
        return bool(
            _asked(Program.jumps, self.program, slots) or repeated_knots(self.program, self.numbers, slots)
        )

    def _with(self, program: Program, extra: dict[int, np.ndarray] | None = None) -> "TracedFunction":
        numbers = dict(zip(self.program.numbers, self.numbers, strict=True)) | (extra or {})
        kept = tuple(numbers[i] for i in program.numbers)
        return TracedFunction.unchecked(kept, program, _ONE, self.results[:1], self.paths)

    def entry(self, index: int) -> "TracedFunction":
        """The function that gives one entry of a result whose entries are alike."""
        return self._with(self.program.pruned([self.program.results[index]]))

    def factors(
        self, dtype: DTypeLike, *arguments: Argument
    ) -> tuple["TracedFunction", "TracedFunction"] | None:
        """If it is written as a product, the factor with these arguments alone, and the one with the others."""
        own = self.slots(*arguments)
        if (found := self.program.factors(own, set(self.program.arguments) - own)) is None:
            return None
        constant = {i for op in self.program.operations for i in op.outputs} | set(self.program.numbers)
        constant -= self.program.reached(self.program.arguments)
        return self._without(found[1], dtype), self._without(found[0], dtype, constant)

    def _without(
        self, factors: set[int], dtype: DTypeLike, constant: set[int] | None = None
    ) -> "TracedFunction":
        """The product with 1 in place of some factors. With `constant`, of those too, and without its signs."""
        program, one = self.program, -1
        live, operations = set(program.results) - factors - (constant or set()), []
        swap = lambda slots: tuple(one if i in factors or i in (constant or ()) else i for i in slots)
        mixed = program.reached(factors) - factors
        for op in reversed(program.operations):
            if op.outputs and op.outputs[0] in live & mixed:
                name = "copy" if constant is not None and op.name == "neg" else op.name
                op = op._replace(name=name, inputs=swap(op.inputs))
                live.update(op.inputs)
            operations.append(op)
        program = replace(program, numbers=(*program.numbers, one), operations=tuple(operations[::-1]))
        return self._with(program.pruned(swap(program.results)), {one: np.ones((), dtype)})

    def switches(self, arguments: tuple[Argument, ...], *args: PyTree) -> list[jax.Array]:
        """Values inside the formula whose zeros, as `arguments` vary, are where its jumps and peaks can be."""
        values = self.program.values(self.numbers, jax.tree.leaves(args))
        varying, found = self.program.reached(own := self.slots(*arguments)), [values[i] for i in own]
        for name, _, inputs, outputs in self.program.operations:
            if not (varying.intersection(outputs) and eqx.is_inexact_array(first := values[inputs[0]])):
                continue
            if name in COMPARISONS | {"max", "min", "add", "sub"} and not values[outputs[0]].shape:
                found.append(values[outputs[0]] if name == "add" else first - values[inputs[1]])
        return found


_ONE = jax.tree.structure(0)


def repeated_knots(
    program: Program, numbers: Sequence[Any], sources: frozenset[int]
) -> list[tuple[Operation, np.ndarray]]:
    """Each `jnp.interp` of what varies with `sources` whose table has a knot twice, as a jump is written; and those."""
    found = []
    for op in _asked(Program.interpolations, program, sources):
        if not is_traced(knots := numbers[program.numbers.index(op.inputs[1])]):
            values, counts = np.unique(np.asarray(knots), return_counts=True)
            found += [(op, values[counts > 1])] if counts.max() > 1 else []
    return found


@lru_cache(4096)
def _asked(question: Callable[[Program, frozenset[int]], T], program: Program, slots: frozenset[int]) -> T:
    return question(program, slots)


@lru_cache(4096)
def _slots(
    slots: tuple[int, ...], paths: tuple[tuple[int, ...], ...], arguments: tuple[Argument, ...]
) -> frozenset[int]:
    prefixes = [argument if isinstance(argument, tuple) else (argument,) for argument in arguments]
    return frozenset(
        slot
        for slot, path in zip(slots, paths, strict=True)
        if any(path[: len(prefix)] == prefix for prefix in prefixes)
    )


def _equations(closed: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in getattr(closed, "jaxpr", closed).eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from _equations(inner)


def _staged(fn: Callable[..., PyTree], arguments: PyTree) -> tuple[ClosedJaxpr, PyTreeDef]:
    shapes, given = jax.tree.flatten(arguments)
    returned = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(fn(*jax.tree.unflatten(given, leaves)))
        returned.append(structure)
        return results

    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        return uncached_jaxpr(flat, shapes), returned[0]


def _jaxpr(fn: Callable[..., PyTree], *arguments: PyTree) -> tuple[ClosedJaxpr, PyTreeDef]:
    closed, structure = _staged(fn, arguments)
    loops = any(eqn.primitive in _LOOPS for eqn in closed.jaxpr.eqns)
    if loops or any(eqn.primitive is primitives.cond_p for eqn in _equations(closed)):
        with _generation(next(_generations)):  # their bodies come from such caches too
            return _staged(fn, arguments)
    return closed, structure


@classic_primitives()
def mixes_points(fn: Callable[..., PyTree], arguments: int, dtype: DTypeLike) -> bool:
    """Whether `fn`, given arrays of points, returns an array in which one point's value depends on the others."""
    try:
        closed = _jaxpr(fn, *[jax.ShapeDtypeStruct((_LONG,), dtype)] * arguments)[0]
    except Exception:  # it is written for one point, and may fail on arrays in any way
        return False
    long = lambda atoms: any(_LONG in getattr(atom.aval, "shape", ()) for atom in atoms)
    return [result.shape for result in closed.out_avals] == [(_LONG,)] and (
        long(closed.jaxpr.constvars)
        or any(
            eqn.primitive in _ORDERED if long(eqn.outvars) else long(eqn.invars) for eqn in _equations(closed)
        )
    )


class Untraceable(TypeError):
    """A function does with its arguments what only concrete numbers allow."""


def trace(fn: Callable[..., PyTree], name: str, *arguments: PyTree) -> TracedFunction:
    """Trace `fn` on `ShapeDtypeStruct`s, or tuples or dicts of them. `name` is the call, such as "speed(r)"."""
    return trace_and_suspect(fn, name, *arguments)[0]


@classic_primitives()
def trace_and_suspect(
    fn: Callable[..., PyTree], name: str, *arguments: PyTree
) -> tuple[TracedFunction, bool]:
    """`trace`, and whether the function looks written for arrays, which `mixes_points` can confirm."""
    try:
        closed, structure = _jaxpr(fn, *arguments)
    except jax.errors.TracerBoolConversionError as error:
        raise Untraceable(
            f"{name} uses a Python `if`, `max` or `min` on its arguments, which JAX cannot trace. "
            "Use jnp.where, jnp.maximum or jnp.minimum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise Untraceable(
            f"{name} calls NumPy, `math` or `float` on its arguments, which JAX cannot trace. "
            "Write it with jax.numpy (jnp)."
        ) from error
    except Exception as error:
        if type(error) is ValueError and name not in str(error):
            raise ValueError(f"calling {name} failed: {error}") from error
        if isinstance(error, TypeError | IndexError):
            raise TypeError(f"calling {name} failed: {error}") from error
        error.add_note(f"This was raised while calling {name}.")
        raise
    program, numbers, suspect = lift(closed)
    paths = [path for path, _ in jax.tree.leaves_with_path(arguments)]
    places = tuple(tuple(getattr(key, "idx", 0) for key in path) for path in paths)
    results = tuple(jax.ShapeDtypeStruct(result.shape, result.dtype) for result in closed.out_avals)
    return TracedFunction.unchecked(numbers, program, structure, results, places), suspect
