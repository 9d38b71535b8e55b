"""Where a formula truly jumps. One that compares its argument may still be continuous, as a triangular law is."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nlcl_jax.backend.compiling import remembered
from nlcl_jax.backend.formulas.functions import Argument, TracedFunction
from nlcl_jax.backend.formulas.landmarks import ALL_NUMBERS, with_midpoints, zeros
from nlcl_jax.backend.formulas.sampling import Formula, Path, Slots
from nlcl_jax.backend.formulas.stand_ins import members, standing_in, unknowns
from nlcl_jax.backend.internals import may_have_derivative
from nlcl_jax.backend.tracing import is_traced

ROUNDING = 1e-6  # the largest `Crossing.size` that the rounding of a formula's numbers to float32 explains
_LINES = 32  # along one argument, each at other values of the rest
_BRACKETS = 128  # that are closed in on, for each operation
_PARTS = np.linspace(0, 1, 65)  # into which each round cuts a bracket


class Crossing(NamedTuple):
    """A point at which an operation inside a formula jumps."""

    outputs: tuple[int, ...]  # of that operation
    at: float
    size: float  # of the formula's own jump there, over its values and its variation nearby
    ratio: float  # of the smaller of its two values to the larger


def _lines(fn: Formula, path: Path) -> tuple[np.ndarray, dict[Path, np.ndarray]]:
    """Samples of every size along one argument, and in a column the other arguments, at and between their landmarks."""
    ones = dict.fromkeys(fn.read, 1.0)
    marks = {own: with_midpoints(np.unique(zeros(fn, own, ALL_NUMBERS, ones))) for own in fn.read}
    others, rng = {}, np.random.default_rng(0)
    for own in (own for own in fn.read if own != path):
        tried = np.r_[marks[own], 2.7 * np.abs(marks[own]).max() or 1.0]
        tried = (
            tried[tried >= 0] if own[0] > 1 else tried
        )  # the arguments after (t, x) are densities and averages
        others[own] = np.concatenate([rng.permutation(tried) for _ in range(-(-_LINES // tried.size))])[
            :_LINES, None
        ]
    return np.unique(np.r_[ALL_NUMBERS, rng.permutation(marks[path])[:1024]]), others


@remembered
def crossings(fn: Formula, path: Path) -> list[Crossing]:
    """Each is found between two samples, which then close in on it until they are neighbours in floating point."""
    if not fn.may_jump(path):
        return []
    along, others = _lines(fn, path)

    def decided(slots: Slots, shape: tuple[int, ...]) -> np.ndarray:
        return np.array(
            [np.broadcast_to(np.nan_to_num(v), shape) for _, v in fn.decisions(slots, path)], float
        )

    with np.errstate(all="ignore"):
        slots = fn.slots(at := others | {path: along[None]})
        values, operations = fn.result(slots, at), [op for op, _ in fn.decisions(slots, path)]
        changes = [np.argwhere(np.diff(own)) for own in decided(slots, values.shape)]
        pick = np.random.default_rng(0).permutation
        brackets = [(k, *bracket) for k, own in enumerate(changes) for bracket in pick(own)[:_BRACKETS]]
        if not brackets:
            return []
        (which, line, first), each = np.array(brackets).T, np.arange(len(brackets))
        at, ends = {own: column[line] for own, column in others.items()}, along[first[:, None] + [0, 1]]
        for _ in range(9):
            points = ends[:, :1] * (1 - _PARTS) + ends[:, 1:] * _PARTS
            own = decided(fn.slots(at | {path: points}), points.shape)[which, each]
            past = np.maximum((own != own[:, :1]).argmax(axis=1), 1)
            ends = points[each[:, None], past[:, None] + [-1, 0]]
        sides = fn(at | {path: ends})
        nearby = values[line[:, None], np.clip(first[:, None] + np.arange(-2, 4), 0, along.size - 1)]
        variation = np.ptp(np.where(np.isfinite(nearby), nearby, sides[:, :1]), axis=1)
        jump, (small, large) = np.abs(sides[:, 1] - sides[:, 0]), np.sort(np.abs(sides), axis=1).T
        size = np.nan_to_num(jump / (large + 100 * np.maximum(variation - jump, 0)))
        found = zip(which, ends.mean(axis=1), size, np.nan_to_num(small / large), strict=True)
    return [Crossing(operations[k].outputs, *map(float, rest)) for k, *rest in found]


def _trials(fn: TracedFunction) -> list[Formula | None]:
    return [standing_in(fn, trial) for trial in (0, 1)] if is_traced(fn.numbers) else [Formula(fn)]


def jumps_along(fn: TracedFunction, path: Path, least: float, surely: bool) -> Iterator[float]:
    """The values of an argument at which any member jumps by more than `least`; NaN where a traced number sets one.

    Numbers that have no value yet may be related so as to close a jump. With `surely`, such a jump is left out.
    """
    if not fn.may_jump(path):
        return
    for member in members(fn):
        trials = _trials(member)
        if None in trials:
            yield from [] if surely else [math.nan]
            continue
        first, last = ([c for c in crossings(trials[k], path) if c.size > least] for k in (0, -1))
        for one in first:
            same = [other for other in last if other.outputs == one.outputs]
            alike = any(math.isclose(one.ratio, other.ratio, rel_tol=1e-5) for other in same)
            if alike or not surely or (same and len(unknowns(member)) == 1):
                fixed = any(math.isclose(one.at, other.at, rel_tol=1e-5) for other in same)
                yield one.at if fixed else math.nan


def jump_movers(fn: TracedFunction, *places: Argument) -> list[int]:
    """Which of its traced numbers move a jump along the arguments `places`, for any member."""
    program, paths = fn.program, fn.paths_of(*places)
    jumps = program.jumps(fn.slots(*places))
    moved = {
        k: {op.outputs for op in jumps if not reached.isdisjoint(op.inputs)}
        for k, (slot, number) in enumerate(zip(program.numbers, fn.numbers, strict=True))
        if jumps and may_have_derivative(number) and (reached := program.reached([slot], smoothly=True))
    }
    suspects: set[tuple[int, ...]] = set().union(*moved.values())
    # An operation is cleared only if it was seen to switch, and the formula went on smoothly each time.
    cleared = set(suspects)
    for formula in (formula for member in (members(fn) if suspects else ()) for formula in _trials(member)):
        found = [one for path in paths for one in crossings(formula, path)] if formula else []
        cleared &= {one.outputs for one in found} - {one.outputs for one in found if one.size > ROUNDING}
        if not cleared:
            break
    return [k for k, own in moved.items() if own - cleared]
