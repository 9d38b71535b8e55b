"""Where a formula stops being smooth: the edges of its roots' domains, its poles, and its switches."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from nlcl_jax.backend.formulas.functions import Argument, TracedFunction
from nlcl_jax.backend.formulas.program import Operation

# For each operation that is undefined beyond some operand: that edge, and the side on which it is defined.
_EDGES = {name: [(0, 1)] for name in ("sqrt", "rsqrt", "pow", "log")}
_EDGES |= {"log1p": [(-1, 1)], "acosh": [(1, 1)]}
_EDGES |= {name: [(-1, 1), (1, -1)] for name in ("asin", "acos", "atanh")}


def _acting_on(fn: TracedFunction, arguments: Sequence[Argument]) -> tuple[list[Operation], set[int]]:
    varying = fn.program.reached(fn.slots(*arguments))
    return [op for op in fn.program.operations if varying.intersection(op.inputs)], varying


def _roots(fn: TracedFunction, arguments: Sequence[Argument]) -> set[int]:
    acting, varying = _acting_on(fn, arguments)
    return {op.outputs[0] for op in acting if op.name in _EDGES and op.inputs[0] in varying}


def has_roots(fn: TracedFunction, *arguments: Argument) -> bool:
    """Whether it takes a root, a power or a logarithm of something that varies with these arguments."""
    return bool(_roots(fn, arguments))


def held_inside(
    fn: TracedFunction,
    arguments: Sequence[Argument],
    args: PyTree,
    nudged: Sequence[PyTree],
    share: jax.Array,
) -> PyTree:
    """`fn(*args)`, where an operand that has only just left its operation's domain is moved back inside.

    It has only just left if one of the `nudged` sets of arguments brings it back. It is then put inside by `share`
    of the way that the nudge moved it, so that a root has a finite slope there.
    """
    roots = _roots(fn, arguments)
    others = [fn.program.values(fn.numbers, jax.tree.leaves(jax.lax.stop_gradient(one))) for one in nudged]

    def inside(op: Operation, inputs: list[Any]) -> list[Any]:
        if not (op.outputs and op.outputs[0] in roots):
            return inputs
        operand = held = inputs[0]
        limited = op.name != "pow" or inputs[1] != jnp.round(inputs[1])  # a whole power is defined everywhere
        for edge, side in _EDGES[op.name]:
            for other in others:
                moved = jax.lax.stop_gradient(other[op.inputs[0]])
                margin = share * jnp.abs(moved - jax.lax.stop_gradient(operand))
                outside = (side * (operand - edge) < margin) & (side * (moved - edge) > margin) & limited
                held = jnp.where(outside, edge + side * margin, held)
        return [held, *inputs[1:]]

    values = fn.program.values(fn.numbers, jax.tree.leaves(args), inside)
    return jax.tree.unflatten(fn.structure, [jnp.asarray(values[slot]) for slot in fn.program.results])


def denominators(fn: TracedFunction, arguments: Sequence[Argument], *args: PyTree) -> list[jax.Array]:
    """Each single number that it divides by, and that varies with these arguments."""
    acting, varying = _acting_on(fn, arguments)
    slots = [op.inputs[1] for op in acting if op.name == "div"]
    slots += [op.inputs[0] for op in acting if op.name == "integer_pow" and dict(op.params)["y"] < 0]
    if not (slots := [slot for slot in slots if slot in varying]):
        return []
    values = fn.program.values(fn.numbers, jax.tree.leaves(args))
    return [values[slot] for slot in slots if not jnp.ndim(values[slot])]


def switches(
    fn: TracedFunction, along: Argument, without: Sequence[Argument], *args: PyTree
) -> list[jax.Array]:
    """Numbers that change sign wherever it jumps `along` one argument, at a place that ignores those `without`."""
    moving, ignored = (fn.program.reached(fn.slots(*some)) for some in ([along], without))
    values, found = fn.program.values(fn.numbers, jax.tree.leaves(args)), []
    for op in fn.program.operations:
        if not moving.intersection(op.inputs) or ignored.intersection(op.inputs):
            continue
        a, b = values[op.inputs[0]], values[op.inputs[-1]]
        if jnp.ndim(a) or not jnp.issubdtype(jnp.result_type(a), jnp.floating):
            continue
        if op.name in ("lt", "le", "gt", "ge"):
            found.append(a - b)
        elif op.name == "sign":
            found.append(a)
        elif op.name in ("floor", "ceil", "round", "rem"):
            whole = a / b if op.name == "rem" else a + 0.5 * (op.name == "round")
            found.append(jnp.sin(math.pi * whole))
    return found
