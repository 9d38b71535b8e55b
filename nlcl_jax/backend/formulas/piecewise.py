"""A formula in pieces along one argument, cut where it compares a linear function of that argument."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.operations import ORDERINGS
from nlcl_jax.backend.formulas.program import Program

_JUMPS, _KINKS = ORDERINGS | {"sign"}, {"max", "min", "abs"}


class Pieces(NamedTuple):
    cuts: tuple[Program, ...]  # each gives two values that are equal at a cut, or one that is zero there
    within: Program  # tells the degree and the jumps of the formula between its cuts; it cannot be run


@lru_cache(1024)
def _pieces(program: Program, slots: frozenset[int]) -> Pieces:
    cuts, operations = [], []
    for op in program.operations:
        if op.name in _JUMPS | _KINKS and (sides := program.pruned(op.inputs)).degree(slots) == 1:
            cuts.append(sides)
            # Within a piece a comparison is a constant, and a maximum is one of its operands.
            operations += [op._replace(name="add")] if op.name in _KINKS else []
        else:
            operations.append(op)
    return Pieces(tuple(dict.fromkeys(cuts)), replace(program, operations=tuple(operations)))


def pieces(fn: TracedFunction, argument: int) -> Pieces:
    return _pieces(fn.program, fn.slots(argument))


def cut_points(fn: TracedFunction, *others: PyTree) -> list[jax.Array]:
    """The values of the last argument at which `fn` is cut, given its `others`. They have true derivatives."""
    numbers, zero = dict(zip(fn.program.numbers, fn.numbers, strict=True)), jnp.zeros((), fn.results[0].dtype)

    def root(sides: Program) -> jax.Array:
        def gap(u: jax.Array) -> jax.Array:
            first, *second = sides([numbers[slot] for slot in sides.numbers], jax.tree.leaves((others, u)))
            return (first - second[0] if second else first).astype(zero.dtype)

        value, slope = jax.jvp(gap, (zero,), (jnp.ones_like(zero),))
        return (-value / jnp.where(slope == 0, 1.0, slope)).ravel()  # a needless cut does no harm

    return [one for sides in pieces(fn, len(others)).cuts for one in root(sides)]
