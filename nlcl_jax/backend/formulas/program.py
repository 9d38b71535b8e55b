"""A function as a flat list of operations on numbered slots, and what can be read off that list."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, primitives
from jax.typing import ArrayLike

from nlcl_jax.backend.formulas.operations import BENDS, COMPARISONS, JUMPS, SEARCHES, SUMS, TAME

PRIMITIVES: dict[str, Primitive] = {}  # every one that a program has named

BEYOND_POLYNOMIAL = 99


class Operation(NamedTuple):
    name: str  # of a primitive, or of an entry of `_OWN`
    params: tuple[tuple[str, Any], ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def makes_whole(self) -> bool:
        """Whether it converts to an integer or a boolean."""
        return self.name == "convert_element_type" and dict(self.params)["new_dtype"].kind in "iub"


@dataclass(frozen=True)
class Program:
    """Equal formulas give equal programs, whatever their numbers."""

    arguments: tuple[int, ...]
    numbers: tuple[int, ...]
    operations: tuple[Operation, ...]
    results: tuple[int, ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.arguments, self.numbers, self.operations, self.results))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, Any]:
        """Without the hash, which differs in another process."""
        return {name: value for name, value in vars(self).items() if name != "_hash"}

    def values(
        self,
        numbers: Sequence[ArrayLike],
        arguments: Sequence[ArrayLike],
        adjust: Callable[[Operation, list[Any]], list[Any]] = lambda _, inputs: inputs,
    ) -> dict[int, Any]:
        """The value of every slot. `adjust` may change the inputs of each operation."""
        values = dict(zip(self.numbers + self.arguments, (*numbers, *arguments), strict=True))
        for op in self.operations:
            inputs = adjust(op, [values[i] for i in op.inputs])
            values.update(zip(op.outputs, _apply(op.name, dict(op.params), inputs), strict=True))
        return values

    def __call__(self, numbers: Sequence[ArrayLike], arguments: Sequence[ArrayLike]) -> list[jax.Array]:
        values = self.values(numbers, arguments)
        return [jnp.asarray(values[i]) for i in self.results]

    def pruned(self, results: Iterable[int]) -> "Program":
        """The program for these slots alone. It takes the same arguments, and the numbers that it still needs."""
        needed, kept = set(results := tuple(results)), []
        for operation in reversed(self.operations):
            if needed.intersection(operation.outputs) or not operation.outputs:  # a check has no output
                needed.update(operation.inputs)
                kept.append(operation)
        numbers = tuple(slot for slot in self.numbers if slot in needed)
        return replace(self, numbers=numbers, operations=tuple(kept[::-1]), results=results)

    def reached(self, sources: Iterable[int], *, smoothly: bool = False) -> set[int]:
        """The slots that depend on `sources`; with `smoothly`, other than through a jump."""
        found = set(sources)
        for op in self.operations:
            if found.intersection(op.inputs) and not (
                smoothly and (op.name in JUMPS - {"rem"} or op.makes_whole)
            ):
                found.update(op.outputs)
        return found

    def jumps(self, sources: Collection[int]) -> list[Operation]:
        """The operations that compare or round what varies with `sources`. Equality holds only at single points."""
        varying = self.reached(sources, smoothly=True)
        acting = [op for op in self.operations if varying.intersection(op.inputs)]
        return [op for op in acting if op.name in (JUMPS | SEARCHES) - {"eq", "ne"} or op.makes_whole]

    def interpolations(self, sources: Collection[int]) -> list[Operation]:
        """The calls of `jnp.interp`, the only calls that stay whole, of what varies with `sources` on given knots."""
        varying = self.reached(sources, smoothly=True)
        calls = [op for op in self.operations if op.name == primitives.jit_p.name]
        return [op for op in calls if op.inputs[0] in varying and op.inputs[1] in self.numbers]

    def degree(self, sources: Collection[int]) -> int:
        """The degree of the results as polynomials in `sources`, or `BEYOND_POLYNOMIAL`."""
        degrees = dict.fromkeys(sources, 1)
        for name, params, inputs, outputs in self.operations:
            given, options = [degrees.get(i, 0) for i in inputs], dict(params)
            if not any(given):
                continue
            if name == "mul":
                degree = sum(given)
            elif name == "square" or (name == "integer_pow" and options["y"] >= 0):
                degree = given[0] * options.get("y", 2)
            elif (
                (name in SUMS and jnp.issubdtype(options.get("new_dtype", float), jnp.floating))
                or (name == "div" and not given[1])
                or (name == "select_n" and not given[0])
            ):
                degree = max(given)
            else:
                degree = BEYOND_POLYNOMIAL
            degrees.update(dict.fromkeys(outputs, min(degree, BEYOND_POLYNOMIAL)))
        return max((degrees.get(i, 0) for i in self.results), default=0)

    def nonlinear(self, sources: Collection[int]) -> list[Operation]:
        """The operations that act on `sources` other than linearly."""
        varying = self.reached(sources)

        def linear(name: str, varies: list[bool]) -> bool:
            scaled = (name == "mul" and not all(varies)) or (name == "div" and not varies[1])
            return not any(varies) or name in SUMS or scaled

        return [op for op in self.operations if not linear(op.name, [i in varying for i in op.inputs])]

    def tame(self, sources: Collection[int]) -> bool:
        """Whether it is defined, with a finite slope, for all values of `sources`."""
        whole_power = lambda op: op.name == "integer_pow" and dict(op.params)["y"] >= 0
        return all(op.name in TAME or whole_power(op) for op in self.nonlinear(sources))

    def bends(self, sources: Collection[int]) -> float:
        """How many operations can make it turn as `sources` vary. A sine or a table counts without bound."""
        names = [op.name for op in self.nonlinear(sources) if op.name not in COMPARISONS | {"stop_gradient"}]
        return len(names) if BENDS.issuperset(names) else float("inf")

    def factors(self, sources: Collection[int], others: Collection[int]) -> tuple[set[int], set[int]] | None:
        """If the result is a product, its factors that depend on `sources`, and those that depend on `others`."""
        first, second = self.reached(sources), self.reached(others)
        mixed, slots = first & second, set(self.results)
        for name, _, inputs, outputs in reversed(self.operations):
            if mixed.intersection(outputs):
                if name not in ("mul", "div", "neg"):
                    return None
                slots.update(inputs)
        return slots & first - mixed, slots & second - mixed


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _extreme(top: bool, a: jax.Array, b: jax.Array) -> jax.Array:
    """The maximum or the minimum, whose own derivatives have a division that splits a step's loop on a CPU."""
    return jnp.maximum(a, b) if top else jnp.minimum(a, b)


@partial(_extreme.defjvp, symbolic_zeros=True)
def _extreme_jvp(
    top: bool, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    a, b = primals if top else primals[::-1]
    da, db = (jnp.zeros(d.shape, d.dtype) if isinstance(d, SymbolicZero) else d for d in tangents)
    # A choice, not a weighted sum: the branch that is not taken may be infinitely steep.
    return _extreme(top, *primals), jnp.where(a > b, da, jnp.where(a < b, db, (da + db) * 0.5))


@jax.custom_jvp
def _quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """a/b, whose derivative multiplies by 1/b. For a constant b that is found once, and divisions are slow."""
    return a / b


@partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    (a, b), (da, db), inverse = primals, tangents, 1 / primals[1]
    if not isinstance(db, SymbolicZero):
        da = -a * inverse * db if isinstance(da, SymbolicZero) else da - a * inverse * db
    return _quotient(a, b), da * inverse


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _custom(value: Program, slopes: Program, *inputs: jax.Array) -> jax.Array:
    """A function with a derivative of its own. `inputs` are the numbers of both programs, then the arguments."""
    return value(inputs[: len(value.numbers)], inputs[len(value.numbers) + len(slopes.numbers) :])[0]


@partial(_custom.defjvp, symbolic_zeros=True)
def _custom_jvp(
    value: Program, slopes: Program, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    first = len(value.numbers) + len(slopes.numbers)
    known = slopes(primals[len(value.numbers) : first], primals[first:])
    plain = len(primals) - len(known)  # the rule says nothing of what the function closes over
    result = _custom(value, slopes, *primals)
    total = jnp.zeros_like(result)
    for k, tangent in enumerate(tangents):
        if isinstance(tangent, SymbolicZero):
            continue
        moved = lambda v, k=k: _custom.fun(value, slopes, *primals[:k], v, *primals[k + 1 :])
        total += known[k - plain] * tangent if k >= plain else jax.jvp(moved, (primals[k],), (tangent,))[1]
    return result, total


_OWN: dict[str, Callable[..., list[jax.Array]]] = {
    "pack": lambda *parts, shape: [jnp.stack(parts).reshape(shape)],
    "unpack": lambda whole: list(jnp.ravel(whole)),
    "custom": lambda *inputs, value, slopes: [_custom(value, slopes, *inputs)],
}


def _primitive(name: str) -> Primitive:
    """The one that JAX publishes under this name, unless a formula has shown another."""
    if name not in PRIMITIVES:
        known = (vars(jax.lax) | vars(primitives)).values()
        PRIMITIVES[name] = next(item for item in known if isinstance(item, Primitive) and item.name == name)
    return PRIMITIVES[name]


def _apply(name: str, params: dict[str, Any], inputs: list[ArrayLike]) -> Sequence[jax.Array]:
    if name in _OWN:
        return _OWN[name](*inputs, **params)
    if name in ("max", "min", "div") and jnp.issubdtype(jnp.result_type(*inputs), jnp.floating):
        return [_quotient(*inputs) if name == "div" else _extreme(name == "max", *inputs)]
    primitive = _primitive(name)
    result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]
