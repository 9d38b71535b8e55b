"""Output times turned into equal blocks of steps, which is the shape that `lax.scan` needs.

StepResult n starts at start + n·dt. An output time between two steps is a partial step taken to the side: it is
recorded and then dropped, so it never changes the run. Steps are packed into *segments* of equal length,
each ending in at most one output and padded at the front with steps of length zero. Segments are packed
into *groups* of about √steps, the unit that reverse mode checkpoints.

All three sizes are powers of two, and groups past the end are skipped, so runs of similar length share one
compilation. An eager run has no reverse mode and visits only the groups that hold work. Its sizes are coarser
still, so that another end or a halved step seldom compiles again. On a CPU it also skips the empty steps. A GPU
cannot: in a loop of unknown length, the host would wait for the device in every step.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int

from nlcl_jax.backend.device import default_device
from nlcl_jax.backend.tree import Tree
from nlcl_jax.model import checks

Times = ArrayLike | Sequence[float]
Clock = tuple[Any, Any, Any]  # the start, the time step and the output times


class Schedule(Tree):
    first: Int[np.ndarray, "groups segments"]  # the number of the segment's first real step
    padding: Int[np.ndarray, "groups segments"]  # how many empty steps come before it
    fraction: Float[np.ndarray, "groups segments"]  # below 1 if the segment's last step is a partial one
    slot: Int[np.ndarray, "groups segments"]  # the output that the segment ends in, or `outputs` for none
    groups: np.int32  # how many groups hold real work
    final: np.int32  # the number of the last step
    last: np.float64  # the fraction of it that is taken; 0 if there is none
    length: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    partial: bool = eqx.field(static=True)  # whether steps follow a partial one, which must then be dropped
    skips_empty: bool = eqx.field(static=True)  # whether the loop begins after the padding

    @property
    def rows(self) -> tuple[Any, ...]:
        return self.first, self.padding, self.fraction, self.slot


def output_times(times: Times, start: float) -> np.ndarray:
    """Check the output times, and return them as an array."""
    checks.untraced(times, "times")
    given = checks.vector(np.atleast_1d(list(times) if isinstance(times, range) else times), "times")
    at_start = given == given.dtype.type(start)  # float32 rounds `start` too
    times = np.where(at_start, start, given.astype(float))
    if times.min() < start:
        raise ValueError(
            f"times must not be negative or before start = {start:g}, got {times.min():g}. "
            "The equation runs forward only; to begin earlier, pass start=."
        )
    if (fall := np.flatnonzero(np.diff(times) < 0)).size:
        raise ValueError(
            f"times must be sorted in increasing order, but {times[fall[0] + 1]:g} follows {times[fall[0]]:g}."
        )
    return times


def _power_below(number: float) -> int:
    return 2 ** math.floor(math.log2(max(number, 1)))


def check_steps(times: np.ndarray, start: float, dt: float, max_steps: int) -> None:
    """Refuse a run of too many steps."""
    if (needed := (float(times[-1]) - start) / dt) > min(max_steps, 2**31 - 2):
        raise ValueError(
            f"reaching t = {times[-1]:g} with dt = {dt:.3g} takes {needed:.3g} steps, past the limit of "
            f"max_steps = {max_steps:,}. Use fewer cells or an earlier time, or raise max_steps (up to 2**31 - 2)."
        )


def schedule_steps(
    times: np.ndarray, start: float, dt: float, max_steps: int, eager_cells: int | None = None
) -> Schedule:
    """Lay out the steps from `start` through the sorted `times`. For an eager run, give the number of its cells."""
    check_steps(times, start, dt, max_steps)
    position = (times - start) / dt
    rounding = 4 * np.finfo(float).eps * (np.abs(times) + abs(start)) / dt
    position = np.where(np.abs(position - np.round(position)) <= rounding, np.round(position), position)
    whole = np.floor(position).astype(int)
    rest = position - whole
    before = np.append(0, whole[:-1])
    steps = whole - before + (rest > 0)  # for each output

    # Padding wastes half a segment for each output, and ending a segment costs about half a step.
    length = _power_below(math.sqrt(steps.sum() / times.size))
    if skips_empty := bool(eager_cells) and default_device().platform == "cpu":
        length = 128 if (eager_cells or 0) <= 2**17 else 32  # Ctrl-C waits for the end of a segment
    elif eager_cells:
        length = max(size for size in (1, 4, 16, 128) if size <= length)
    counts = np.maximum(-(-steps // length), 1)
    output = np.repeat(np.arange(times.size), counts)
    rank = np.arange(output.size) - (np.cumsum(counts) - counts)[output]
    padding = (counts * length - steps)[output]
    last = rank == counts[output] - 1

    per_group = 1 if eager_cells else max(_power_below(math.sqrt(output.size * length)) // length, 1)
    groups = -(-output.size // per_group)
    doublings = (groups - 1).bit_length()
    total = 8 ** max(math.ceil(doublings / 3), 3) if eager_cells else per_group * 2**doublings

    def pack(values: np.ndarray, fill: float, dtype: DTypeLike) -> np.ndarray:
        return np.append(values, np.full(total - values.size, fill)).astype(dtype).reshape(-1, per_group)

    final = max(math.ceil(position[-1]) - 1, 0)  # empty steps never look past the last real one
    return Schedule(
        first=pack(
            np.minimum(before[output] + np.maximum(rank * length - padding, 0), final), final, np.int32
        ),
        padding=pack(np.where(rank == 0, padding, 0), length, np.int32),
        fraction=pack(np.where(last & (rest[output] > 0), rest[output], 1.0), 1.0, float),
        slot=pack(np.where(last, output, times.size), times.size, np.int32),
        groups=np.int32(groups),
        final=np.int32(final),
        last=np.float64(position[-1] - final),
        length=length,
        outputs=times.size,
        partial=bool(rest[:-1].any()),
        skips_empty=skips_empty,
    )
