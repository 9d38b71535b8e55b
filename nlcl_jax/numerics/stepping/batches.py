"""Eager runs in `vmap` batches, which take turns on the cores a stretch at a time."""

import operator
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Lowered, Wrapped
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from nlcl_jax.backend.compiling import remembered
from nlcl_jax.backend.device import one_core_options
from nlcl_jax.backend.memory import footprint
from nlcl_jax.backend.scheduler import Lanes, completed
from nlcl_jax.numerics.methods.base import Method
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.stepping import loop
from nlcl_jax.numerics.stepping.loop import Progress
from nlcl_jax.numerics.stepping.run import Stretches, judge
from nlcl_jax.numerics.stepping.schedule import Clock, Schedule

_NO_GROUPS = np.int32(0), np.int32(0)  # stands for the range of a stretch while tracing


class Ensemble(NamedTuple):
    """Runs that take the same steps. The methods differ only in their numbers, and neighbours share a batch."""

    methods: list[Method]
    schedule: Schedule
    clock: Clock
    seldom_ffts: bool = False  # whether most steps skip the convolution


class _Batch(NamedTuple):
    first: int  # the number of its first run, among those of all ensembles
    methods: list[Method]
    clock: Clock
    run: Stretches

    def advanced(self) -> "_Batch":
        self.run.advance()
        return self

    def solutions(self) -> Iterator[Solution]:
        progress = jax.device_get(self.run.progress)
        for member, method in enumerate(self.methods):
            yield judge(method, self.clock, jax.tree.map(operator.itemgetter(member), progress), np)


@partial(jax.jit, static_argnums=0, inline=True)
def _stretch(structure: PyTreeDef, numbers: PyTree, *rest: PyTree) -> Progress:
    """`loop.stretch` for one member. Its footprint and its batches share one trace."""
    return loop.stretch(structure.unflatten(numbers), None, *rest)


@remembered
def _batched_stretch(
    structure: PyTreeDef, axes: tuple[int | None, ...], lanes: Lanes, options: tuple[tuple[str, object], ...]
) -> Wrapped:
    batched = lanes.vmap(partial(_stretch, structure), (axes, None, None, None, 0))
    return jax.jit(batched, donate_argnums=4, compiler_options=dict(options))


def _stacked(*leaves: jax.Array) -> tuple[jax.Array | np.ndarray, int | None]:
    """One leaf of every member, and its batch axis. What they all share is not repeated."""
    if jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
        return jnp.stack(leaves), 0
    stack = np.stack(leaves)
    return (leaves[0], None) if (stack == stack[0]).all() else (stack, 0)


def _compiler(lowered: Lowered) -> Callable[[], Compiled]:
    """The first thread that needs the program compiles it, while the caller's goes on to trace the next."""
    lock, compile_once = threading.Lock(), cache(lowered.compile)

    def compiled() -> Compiled:
        with lock:
            return compile_once()

    return compiled


def _begin(
    methods: list[Method], ensemble: Ensemble, lanes: Lanes, programs: dict[object, Callable[[], Compiled]]
) -> Stretches:
    numbers, axes = zip(*map(_stacked, *map(jax.tree.leaves, methods)), strict=True)
    begun = [loop.begin(method, None, ensemble.schedule.outputs, np) for method in methods]
    progress = jax.tree.map(lambda *leaves: np.stack(leaves), *begun)
    fixed = numbers, ensemble.schedule, ensemble.clock
    if not lanes.on_cpu or lanes.sharding():  # one CPU reads NumPy's arrays sooner than they can be put on it
        places = tuple(map(lanes.sharding, axes)), lanes.sharding(None), lanes.sharding(None)
        progress, fixed = jax.device_put(progress, lanes.sharding()), jax.device_put(fixed, places)

    stretch = _batched_stretch(jax.tree.structure(methods[0]), axes, lanes, tuple(one_core_options().items()))
    key = (stretch, jax.tree.structure(fixed), *map(jax.typeof, jax.tree.leaves((fixed, progress))))
    if key not in programs:
        programs[key] = _compiler(stretch.lower(*fixed, _NO_GROUPS, progress))
    take = lambda groups, progress: programs[key]()(*fixed, groups, progress)
    return Stretches(take, progress, int(ensemble.schedule.groups))


def _batches(ensembles: Iterable[Ensemble], lanes: Lanes) -> Iterator[_Batch]:
    first = 0
    programs: dict[object, Callable[[], Compiled]] = {}
    for ensemble in ensembles:
        methods, schedule, clock, seldom_ffts = ensemble
        numbers, structure = jax.tree.flatten(methods[0])
        begun = loop.begin(methods[0], None, schedule.outputs, np)
        each = footprint(_stretch.trace(structure, tuple(numbers), schedule, clock, _NO_GROUPS, begun).jaxpr)
        size = lanes.batch_size(len(methods), each._replace(ffts=each.ffts and not seldom_ffts))
        for start in range(0, len(methods), size):
            own = methods[start : start + size]
            padded = [methods[(start + k) % len(methods)] for k in range(size)]
            yield _Batch(first + start, own, clock, _begin(padded, ensemble, lanes, programs))
        first += len(methods)


def run_ensembles(
    ensembles: Iterable[Ensemble], runs: int, report: Callable[[float], None]
) -> Iterator[tuple[int, Solution]]:
    """The number of each of the `runs` and its solution in NumPy, as they finish. A failure shows in its status."""
    lanes, shares = Lanes.local(), np.zeros(runs)
    tasks = (batch.advanced for batch in _batches(ensembles, lanes))

    def sequel(batch: _Batch) -> Callable[[], _Batch] | None:
        shares[batch.first : batch.first + len(batch.methods)] = batch.run.done / batch.run.total
        return batch.advanced if batch.run.done < batch.run.total else None

    # With more batches under way than threads, the last ones end together.
    for batch in completed(tasks, 2 * lanes.threads, sequel=sequel):
        if shares[batch.first] == 1:  # unlike the batch's own count, no thread changes this
            yield from enumerate(batch.solutions(), batch.first)
        report(float(shares.mean()))
