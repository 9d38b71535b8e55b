"""Running the points of a sweep in chunks, on every core and device of this process."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from nlcl_jax.backend.device import memory_bytes, one_core_options
from nlcl_jax.backend.memory import footprint, require_memory
from nlcl_jax.backend.pieces import on_one_core
from nlcl_jax.backend.scheduler import Lanes, completed
from nlcl_jax.studies.sweeps.batching import Pace
from nlcl_jax.studies.sweeps.program import Program
from nlcl_jax.studies.sweeps.table import Columns, Table

Chunk = tuple[np.ndarray, Columns]


class Runner:
    """One program, `vmap` within each device and `shard_map` across them, compiled for each size of chunk."""

    def __init__(self, program: Program, table: Table, chunk: int | None, shares: int) -> None:
        self.program = program
        self.table = table
        self.lanes = Lanes.local()
        self.sharding = self.lanes.sharding()
        if program.mesh is not None:  # fn has its own use for the devices, so together they take one batch
            self.lanes = Lanes(self.lanes.devices[:1], 1)
            self.sharding = NamedSharding(program.mesh, PartitionSpec())
        self.devices, self.threads = self.lanes
        self.compiled: dict[int, jax.stages.Compiled] = {}
        points = math.ceil(table.size / shares)
        self.pace = None
        if chunk is None:
            chunk = self.lanes.batch_size(points, footprint(program.jaxpr))
            self.pace = Pace(chunk // len(self.devices))
        self.chunk = min(chunk, points)
        self.batch = self.lanes.vmap(program.point)

    def _compile(self, size: int) -> None:
        """Compile for `size` points on each device, and hold the compiler's account against the memory."""
        count = len(self.devices)
        shapes = {
            name: jax.ShapeDtypeStruct((count * size,), dtype, sharding=self.sharding)
            for name, dtype in self.program.dtypes.items()
        }
        with on_one_core(True):
            self.compiled[size] = jax.jit(self.batch).lower(shapes).compile(one_core_options())
        usage = self.compiled[size].memory_analysis()
        need = usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0
        need *= count if self.lanes.on_cpu else 1
        cure = "Pass a smaller chunk=." if size > 1 else "Use fewer cells or output times."
        require_memory(need, f"a chunk of {count * size} points", cure)
        self.threads = max(1, min(self.threads, memory_bytes() // max(2 * need, 1)))

    def _arguments(self, index: np.ndarray) -> Columns:
        points = self.table.points(index)
        return {name: points[name].astype(dtype) for name, dtype in self.program.dtypes.items()}

    def run(
        self, index: np.ndarray, save: Callable[[np.ndarray, Columns], None] | None = None
    ) -> Iterator[Chunk]:
        """Yield the points of `index` chunk by chunk, as they finish.

        `save` runs in the worker, so that the chunks under way at a Ctrl-C are still kept. Chunks that are
        saved are paced, unless the caller has set their size.
        """
        count = len(self.devices)
        pace = self.pace if save else None

        def work(part: np.ndarray, size: int) -> tuple[Chunk, int, float]:
            began = time.monotonic()
            padded = np.pad(part, (0, count * size - len(part)), mode="edge")
            outputs = self.compiled[size](self._arguments(padded))
            values = {name: np.asarray(value)[: len(part)] for name, value in outputs.items()}
            if save:
                save(part, values)
            return (part, values), size, time.monotonic() - began

        def tasks(index: np.ndarray) -> Iterator[Callable[[], tuple[Chunk, int, float]]]:
            while index.size:
                chunk = count * pace.size if pace else self.chunk
                if (size := math.ceil(chunk / count)) not in self.compiled:
                    self._compile(size)
                yield partial(work, index[:chunk], size)
                index = index[chunk:]

        for done, size, seconds in completed(tasks(index), lambda: self.threads):
            if pace:
                pace.record(size, seconds)
            yield done
