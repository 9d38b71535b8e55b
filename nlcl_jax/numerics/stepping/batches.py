"""Eager runs in `vmap` batches, which take turns on the cores a stretch at a time."""

import operator
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from nlcl_jax.backend.device import default_device, one_core_options
from nlcl_jax.host.machine import cores
from nlcl_jax.numerics.methods.base import Method
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.stepping import loop
from nlcl_jax.numerics.stepping.loop import Progress
from nlcl_jax.numerics.stepping.run import Stretches, judge
from nlcl_jax.numerics.stepping.schedule import Clock, Schedule


class Batch(NamedTuple):
    """Runs that take the same steps. The methods differ only in their numbers."""

    methods: list[Method]
    schedule: Schedule
    clock: Clock


@lru_cache(32)
def _batched_stretch(
    structure: PyTreeDef, axes: tuple[int | None, ...], options: tuple[tuple[str, object], ...]
) -> Wrapped:
    def one(
        numbers: PyTree,
        schedule: Schedule,
        clock: Clock,
        groups: tuple[np.int32, np.int32],
        progress: Progress,
    ) -> Progress:
        return loop.stretch(structure.unflatten(numbers), None, schedule, clock, groups, progress)

    batched = jax.vmap(one, (axes, None, None, None, 0))
    return jax.jit(batched, donate_argnums=4, compiler_options=dict(options))


def _stacked(*leaves: jax.Array) -> tuple[jax.Array | np.ndarray, int | None]:
    """One leaf of every member, and its batch axis. What they all share is not repeated."""
    if jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
        return jnp.stack(leaves), 0
    stack = np.stack(leaves)
    return (leaves[0], None) if (stack == stack[0]).all() else (stack, 0)


def _start(batch: Batch, pool: ThreadPoolExecutor, programs: dict[object, Future[Compiled]]) -> Stretches:
    """Trace in this thread, whose JAX settings the others would not see, and compile in another."""
    methods, structure = batch.methods, jax.tree.structure(batch.methods[0])
    numbers, axes = zip(*map(_stacked, *map(jax.tree.leaves, methods)), strict=True)
    begun = [loop.begin(method, None, batch.schedule.outputs, np) for method in methods]
    progress = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *begun))
    fixed = jax.device_put((numbers, batch.schedule, batch.clock))

    stretch = _batched_stretch(structure, axes, tuple(one_core_options().items()))
    key = (stretch, jax.tree.structure(fixed), *map(jax.typeof, jax.tree.leaves((fixed, progress))))
    if key not in programs:
        programs[key] = pool.submit(stretch.lower(*fixed, (np.int32(0),) * 2, progress).compile)
    take = lambda groups, progress: programs[key].result()(*fixed, groups, progress)
    return Stretches(take, progress, int(batch.schedule.groups))


def _finish(batch: Batch, progress: Progress) -> list[Solution]:
    progress = jax.device_get(progress)
    return [
        judge(method, batch.clock, jax.tree.map(operator.itemgetter(member), progress), np)
        for member, method in enumerate(batch.methods)
    ]


def run_batches(batches: Iterator[Batch], runs: int, report: Callable[[float], None]) -> list[Solution]:
    """The solutions, in order and in NumPy; `runs` is their number. A failed run shows only in its status."""
    threads = cores() if default_device().platform == "cpu" else 1
    waiting, finished = enumerate(batches), 0
    results: dict[int, list[Solution]] = {}
    programs: dict[object, Future[Compiled]] = {}
    running: dict[Future[None], tuple[int, Batch, Stretches]] = {}
    with ThreadPoolExecutor(threads) as pool:
        while finished < runs:
            # With more batches under way than cores, the last ones end together.
            for number, batch in islice(waiting, 2 * threads - len(running)):
                run = _start(batch, pool, programs)
                running[pool.submit(run.advance)] = number, batch, run
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                future.result()
                number, batch, run = job = running.pop(future)
                if run.done < run.total:
                    running[pool.submit(run.advance)] = job
                else:
                    results[number] = _finish(batch, run.progress)
                    finished += len(batch.methods)
            under_way = sum(len(batch.methods) * run.done / run.total for _, batch, run in running.values())
            report((finished + under_way) / runs)
    return [solution for number in sorted(results) for solution in results[number]]
