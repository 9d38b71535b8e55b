"""The one time loop, for forward runs and for gradients."""

import math
from functools import partial
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.steps import as_one_kernel, repeatable
from nlcl_jax.model.boundaries import Periodic
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.methods.base import Method
from nlcl_jax.numerics.status import Code, first_fault
from nlcl_jax.numerics.stepping.monitor import LONGEST_WAIT, Monitor
from nlcl_jax.numerics.stepping.schedule import Clock, Schedule

Outputs = dict[str, PyTree]  # fields of `Solution`, and a status code
Rows = tuple[jax.Array, ...]  # a part of `Schedule.rows`
_IMBALANCE = {4: 1e-2, 8: 1e-8}  # the share of the mass that rounding can explain, by the bytes of a number


class Totals(NamedTuple):
    crossed: Float[Array, "species sides"]  # the mass that has passed each side
    produced: Float[Array, " species"] | None  # and that the sources have added
    turnover: Float[Array, " species"] | None  # the same, with each step's part taken as positive


class Carry(NamedTuple):
    """What passes from one step to the next."""

    state: PyTree
    totals: Totals
    monitor: Monitor


class Progress(NamedTuple):
    """A run, and the outputs that it has filled in so far, with a first axis for the times."""

    run: Carry
    outputs: Outputs


def _variation(method: Method, rho: Values, species: int) -> Float[Array, ""]:
    total, volume = jnp.zeros((), rho.dtype), math.prod(grid.h for grid in method.grids)
    for axis, (grid, (side, _)) in enumerate(
        zip(method.grids, method.equations.species[species].sides, strict=True)
    ):
        first, last = (jax.lax.index_in_dim(rho, row, axis) for row in (0, -1))
        ring = jnp.abs(first - last).sum() if isinstance(side, Periodic) else 0.0
        total += volume / grid.h * (jnp.abs(jnp.diff(rho, axis=axis)).sum() + ring)
    return total


def _by_average(method: Method, values: list[Values]) -> Values | dict[str, Values]:
    return (
        values[0]
        if method.equations.names is None
        else dict(zip(method.shown_names or (), values, strict=True))
    )


def _observe(method: Method, record: TracedFunction | None, run: Carry, t: jax.Array) -> Outputs:
    rho, (crossed, produced, turnover), named = (
        method.densities(run.state),
        run.totals,
        method.equations.named,
    )
    mass, size = method.integrals(rho)
    assert method.content is not None
    gained = (crossed[:, ::2] - crossed[:, 1::2]).sum(axis=1) + (0.0 if produced is None else produced)
    scale = jnp.maximum(size, run.monitor.largest) + method.content[1] + jnp.abs(crossed).sum(axis=1)
    scale += 0.0 if turnover is None else turnover
    unbalanced = jnp.abs(mass - method.content[0] - gained) > _IMBALANCE[mass.dtype.itemsize] * scale + 1e-30
    return {
        "rho": named(rho) if record is None else None,
        "recorded": None if record is None else record(t, named(rho)),
        "mass": named(list(mass)),
        "total_variation": named([_variation(method, u, i) for i, u in enumerate(rho)]),
        "boundary_flux": named(list(crossed)),
        "source": None if produced is None else named(list(produced)),
        "averages": None
        if method.shown_names is None
        else _by_average(method, method.averages(run.state, t)),
        "fault": first_fault((unbalanced.any(), Code.MASS_IMBALANCE), (True, method.audit(run.state, t))),
    }


def _blank(method: Method, record: TracedFunction | None, xp: ModuleType, *leading: int) -> Outputs:
    """Zeros in the shapes of what `_observe` returns. To trace it for them would be a tenth of a small run."""
    equations, cells = method.equations, [grid.cells for grid in method.grids]
    zeros = lambda *shape, dtype=method.dt.dtype: xp.zeros((*leading, *shape), dtype)
    each = lambda *shape: equations.named([zeros(*shape) for _ in equations.species])
    averages = lambda: [zeros(*cells, *[one.entries] * (one.entries > 1)) for one in equations.averages]
    return {
        "averages": None if method.shown_names is None else _by_average(method, averages()),
        "rho": each(*cells) if record is None else None,
        "recorded": record and jax.tree.map(lambda s: zeros(*s.shape, dtype=s.dtype), record.shapes),
        "mass": each(),
        "total_variation": each(),
        "boundary_flux": each(2 * len(cells)),
        "source": each() if equations.has_source else None,
        "fault": zeros(dtype=xp.int32),
    }


def begin(
    method: Method,
    record: TracedFunction | None,
    outputs: int,
    xp: ModuleType,
    longest_wait: int = LONGEST_WAIT,
) -> Progress:
    """The run before its first step, in new arrays of `xp`: `jax.numpy`, or NumPy, which compiles nothing."""
    dtype, species = method.dt.dtype, len(method.equations.species)
    by_sources = (xp.zeros(species, dtype) if method.equations.has_source else None for _ in range(2))
    totals = Totals(xp.zeros((species, 2 * len(method.grids)), dtype), *by_sources)
    run = Carry(jax.tree.map(xp.array, method.initial), totals, Monitor.blank(method, xp, longest_wait))
    return Progress(run, _blank(method, record, xp, outputs))


def _group(
    method: Method,
    record: TracedFunction | None,
    schedule: Schedule,
    clock: Clock,
    run: Carry,
    rows: Rows,
    one_kernel: bool = False,
) -> tuple[Carry, Outputs]:
    """Take the steps of one group. Returns the run, and for each segment an output, or zeros if it has none."""
    start, dt, times = clock
    dtype = method.dt.dtype
    add = partial(jax.tree.map, jnp.add)

    def one_step(run: Carry, number: jax.Array, t: jax.Array, fraction: jax.Array) -> Carry:
        result = method.advance(run.state, t, fraction)
        turnover = None if result.produced is None else jnp.abs(jax.lax.stop_gradient(result.produced))
        monitor = run.monitor.after_step(method, result, number, jnp.asarray(schedule.final), fraction)
        return Carry(
            result.state, add(run.totals, Totals(result.crossed, result.produced, turnover)), monitor
        )

    advance = repeatable(one_step, run, schedule.final, method.dt, method.dt)
    saved = lambda run: (method.undoable(run.state), run.totals) if schedule.partial else None

    def segment(run: Carry, row: Rows) -> tuple[Carry, Outputs]:
        first, padding, last_fraction, slot = row
        k = jnp.arange(schedule.length, dtype=jnp.int32)
        numbers = first + jnp.maximum(k - padding, 0)
        clock = (start + numbers.astype(dt.dtype) * dt).astype(dtype)
        fractions = jnp.where(k < padding, 0.0, jnp.where(k == schedule.length - 1, last_fraction, 1.0))

        def step(carry: tuple[Carry, PyTree], moment: Rows) -> tuple[tuple[Carry, PyTree], None]:
            run = carry[0]
            return (advance(run, *moment), saved(run)), None

        # Each segment sums its own totals from zero, or float32 would lose the steps of a long run to rounding.
        earlier, run = run, run._replace(totals=jax.tree.map(jnp.zeros_like, run.totals))
        carry = run, saved(run)
        moments = jnp.where(k < padding, -1, numbers), clock, fractions.astype(dtype)

        def steps(carry: tuple[Carry, PyTree], moments: Rows) -> tuple[Carry, PyTree]:
            if not schedule.skips_empty:
                return jax.lax.scan(step, carry, moments)[0]
            at = lambda k: tuple(
                jax.lax.dynamic_index_in_dim(one, k, 0, False, allow_negative_indices=False)
                for one in moments
            )
            return jax.lax.fori_loop(
                padding, jnp.int32(schedule.length), lambda k, carry: step(carry, at(k))[0], carry
            )

        run, before = steps(carry, moments)
        cfl = run.monitor.cfl
        if not schedule.skips_empty:  # an empty step looks at the state of the next real one, if there is one
            cfl = jax.tree.map(partial(jnp.where, padding < schedule.length), cfl, earlier.monitor.cfl)
        monitor = run.monitor._replace(cfl=cfl).after_segment(method, run.state, schedule.length - padding)
        whole = Carry(run.state, add(earlier.totals, run.totals), monitor)
        output = jax.lax.cond(
            slot < schedule.outputs,
            lambda: _observe(method, record, whole, times[slot].astype(dtype)),
            lambda: _blank(method, record, jnp),
        )
        if method.jumps_ahead:
            # One step from rest can bring a density for which it was far too long. Twice too long does no harm yet.
            last = lambda: (
                jax.lax.stop_gradient(method.final_cfl(run.state, clock[-1]))
                * schedule.last.astype(dtype)
                / 2
            )
            monitor = monitor._replace(
                final_cfl=jax.lax.cond(slot == schedule.outputs - 1, last, lambda: monitor.final_cfl)
            )
        state, totals = run.state, run.totals
        if schedule.partial:  # a partial step is dropped, but not what the monitor saw of it
            state, totals = jax.tree.map(partial(jnp.where, last_fraction < 1), before, saved(run))
            state = eqx.combine(state, run.state)
        return Carry(state, add(earlier.totals, totals), monitor), output

    if rows[0].size > 1:
        return jax.lax.scan(segment, run, rows)
    row = tuple(row[0] for row in rows)  # a scan would copy what reverse mode stores
    run, output = as_one_kernel(segment, run, row) if one_kernel else segment(run, row)
    return run, jax.tree.map(lambda leaf: leaf[None], output)


def _store(outputs: Outputs, slots: jax.Array, new: Outputs) -> Outputs:
    """Outputs start at zero, and are added to because that has a cheap derivative."""

    def add(old: jax.Array, new: jax.Array) -> jax.Array:
        if len(old) == 1:  # a scatter would be a loop of its own
            return old + new.sum(axis=0, dtype=old.dtype, keepdims=True)
        at = old.at[jnp.minimum(slots, len(old) - 1)]  # a segment with no output adds zeros
        return (at.max if old.dtype == bool else at.add)(
            new, mode="promise_in_bounds", wrap_negative_indices=False
        )

    return jax.tree.map(add, outputs, new)


def march(method: Method, record: TracedFunction | None, schedule: Schedule, clock: Clock) -> Progress:
    """The whole run, as a scan over groups that reverse mode checkpoints."""
    take = jax.checkpoint(partial(_group, method, record, schedule, clock), prevent_cse=False)

    def group(progress: Progress, item: tuple[jax.Array, Rows]) -> tuple[Progress, None]:
        live, rows = item
        blank = lambda leaf: jnp.zeros((rows[0].size, *leaf.shape[1:]), leaf.dtype)
        skip = lambda run, rows: (run, jax.tree.map(blank, progress.outputs))
        run, new = jax.lax.cond(live, take, skip, progress.run, rows)
        return Progress(run, _store(progress.outputs, rows[-1], new)), None

    live = jnp.arange(len(schedule.first), dtype=jnp.int32) < schedule.groups
    return jax.lax.scan(group, begin(method, record, schedule.outputs, jnp), (live, schedule.rows))[0]


def stretch(
    method: Method,
    record: TracedFunction | None,
    schedule: Schedule,
    clock: Clock,
    groups: tuple[np.int32, np.int32],
    progress: Progress,
    one_kernel: bool = False,
) -> Progress:
    """The part of the run in the half-open range `groups`. It has no reverse mode.

    `one_kernel` asks for each segment as one function, and needs a program for one core of a CPU.
    """

    def group(index: jax.Array, progress: Progress) -> Progress:
        rows = tuple(row[index] for row in schedule.rows)
        run, new = _group(method, record, schedule, clock, progress.run, rows, one_kernel)
        return Progress(run, _store(progress.outputs, rows[-1], new))

    return jax.lax.fori_loop(*groups, group, progress)
