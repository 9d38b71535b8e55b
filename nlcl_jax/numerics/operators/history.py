"""Averages that read the past: at a delay τ, or through a memory that fades as e^(−s/τ)/τ.

The *nodes* are the starts of the steps. Between two nodes, and from the latest to a stage of the current step, η ∗ J is
taken as linear in time. That is second order for any τ, and never leaves the range of the values. A delay keeps its
nodes in a ring buffer. A memory m obeys τ·m′ = c − m, which is solved exactly for such a c, so τ never limits the step.
With both, the memory is that of the delayed value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nlcl_jax.backend.rows import read_row, write_row
from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import keep, materialise
from nlcl_jax.model.equations import NonlocalTerm
from nlcl_jax.numerics.mesh.ghost_cells import Mesh, offsets
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators.averages import AverageEntry

_STIFF = 50.0  # so many memory times on, nothing of the past is left
_SHORT = 0.02  # below so many, a series avoids the cancellation in the weights


class Buffer(NamedTuple):
    """What a delay fixes when a program is compiled."""

    nodes: int
    within_step: bool  # whether it may be shorter than a step, so that every stage needs a convolution

    @classmethod
    def of(cls, least: float, most: float, dt: float) -> "Buffer":
        """For a delay between two bounds. The size is rounded up by at most an eighth, for fewer compilations."""
        needed = math.ceil(most / dt * (1 + 1e-6)) + 3
        unit = 2 ** max(needed.bit_length() - 4, 3)
        return cls(-(-needed // unit) * unit, least < dt)


class History(NamedTuple):
    """The past of some entries of the averages, by their numbers."""

    buffers: dict[int, Float[Array, "nodes ..."]]  # node n lies in row n modulo their length
    memories: dict[
        int, Values
    ]  # each lacks only the share of the present value, which the next step computes
    latest: Int[Array, ""]  # the number of the latest node; −1 before the first step
    elapsed: Float[Array, ""]  # since then, in steps

    def without_buffers(self) -> "History":
        """All that must be put back to undo a step. The row that a step writes is not yet read by the state before."""
        return self._replace(buffers=dict.fromkeys(self.buffers))  # type: ignore[arg-type]


def _shares(span: Array, tau: Array) -> tuple[Array, Array]:
    """For a time `span`: the shares by which a memory moves toward c at its start, and then toward c at its end."""
    stiff = _STIFF * tau <= span
    z = jnp.where(stiff, _STIFF, span / jnp.where(stiff, 1.0, tau))
    long, short = jnp.where(z < _SHORT, 1.0, z), z < _SHORT
    faded = -jnp.expm1(-long)
    mean = jnp.where(stiff, tau / jnp.where(span > 0, span, 1.0), faded / long)  # of e^(−s/τ) over the span
    first = jnp.where(short, z / 2 - z**2 / 12 + z**4 / 720, 1 - long * jnp.exp(-long) / faded)
    return first, jnp.where(short, z / 2 - z**2 / 6 + z**3 / 24 - z**4 / 120 + z**5 / 720, 1 - mean)


def _toward(start: Values, end: Values, share: Array) -> Values:
    return start + share.astype(start.dtype) * (end - start)


class Recall(Tree):
    """How entries of the averages are read from their `History`. The dicts have the numbers of those entries."""

    delays: dict[int, Float[Array, ""]]  # in steps
    memories: dict[int, Float[Array, ""]]  # in steps
    buffers: tuple[Buffer | None, ...] = eqx.field(static=True)  # of every entry
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        averages: Sequence[NonlocalTerm],
        buffers: Sequence[Buffer | None],
        entries: Sequence[AverageEntry],
        mesh: Mesh,
        dt: Array,
    ) -> "Recall | None":
        """None if no entry reads the past."""
        own = dict(enumerate(averages[entry.average] for entry in entries))
        delays = {n: one.delay / dt.astype(float) for n, one in own.items() if one.delay is not None}
        memories = {n: one.memory / dt.astype(float) for n, one in own.items() if one.memory is not None}
        points = [len(offsets(mesh.profile, len(mesh.grids), entry.location)) for entry in entries]
        shapes = tuple((n,) * (n > 1) + mesh.shape(e.location) for n, e in zip(points, entries, strict=True))
        sizes = tuple(buffers[entry.average] if n in delays else None for n, entry in enumerate(entries))
        return cls(delays, memories, sizes, shapes) if delays or memories else None

    def reads_past(self, entry: int) -> bool:
        return entry in self.delays or entry in self.memories

    def blank(self, dtype: jnp.dtype) -> History:
        return History(
            {n: jnp.zeros((one.nodes, *self.shapes[n]), dtype) for n, one in enumerate(self.buffers) if one},
            {n: jnp.zeros(self.shapes[n], dtype) for n in self.memories},
            jnp.asarray(-1, jnp.int32),
            jnp.zeros((), dtype),
        )

    def _delayed(self, history: History, n: int, now: Values) -> Values:
        if (buffer := self.buffers[n]) is None:
            return now
        elapsed = history.elapsed.astype(float)
        back = self.delays[n] - elapsed  # steps before the latest node
        whole = jnp.clip(jnp.floor(jax.lax.stop_gradient(back)), 0, buffer.nodes - 3)

        def node(number: Array) -> Values:
            """Before the start it is as at the start. Reverse mode keeps this row, and so needs no old buffer."""
            row = jax.lax.rem(jnp.maximum(number, 0), jnp.int32(buffer.nodes))
            return keep(read_row(history.buffers[n], row))

        later, earlier = (node(history.latest - whole.astype(jnp.int32) - k) for k in (0, 1))
        if not buffer.within_step:
            return _toward(later, earlier, back - whole)
        share = jnp.where(back < 0, -back / jnp.where(elapsed > 0, elapsed, 1.0), back - whole)
        return _toward(later, jnp.where(back < 0, now, earlier), share)

    def seen(self, history: History, now: Sequence[Values], first: int = 0) -> list[Values]:
        """What the laws read at the end of a history, if the entries from `first` on then have the values `now`."""

        def one(n: int, value: Values) -> Values:
            if not self.reads_past(n):
                return value
            value = self._delayed(history, n, value)
            if n in self.memories:
                share = _shares(history.elapsed.astype(float), self.memories[n])[1]
                value = _toward(history.memories[n], value, share)
            return materialise(value)

        return [one(n, value) for n, value in enumerate(now, first)]

    def between_steps(self, history: History, now: Sequence[Values], first: int = 0) -> list[Values]:
        """As `seen`, also for a run that has not begun."""
        pairs = zip(now, self.seen(history, now, first), strict=True)
        return [jnp.where(history.latest < 0, *pair) for pair in pairs]

    def node(self, history: History, now: Sequence[Values]) -> "Node":
        """The start of a step, at which all entries have the values `now`."""
        number, zero = history.latest + 1, jnp.zeros_like(history.elapsed)
        buffers = {
            n: write_row(rows, jax.lax.rem(number, jnp.int32(len(rows))), now[n])
            for n, rows in history.buffers.items()
        }
        extended = History(buffers, {}, number, zero)
        delayed = [self._delayed(extended, n, value) for n, value in enumerate(now)]
        seen = list(delayed)
        for n, tau in self.memories.items():
            share = jnp.where(number > 0, _shares(jnp.ones_like(tau), tau)[1], 1.0)
            seen[n] = _toward(history.memories[n], delayed[n], share)
        seen = [materialise(value) if self.reads_past(n) else value for n, value in enumerate(seen)]
        return Node(self, history, extended, delayed, seen)


class Node(NamedTuple):
    """The start of a step."""

    recall: Recall
    before: History
    extended: History  # by this node, but with no memories
    delayed: list[Values]  # each entry, before any memory acts on it
    seen: list[Values]

    def ahead(self, fraction: Array) -> History:
        """The history, so far into the step."""
        memories = {
            n: _toward(self.seen[n], self.delayed[n], _shares(fraction.astype(float), tau)[0])
            for n, tau in self.recall.memories.items()
        }
        return self.extended._replace(memories=memories, elapsed=fraction)

    def after(self, fraction: Array) -> History:
        """As `ahead`, but a step of no length leaves the history as it was."""
        taken = lambda new, old: jnp.where(fraction > 0, new, old)
        rest = jax.tree.map(taken, self.ahead(fraction).without_buffers(), self.before.without_buffers())
        return rest._replace(buffers=self.extended.buffers)
