"""Computing chunks of points in this process, on all its cores and devices."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from nlcl_jax.backend.device import memory_bytes, one_core_options
from nlcl_jax.backend.memory import require_memory
from nlcl_jax.backend.pieces import on_one_core
from nlcl_jax.backend.scheduler import Lanes, completed
from nlcl_jax.studies.sweeps.function import Evaluation, PointFunction
from nlcl_jax.studies.sweeps.identity import Maker, maker_of
from nlcl_jax.studies.sweeps.pace import Pace
from nlcl_jax.studies.sweeps.parameters import Columns, Numbers, Parameters
from nlcl_jax.studies.sweeps.values import Chunk

Save = Callable[[Maker, Chunk], None]
_BLOCK_BYTES = 2**26  # of arguments, while their kernels are measured


class Runner(Protocol):
    """What computes the points of a sweep: this process, or an executor's workers."""

    def run(self, numbers: Numbers, save: Save | None = None) -> Iterator[Chunk]:
        """Yield these points chunk by chunk, as they finish, and each after it has been saved."""

    def at_once(self) -> int:
        """About how many points keep it busy."""


class CompiledFunction:
    """A sweep's function on batches of points, compiled once for each size. Threads may share it."""

    def __init__(self, function: PointFunction, lanes: Lanes) -> None:
        self.lanes, self.sharding = lanes, lanes.sharding()
        if function.mesh is not None:  # fn has its own use for the devices, so together they take one batch
            self.lanes, self.sharding = (
                Lanes(lanes.devices[:1], 1),
                NamedSharding(function.mesh, PartitionSpec()),
            )
        self.function, self.threads = function, self.lanes.threads
        self._programs: dict[tuple[int, int], jax.stages.Compiled] = {}
        self._lock = threading.Lock()

    def padded(self, size: int) -> int:
        """The least batch of `size` points that the devices share evenly."""
        return -(-size // len(self.lanes.devices)) * len(self.lanes.devices)

    def program(self, size: int, halvings: int = 0) -> jax.stages.Compiled:
        with self._lock, jax.set_mesh(None):
            if (size, halvings) not in self._programs:
                self._programs[size, halvings] = self._compile(size, halvings)
            return self._programs[size, halvings]

    def _compile(self, size: int, halvings: int) -> jax.stages.Compiled:
        """Compile, and hold the compiler's own account of the memory against what there is."""
        function, count = self.function, len(self.lanes.devices)
        function = PointFunction(function.fn, function.signature, halvings) if halvings else function
        shapes = {
            name: jax.ShapeDtypeStruct((size, *shape), dtype, sharding=self.sharding)
            for name, (shape, dtype) in function.signature.items()
        }
        with on_one_core(True):
            program = jax.jit(self.lanes.vmap(function.__call__)).lower(shapes).compile(one_core_options())
        usage = program.memory_analysis()
        need = usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0
        need *= count if self.lanes.on_cpu else 1
        cure = "Pass a smaller chunk=." if size > count else "Use fewer cells or output times."
        require_memory(need, f"a chunk of {size} points", cure)
        self.threads = max(1, min(self.threads, memory_bytes() // max(2 * need, 1)))
        return program

    def _batch(self, arguments: Columns, rows: Numbers, size: int, halvings: int) -> Evaluation:
        padded = np.pad(rows, (0, size - rows.size), mode="edge")
        with jax.set_mesh(None):
            found = self.program(size, halvings)({name: values[padded] for name, values in arguments.items()})
        return jax.tree.map(lambda values: np.asarray(values)[: rows.size], found)

    def __call__(self, numbers: Numbers, arguments: Columns, size: int) -> Chunk:
        """These points, in batches of `size`. Where a default step is unstable it is halved, as in a single run."""
        outputs = self.function.outputs
        empty = {name: np.empty((numbers.size, *out.shape), out.dtype) for name, out in outputs.items()}
        chunk, unsettled = Chunk(numbers, empty, np.zeros(numbers.size, np.int8)), np.ones(numbers.size, bool)
        halvings = 0
        while (
            left := np.flatnonzero(unsettled)
        ).size:  # a run stops asking where its `StepPolicy` would stop
            for rows in (left[start : start + size] for start in range(0, left.size, size)):
                found = self._batch(arguments, rows, size, halvings)
                for name, values in found.outputs.items():
                    chunk.outputs[name][rows] = values
                chunk.status[rows], unsettled[rows] = found.status, found.wants_shorter_step
            halvings += 1
        return chunk


def by_kernel_width(function: PointFunction, parameters: Parameters, numbers: Numbers) -> Numbers:
    """The points from the widest kernel to the narrowest, since a batch pays for the widest that it holds."""
    row = function.cast(parameters.at(numbers[:1]))
    size = min(numbers.size, max(_BLOCK_BYTES // sum(values.nbytes for values in row.values()), 1))
    block = lambda start: function.cast(parameters.at(np.resize(numbers[start : start + size], size)))
    # The compiler drops the runs, unless they have effects. A `vmap` would first have to batch them.
    measure = jax.jit(partial(jax.lax.map, function.kernel_cells))
    if function.mesh is not None or function.jaxpr.effects or measure.trace(block(0)).out_info is None:
        return numbers
    cells = np.concatenate([measure(block(start)) for start in range(0, numbers.size, size)])
    return numbers[np.argsort(-cells[: numbers.size], kind="stable")]


class LocalRunner:
    """Runs one batch for each chunk. `share` is about how many points this process has to compute."""

    def __init__(
        self, function: PointFunction, parameters: Parameters, chunk: int | None, share: int
    ) -> None:
        self.compiled = CompiledFunction(function, Lanes.local())
        self.function, self.parameters, self.chunk = function, parameters, chunk
        self.size = min(chunk or self.compiled.lanes.batch_size(share, function.footprint), share)
        self.pace = Pace(math.ceil(self.size / len(self.compiled.lanes.devices)))

    def at_once(self) -> int:
        return self.size * self.compiled.threads

    def run(self, numbers: Numbers, save: Save | None = None) -> Iterator[Chunk]:
        """`save` runs in the chunk's thread, so that the chunks under way at a Ctrl-C are still kept.

        Chunks that are saved are paced, unless the caller has set their size.
        """
        paced, devices = save is not None and self.chunk is None, len(self.compiled.lanes.devices)
        maker = maker_of(self.function) if save else None

        def compute(part: Numbers, size: int) -> tuple[Chunk, int, float]:
            began = time.monotonic()
            chunk = self.compiled(part, self.function.cast(self.parameters.at(part)), size)
            if save and maker:
                save(maker, chunk)
            return chunk, size, time.monotonic() - began

        def tasks(numbers: Numbers) -> Iterator[Callable[[], tuple[Chunk, int, float]]]:
            while numbers.size:
                length = devices * self.pace.size if paced else self.size
                self.compiled.program(size := self.compiled.padded(length))
                yield partial(compute, numbers[:length], size)
                numbers = numbers[length:]

        if numbers.size > 2 * self.at_once() and self.size > 1:
            numbers = by_kernel_width(self.function, self.parameters, numbers)
        for chunk, size, seconds in completed(tasks(numbers), lambda: self.compiled.threads):
            if paced:
                self.pace.record(size // devices, seconds)
            yield chunk
