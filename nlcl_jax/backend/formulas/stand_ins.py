"""Looking at a formula whose numbers are traced.

An eager `grad` or `vmap` carries its values, so the members of a batch are looked at as they are. Under `jit` a
number has no value yet. Others then stand in for it, and only what cannot depend on their choice is reported.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.landmarks import Landmarks, Spans, landmarks
from nlcl_jax.backend.formulas.operations import COMPARISONS, SUMS
from nlcl_jax.backend.formulas.program import Program
from nlcl_jax.backend.formulas.sampling import Formula, Path
from nlcl_jax.backend.internals import carried_values
from nlcl_jax.backend.tracing import is_traced

T = TypeVar("T")
Place = dict[Path, float]  # NaN along an argument where a traced number decides it
_MEMBERS = 8  # that are spread evenly over a larger batch. As many again have the extremes of its numbers.
_SHIFTS = (
    0.1303,
    0.2711,
    0.4201,
    0.5807,
    0.7229,
    0.8713,
)  # shares of a span, at which a traced place is tried


def members(tree: T) -> list[T]:
    """`tree` for some members of the batches that it is in. A number that has no value yet stays traced."""
    leaves, structure = jax.tree.flatten(tree)
    carried = {k: carried_values(leaf) for k, leaf in enumerate(leaves) if is_traced(leaf) and _real(leaf)}
    known = {k: found for k, found in carried.items() if found is not None}
    if not known:
        return [tree]
    sizes = {batch: n for values, own in known.values() for batch, n in zip(own, values.shape, strict=False)}
    total, picks = math.prod(sizes.values()), []
    for values, own in known.values() if total > _MEMBERS else ():
        sums = values.reshape(*values.shape[: len(own)], -1).sum(axis=-1)
        picks += [
            dict(zip(own, np.unravel_index(k, sums.shape), strict=True))
            for k in (sums.argmin(), sums.argmax())
        ]
    picks = list({tuple(pick.items()): pick for pick in picks}.values())[:_MEMBERS]
    for k in np.linspace(0, total - 1, min(total, _MEMBERS)).round().astype(int):
        picks.append(dict(zip(sizes, np.unravel_index(k, tuple(sizes.values())), strict=True)))

    def member(pick: dict[object, Any]) -> T:
        chosen = {k: values[(*(pick.get(b, 0) for b in own), ...)] for k, (values, own) in known.items()}
        return jax.tree.unflatten(structure, [chosen.get(k, leaf) for k, leaf in enumerate(leaves)])

    return list(map(member, picks))


def _real(number: Any) -> bool:
    return not jax.dtypes.issubdtype(number.dtype, jax.dtypes.extended)


def unknowns(fn: TracedFunction) -> dict[int, tuple[int, Any]]:
    """The slot of each traced number, or of each entry of a short array of them; its number, and where in it."""
    unpacked = {op.inputs[0]: op.outputs for op in fn.program.operations if op.name == "unpack"}
    found: dict[int, tuple[int, Any]] = {}
    for k, (slot, number) in enumerate(zip(fn.program.numbers, fn.numbers, strict=True)):
        if is_traced(number):
            entries: dict[int, tuple[int, Any]] = {
                own: (k, entry) for entry, own in enumerate(unpacked.get(slot, ()))
            }
            found |= entries or {slot: (k, slice(None))}
    return found


def standing_in(fn: TracedFunction, trial: int, chosen: dict[int, float] | None = None) -> Formula | None:
    """`fn` with unrelated positive numbers for its `unknowns`, or those `chosen`. None if one is no real number."""
    if any(is_traced(n) and not (_real(n) and n.dtype.kind == "f") for n in fn.numbers):
        return None
    draw = np.random.default_rng(trial).uniform
    numbers = [np.ones(n.shape, n.dtype) if is_traced(n) else n for n in fn.numbers]
    for slot, (k, where) in unknowns(fn).items():
        entries = numbers[k].reshape(-1)
        entries[where] = (chosen or {}).get(slot, draw(0.3, 0.9, entries[where].shape) * 5 ** (trial % 2))
    return Formula(fn, numbers)


def _role(program: Program, unknown: int, argument: int) -> str:
    """What a number does to the graph along an argument.

    It "scales" it if it only enters sums and products with it, "shifts" it if it enters as in x − p, and otherwise
    "shapes" it, as a width or a frequency does.
    """
    own, along = program.reached([unknown]), program.reached([argument], smoothly=True)
    # By how much each slot moves if both the argument and the number move by one; NaN if that is not constant.
    moves, role = {unknown: 1.0, argument: 1.0}, "scales"
    for name, _, inputs, outputs in program.operations:
        given = [moves.get(i, 0.0) for i in inputs]
        if name == "sub" or name in COMPARISONS:
            move = given[0] - given[1]
        else:
            move = (
                -given[0]
                if name == "neg"
                else sum(given)
                if name in SUMS
                else math.nan
                if any(given)
                else 0.0
            )
        moves.update(dict.fromkeys(outputs, 0.0 if name in COMPARISONS else move))
        linear = name in SUMS or name in ("mul", "select_n", "stop_gradient")
        read = inputs[1:] if name == "div" else () if linear else inputs
        if own.intersection(read) and along.intersection(read):
            if move != 0 and (name != "div" or given[1] != 0):
                return "shapes"
            role = "shifts"
    return role


def _with_stand_ins(
    fn: TracedFunction, spans: Spans, look: Callable[[Landmarks], Place | None]
) -> Place | None:
    spans, shifts = dict(spans), dict[int, Path]()
    for path, slot in zip(fn.paths, fn.program.arguments, strict=True):
        if path in spans and fn.degree(path):
            roles = {unknown: _role(fn.program, unknown, slot) for unknown in unknowns(fn)}
            shifting = [unknown for unknown, role in roles.items() if role == "shifts"]
            # Two shifts may be the two ends of one feature. Along such an argument nothing can be said.
            if "shapes" in roles.values() or len(shifting) > 1 or shifts.keys() & shifting:
                spans[path] = (0.47 * spans[path][0] + 0.53 * spans[path][1],) * 2
            else:
                shifts |= dict.fromkeys(shifting, path)
    if all(lo == hi or not fn.degree(path) for path, (lo, hi) in spans.items()):
        return None
    found = []
    for trial, share in enumerate(_SHIFTS if shifts else _SHIFTS[:2]):
        chosen = {k: (1 - share) * spans[path][0] + share * spans[path][1] for k, path in shifts.items()}
        if (formula := standing_in(fn, trial, chosen)) and (place := look(landmarks(formula, spans))):
            found.append(place)
    if len(found) < 2:
        return None
    open_ = lambda path: path in shifts.values() or spans[path][0] == spans[path][1]
    return {path: math.nan if open_(path) else value for path, value in found[0].items()}


def known_members(fn: TracedFunction) -> list[Formula]:
    """The members whose numbers are all known."""
    return list(dict.fromkeys(Formula(member) for member in members(fn) if not is_traced(member.numbers)))


def search(fn: TracedFunction, spans: Spans, look: Callable[[Landmarks], Place | None]) -> Place | None:
    """The first place that `look` finds in any member, whatever the numbers that have no value yet."""
    for member in members(fn):
        traced = is_traced(member.numbers)
        if (
            place := _with_stand_ins(member, spans, look)
            if traced
            else look(landmarks(Formula(member), spans))
        ):
            return place
    return None
