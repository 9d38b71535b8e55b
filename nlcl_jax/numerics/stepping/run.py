"""The time loop driven to its end, under a transformation or eagerly, and judged."""

import math
import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nlcl_jax.backend.compiling import compiled, on_device
from nlcl_jax.backend.derivatives import differentiable
from nlcl_jax.backend.device import default_device, one_core_options
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.pieces import in_pieces
from nlcl_jax.backend.sharding import sharded_by_compiler
from nlcl_jax.backend.steps import ONE_KERNEL_OPTIONS
from nlcl_jax.host.interrupt import deferred_interrupt
from nlcl_jax.host.machine import cores
from nlcl_jax.model.functions import with_fields
from nlcl_jax.numerics.mesh.grid import cell_count
from nlcl_jax.numerics.methods.base import Inputs, Layout, Method
from nlcl_jax.numerics.planning.arguments import Plan, Reach, discretise
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.status import Code, Interrupted, Status, first_fault
from nlcl_jax.numerics.stepping import loop
from nlcl_jax.numerics.stepping.loop import Progress
from nlcl_jax.numerics.stepping.monitor import LONGEST_WAIT, Monitor
from nlcl_jax.numerics.stepping.schedule import Clock, Schedule

_SECONDS = 0.4  # the length of a stretch
_SPLIT = 2**15  # cells
_FIRST_STRETCH = 2**20  # cells times steps
_VALUES = ("rho", "recorded", "mass", "total_variation", "boundary_flux", "source", "averages")
MOST_GROWTH = math.log(2)  # a run fails if its steps double an oscillation


def _verdict(method: Method, progress: Progress, xp: ModuleType) -> tuple[Any, Any]:
    """The status code of the run so far, and its CFL number."""
    state, monitor, outputs = progress.run.state, progress.run.monitor, progress.outputs
    stepped: Any = sum(xp.max(xp.asarray(part)) for part in monitor.cfl.values())
    cfl = xp.where(
        method.unstable(final := xp.asarray(monitor.final_cfl)), xp.maximum(stepped, final), stepped
    )
    # A NaN never heals, so the last state shows any that arose; the masses show those of partial steps.
    fields = jax.tree.leaves((state[0], outputs["mass"]))
    finite = xp.array([xp.isfinite(xp.asarray(field)).all() for field in fields]).all()
    before, during = xp.asarray(method.fault), xp.asarray(0 if monitor.fault is None else monitor.fault)
    # After a step has met a fault the CFL number is no longer noted, so an instability that shows came first.
    code = first_fault(
        (before != 0, before),
        (method.unstable(stepped) & ((during == 0) | (not method.faults_first)), Code.UNSTABLE),
        (during != 0, during),
        (method.unstable(cfl) | (xp.asarray(monitor.inflated) > MOST_GROWTH), Code.UNSTABLE),
        (~finite, Code.NON_FINITE),
        (True, xp.maximum(xp.asarray(monitor.late_fault), xp.asarray(outputs["fault"]).max())),
    )
    return code, cfl


def judge(method: Method, clock: Clock, progress: Progress, xp: ModuleType) -> Solution:
    """The solution so far, with its status. `xp` is `jax.numpy`, or NumPy in an eager run."""
    code, cfl = _verdict(method, progress, xp)
    outputs = {name: value for name, value in progress.outputs.items() if name != "fault"}
    # Far from zero, float32 could not tell the centres apart.
    centres: list[Any] = [
        *(grid.centres().astype(float if grid.origin else cfl.dtype) for grid in method.grids),
        None,
    ]
    return Solution(
        t=clock[2],
        x=centres[0],
        y=centres[1],
        solid=method.solid,
        dt=clock[1],
        cfl=cfl,
        status=Status(code),
        **outputs,
    )


def traced_run(plan: Plan, record: TracedFunction | None, schedule: Schedule, clock: Clock) -> Solution:
    """The whole run as one pure computation. A failure shows in its status and as NaN."""
    return sharded_by_compiler(partial(_whole, plan.layout), plan.inputs, plan.reach, record, schedule, clock)


@compiled(static=(0,))
def _whole(layout: Layout, *arguments: PyTree) -> Solution:
    def run(
        inputs: Inputs, reach: Reach, record: TracedFunction | None, schedule: Schedule, clock: Clock
    ) -> tuple[PyTree, Solution, jax.Array]:
        method = discretise(inputs, layout, reach, *clock[:2])
        solution = judge(method, clock, in_pieces(loop.march, method, record, schedule, clock), jnp)
        values = {name: getattr(solution, name) for name in _VALUES}
        facts = jax.tree.map(jnp.asarray, with_fields(solution, **dict.fromkeys(_VALUES)))
        return values, facts, solution.ok

    values, facts = differentiable(run, *arguments)
    return with_fields(facts, **values)


def _each_value(change: Callable[[jax.Array], jax.Array], solution: Solution) -> Solution:
    return with_fields(solution, **{name: jax.tree.map(change, getattr(solution, name)) for name in _VALUES})


@dataclass
class Stretches:
    """A run that advances a fraction of a second at a time. `take` is `loop.stretch`, given all but its last two."""

    take: Callable[[tuple[np.int32, np.int32], Progress], Progress]
    progress: Progress
    total: int
    done: int = 0
    stride: int = 1

    def advance(self) -> None:
        began, until = time.perf_counter(), min(self.done + self.stride, self.total)
        self.progress = jax.block_until_ready(
            self.take((np.int32(self.done), np.int32(until)), self.progress)
        )
        fitting = int(self.stride * _SECONDS / (time.perf_counter() - began))
        self.done, self.stride = until, max(1, min(8 * self.stride, fitting))


def _on_one_core(method: Method) -> bool:
    """Splitting a run over two cores is slower than not. For long grids on more cores it is left to XLA."""
    return default_device().platform == "cpu" and (cores() <= 2 or cell_count(method.grids) <= _SPLIT)


def _options(method: Method, *_: object) -> dict[str, Any]:
    if default_device().platform != "cpu":
        return one_core_options()
    return one_core_options() | ONE_KERNEL_OPTIONS if _on_one_core(method) else {}


_stretch = compiled(static=(6,), donate=(5,), options=_options)(loop.stretch)


def eager_run(
    method: Method,
    record: TracedFunction | None,
    schedule: Schedule,
    clock: Clock,
    report: Callable[[float], None] | None,
    longest_wait: int = LONGEST_WAIT,
) -> tuple[Solution, Monitor]:
    """The same loop, in stretches of a fraction of a second: it stops at a fault and answers Ctrl-C.

    It also returns what the run noted on its way.
    """
    begun = loop.begin(method, record, schedule.outputs, np, longest_wait)
    work = schedule.length * sum(u.size for u in jax.tree.leaves(begun.run.state))
    stride = 1 if report else max(_FIRST_STRETCH // work, 1)
    one_kernel = _on_one_core(method)

    def take(groups: tuple[np.int32, np.int32], progress: Progress) -> Progress:
        nonlocal one_kernel
        try:
            return _stretch(method, record, schedule, clock, groups, progress, one_kernel)
        except jax.errors.JaxRuntimeError as error:  # XLA cannot compile every operation into one function
            if not (one_kernel and "UNIMPLEMENTED" in str(error)):
                raise
            one_kernel = False
            return take(groups, progress)

    run = Stretches(take, begun, int(schedule.groups), stride=stride)
    with deferred_interrupt() as interrupted:
        while run.done < run.total and not interrupted.is_set():
            run.advance()
            if run.done < run.total and _verdict(method, run.progress, np)[0]:
                break
            try:
                if report is not None:
                    report(run.done / run.total)
            except KeyboardInterrupt:
                interrupted.set()
        solution = judge(method, clock, run.progress, np)
        if not solution.ok:
            spoil = lambda leaf: jnp.asarray(np.full_like(leaf, np.nan)) if leaf.dtype.kind in "fc" else leaf
            solution = _each_value(spoil, solution)
        elif interrupted.is_set():
            reached = np.count_nonzero(schedule.slot[: run.done] < schedule.outputs)
            kept = _each_value(operator.itemgetter(slice(reached)), solution)
            raise Interrupted(with_fields(kept, t=solution.t[:reached]) if reached else None)
    return _placed(solution, clock[0]), run.progress.run.monitor


def _placed(solution: Solution, start: float) -> Solution:
    """All in JAX's arrays, but for times and centres so far from zero that float32 would merge them."""
    names = ("t", "x", "y", "dt", "cfl", "status")
    placed = with_fields(solution, **on_device({name: getattr(solution, name) for name in names}))
    if jnp.result_type(float) == np.float64:
        return placed
    far = {"t": abs(start) > 4 * (float(solution.t[-1]) - start)}
    far |= {name: getattr(getattr(solution, name), "dtype", None) == np.float64 for name in "xy"}
    return with_fields(placed, **{name: getattr(solution, name) for name in far if far[name]})
