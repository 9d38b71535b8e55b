"""Where a formula stops being smooth: the edges of its roots' domains, its poles, and its switches."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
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
_MOST_EDGES = 32  # in one comparison with a table


def _acting_on(fn: TracedFunction, arguments: Sequence[Argument]) -> tuple[list[Operation], set[int]]:
    varying = fn.program.reached(fn.slots(*arguments))
    return [op for op in fn.program.operations if varying.intersection(op.inputs)], varying


def _roots(fn: TracedFunction, arguments: Sequence[Argument]) -> dict[tuple[int, ...], int]:
    """The slot of each operand that can leave its domain, by the outputs of its operation."""
    acting, varying = _acting_on(fn, arguments)
    return {op.outputs: op.inputs[0] for op in acting if op.name in _EDGES and op.inputs[0] in varying}


def has_roots(fn: TracedFunction, *arguments: Argument) -> bool:
    """Whether it takes a root, a power or a logarithm of something that varies with these arguments."""
    return bool(_roots(fn, arguments))


@partial(
    jax.jit, static_argnums=1
)  # a step calls it many times, and this way it is traced and differentiated once
def held_inside(
    fn: TracedFunction, arguments: tuple[Argument, ...], args: PyTree, nudged: PyTree, share: jax.Array
) -> PyTree:
    """`fn(*args)`, where an operand that has only just left its operation's domain is moved back inside.

    It has only just left if the `nudged` arguments bring it back. It is then put inside by `share` of the way that
    the nudge moved it, so that a root has a finite slope there.
    """
    roots = _roots(fn, arguments)
    operands = replace(fn.program.pruned(roots.values()), numbers=fn.program.numbers)
    numbers, nudged = jax.lax.stop_gradient((fn.numbers, nudged))
    moved = dict(zip(roots, operands(numbers, jax.tree.leaves(nudged)), strict=True))

    def inside(op: Operation, inputs: list[Any]) -> list[Any]:
        if op.outputs not in roots:
            return inputs
        operand, other = inputs[0], moved[op.outputs]
        margin = share.astype(other.dtype) * jnp.abs(other - jax.lax.stop_gradient(operand))
        limited = op.name != "pow" or inputs[1] != jnp.round(inputs[1])  # a whole power is defined everywhere
        for edge, side in _EDGES[op.name]:
            outside = (side * (operand - edge) < margin) & (side * (other - edge) > margin) & limited
            operand = jnp.where(outside, edge + side * margin, operand)
        return [operand, *inputs[1:]]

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
    absolute = {op.outputs[0]: op.inputs[0] for op in _acting_on(fn, [along])[0] if op.name == "abs"}
    for op in fn.program.operations:
        if not moving.intersection(op.inputs) or ignored.intersection(op.inputs):
            continue
        a, b = values[op.inputs[0]], values[op.inputs[-1]]
        if max(jnp.size(a), jnp.size(b)) > _MOST_EDGES or not jnp.issubdtype(
            jnp.result_type(a), jnp.floating
        ):
            continue
        if op.name in ("lt", "le", "gt", "ge"):
            # |u| < w has two edges, which may lie so close that |u| − w has the same sign on both sides.
            sides = (
                (values[absolute[slot]], -values[absolute[slot]]) if slot in absolute else (values[slot],)
                for slot in op.inputs
            )
            found += [left - right for left, right in itertools.product(*sides)]
        elif op.name == "sign":
            found.append(a)
        elif op.name in ("floor", "ceil", "round", "rem"):
            whole = a / b if op.name == "rem" else a + 0.5 * (op.name == "round")
            found.append(jnp.sin(math.pi * whole))
    return [entry for one in found for entry in (jnp.ravel(one) if jnp.ndim(one) else [one])]
