"""The one scheduler of batches: how many members a batch holds, where it runs, and when.

Sweeps and limit tables run their batches here, and `pieces.py` cuts a user's own `vmap` by the same rule.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from nlcl_jax.backend.device import default_device, memory_bytes
from nlcl_jax.backend.memory import Footprint
from nlcl_jax.host.machine import cores

T = TypeVar("T")

CORE_BYTES = 2**20  # a batch on one core runs fastest while it stays in that core's own cache
SHARED_BYTES = (
    8 * 2**20
)  # for each core, if XLA spreads the batch: it then lives in the cache that they share
# A GPU has no cache to fit. A launch takes about as long as moving 16 MiB, and moves a part of a batch only.
GPU_BYTES = 2**30
MEMORY_SHARE = 0.25  # leaves room for a wrong estimate, and for the results
_ROUNDS = 8  # batches for each core, so that the cores end together and a killed sweep has saved something
_FEW_BYTES, _FEW_MEMBERS = 2**18, 16  # below both, a batch spends its time on starting XLA's loops
_FFTS_AT_ONCE = 4  # on one core, in its vector registers


def batch_size(members: int, each: Footprint, budget: float) -> int:
    """The size of the fewest equal batches that hold `members` and fit `budget` bytes; at least 1."""
    # Filling the registers with FFTs gains more than leaving the cache loses.
    unit = _FFTS_AT_ONCE if each.ffts and each.nbytes <= 2 * CORE_BYTES else 1
    most = unit * max(int(budget // (unit * each.nbytes)), 1)
    return min(unit * math.ceil(members / math.ceil(members / most) / unit), members)


class Lanes(NamedTuple):
    """Where batches run. Each batch is split evenly over the `devices`, and `threads` batches run at once."""

    devices: tuple[jax.Device, ...]
    threads: int

    @classmethod
    def local(cls) -> "Lanes":
        """All that this process has. A CPU device steps a batch on one core, so spare cores take further batches."""
        first = default_device()
        devices = tuple(jax.local_devices(backend=first.platform))
        return cls(devices, max(cores() // len(devices), 1) if first.platform == "cpu" else 1)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def batch_size(self, members: int, each: Footprint) -> int:
        """The members of one batch, over all devices."""
        count, memory = len(self.devices), MEMORY_SHARE * memory_bytes()
        own = math.ceil(members / (count * self.threads))
        if not self.on_cpu:
            return count * batch_size(own, each._replace(ffts=False), min(GPU_BYTES, memory))
        wanted = max(math.ceil(own / _ROUNDS) * each.nbytes, min(_FEW_BYTES, _FEW_MEMBERS * each.nbytes))
        return count * batch_size(own, each, min(wanted, CORE_BYTES, memory / (count * self.threads)))

    def sharding(self, axis: int | None = 0) -> NamedSharding | None:
        """The place of an argument of `vmap`: split along `axis` 0, or whole on every device for None."""
        if len(self.devices) == 1:
            return None
        spec = PartitionSpec() if axis is None else PartitionSpec("members")
        return NamedSharding(Mesh(np.array(self.devices), ("members",)), spec)

    def vmap(self, member: Callable[..., T], axes: PyTree = 0) -> Callable[..., T]:
        """`jax.vmap` within each device, and `shard_map` across them. `axes` holds 0 or None."""
        batched = jax.vmap(member, axes)
        if (split := self.sharding()) is None:
            return batched
        spec = lambda axis: PartitionSpec() if axis is None else split.spec
        specs = jax.tree.map(spec, axes, is_leaf=lambda axis: axis is None)
        # The carries of a scan that start from constants are not marked as varying over the mesh.
        return jax.shard_map(batched, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False)


# What decides a program's numbers, and what another thread or process would not see of the caller's choices.
_SETTINGS = (
    *("enable_x64", "default_matmul_precision", "numpy_dtype_promotion", "numpy_rank_promotion"),
    *("default_prng_impl", "threefry_partitionable"),
)


def _with_settings(settings: dict[str, object], task: Callable[[], T]) -> T:
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        return task()


def completed(
    tasks: Iterable[Callable[[], T]],
    lanes: int | Callable[[], int],
    *,
    sequel: Callable[[T], Callable[[], T] | None] = lambda _: None,
    executor: Executor | None = None,
) -> Iterator[T]:
    """Run the tasks, and yield their results as they finish.

    `tasks` is read in this thread, and no sooner than a lane is free for the next. So it may trace, under the
    caller's JAX settings, and may size a task by the results so far. If the reader stops, as at a Ctrl-C, the
    tasks in threads still run to their ends.

    Args:
        lanes: how many tasks to keep under way, or a function that says so each time.
        sequel: gives the task that goes on from a result, if there is one. It joins the end of the queue.
        executor: runs the tasks, in place of a thread for each core.
    """
    waiting, wanted = iter(tasks), lanes if callable(lanes) else lambda: lanes
    with ExitStack() as stack:
        pool = executor or stack.enter_context(ThreadPoolExecutor(Lanes.local().threads))
        settings = {name: getattr(jax, name).value for name in _SETTINGS}
        submit = lambda task: pool.submit(partial(_with_settings, settings, task))
        running: set = set()
        stack.callback(lambda: executor and [future.cancel() for future in running])
        while True:
            for task in islice(waiting, max(wanted() - len(running), 0)):
                running.add(submit(task))
            if not running:
                return
            # Results go before errors, so that a failure loses nothing that finished beside it.
            finished = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(finished, key=lambda future: future.cancelled() or bool(future.exception())):
                running.remove(future)
                if following := sequel(result := future.result()):
                    running.add(submit(following))
                yield result
