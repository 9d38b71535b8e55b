"""Computing chunks of points on the workers of a Dask cluster or of a `concurrent.futures` executor.

A worker gets the function once, traces and compiles it for its own device, and returns each chunk to the caller.
"""

import math
import sys
import sysconfig
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from nlcl_jax.backend.scheduler import Lanes, completed
from nlcl_jax.host.machine import cores
from nlcl_jax.studies.sweeps.chunks import CompiledFunction, Save, by_kernel_width
from nlcl_jax.studies.sweeps.function import Fn, PointFunction, Signature
from nlcl_jax.studies.sweeps.identity import Maker, maker_of
from nlcl_jax.studies.sweeps.parameters import Columns, Numbers, Parameters
from nlcl_jax.studies.sweeps.values import Chunk

TASK_SECONDS = 2.0  # long beside the milliseconds that sending a task takes, and little to lose in a crash
TASK_BYTES = 2**26  # of arguments and results
_KEPT = 4  # the sweeps whose programs a worker keeps

_kept: OrderedDict[str, CompiledFunction] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True)
class _Task:
    """What a worker is sent. Only the first tasks carry `fn`, which may close over large arrays."""

    key: str  # of the sweep
    fn: Fn | bytes | None = field(repr=False)
    signature: Signature
    maker: Maker
    chunk: int | None
    share: int  # about how many points fall to one thread of a worker
    numbers: Numbers = field(repr=False)
    arguments: Columns = field(repr=False)

    def _compiled(self) -> CompiledFunction | None:
        with _lock, jax.set_mesh(None):
            if self.key not in _kept and self.fn is not None:
                import cloudpickle

                fn = cloudpickle.loads(self.fn) if isinstance(self.fn, bytes) else self.fn
                function = PointFunction(fn, self.signature)
                if (
                    maker := maker_of(function)
                ) != self.maker and maker.environment == self.maker.environment:
                    raise ValueError(
                        "fn computes something else on a worker than here. Seed its random numbers, and restart "
                        "the workers if a module that it imports has changed."
                    )
                _kept[self.key] = CompiledFunction(function, Lanes.local()._replace(threads=1))
                while len(_kept) > _KEPT:
                    _kept.popitem(last=False)
            return _kept.get(self.key)

    def __call__(self) -> "_Reply | _Unknown":
        if (compiled := self._compiled()) is None:
            return _Unknown(self.numbers)
        size = self.chunk or compiled.lanes.batch_size(self.share, compiled.function.footprint)
        compiled.program(size := compiled.padded(size))
        began = time.monotonic()
        chunk = compiled(self.numbers, self.arguments, size)
        seconds = (time.monotonic() - began) / max(math.ceil(self.numbers.size / size), 1)
        return _Reply(chunk, maker_of(compiled.function), size, seconds)


class _Reply(NamedTuple):
    chunk: Chunk
    maker: Maker
    batch: int  # the points that this worker takes at once
    seconds: float  # for one batch


class _Unknown(NamedTuple):
    """The reply of a worker that has not yet been sent the function, as one that has just started."""

    numbers: Numbers


def _pickled(fn: Fn) -> bytes:
    """A function from a script or a module of the user's goes with its code, since workers may lack the file."""
    import cloudpickle

    inner: Any = fn
    while isinstance(inner, partial):
        inner = inner.func
    module = sys.modules.get(getattr(inner, "__module__", None) or "")
    file, installed = getattr(module, "__file__", None), tuple(map(sysconfig.get_path, ("purelib", "stdlib")))
    if module and file and not file.startswith(installed) and not module.__name__.startswith("nlcl_jax."):
        known = module.__name__ in cloudpickle.list_registry_pickle_by_value()
        cloudpickle.register_pickle_by_value(module)
        try:
            with suppress(Exception):  # the module holds what only an import can give
                return cloudpickle.dumps(fn)
        finally:
            if not known:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(fn)
    except Exception as error:
        raise TypeError(
            f"fn cannot be sent to the workers: {error}. Let it close over numbers, arrays and functions only."
        ) from error


class Workers(NamedTuple):
    """A caller's executor, and how many tasks it can run at once just now."""

    executor: Executor
    threads: Callable[[], int]


def checked_workers(executor: Any) -> Workers:
    """`concurrent.futures` publishes neither a pool's size nor its way of starting; a test fences both names."""
    if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):  # a Dask client
        return Workers(executor.get_executor(pure=False), lambda: sum(executor.nthreads().values()))
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a Dask Client or a concurrent.futures.Executor, not {executor!r}. "
            "For a Dask cluster or address, pass distributed.Client(cluster)."
        )
    context = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context and context.get_start_method() == "fork":
        raise ValueError(
            "this ProcessPoolExecutor forks its workers, and JAX hangs in a forked process. Make it with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
    return Workers(executor, lambda: getattr(executor, "_max_workers", None) or cores())


class WorkerRunner:
    """Sends the points out in chunks. Unless `chunk` is given, each is some whole batches of a worker's device."""

    def __init__(
        self, function: PointFunction, parameters: Parameters, chunk: int | None, workers: Workers
    ) -> None:
        self.function, self.parameters, self.chunk, self.workers = function, parameters, chunk, workers
        self.key = uuid.uuid4().hex
        self.fn = function.fn if isinstance(workers.executor, ThreadPoolExecutor) else _pickled(function.fn)
        self._threads, self._counted = 1, -math.inf
        self._first: _Task | None = None

    def threads(self) -> int:
        """Workers may join and leave, so they are counted again every few seconds."""
        if time.monotonic() - self._counted > TASK_SECONDS:
            self._threads, self._counted = max(self.workers.threads(), 1), time.monotonic()
        return self._threads

    def at_once(self) -> int:
        return self.parameters.size

    def _length(self, last: _Reply | None, left: int) -> int:
        """The points of the next task. Until a worker has named its batch there are none, and it only compiles."""
        if self.chunk or last is None:
            return self.chunk or 0
        each = sum(output.nbytes for output in self.function.outputs.values())
        each += sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.function.signature.values())
        # Tasks get shorter toward the end, so that the workers end together.
        most = min(left / (4 * self.threads()), TASK_BYTES / each) / last.batch
        batches = min(TASK_SECONDS / max(last.seconds, 1e-9), most) if last.chunk.numbers.size else 1
        return last.batch * max(int(batches), 1)

    def run(self, numbers: Numbers, save: Save | None = None) -> Iterator[Chunk]:
        if not numbers.size:
            return
        if numbers.size > 4 * self.threads() * (self.chunk or 1):
            numbers = by_kernel_width(self.function, self.parameters, numbers)
        self._first = first = self._first or _Task(
            key=self.key,
            fn=None,
            signature=self.function.signature,
            maker=maker_of(self.function),
            chunk=self.chunk and min(self.chunk, numbers.size),
            share=math.ceil(numbers.size / self.threads()),
            numbers=numbers[:0],
            arguments={},
        )
        last: _Reply | None = None

        def task(part: Numbers, with_fn: bool) -> _Task:
            arguments = self.function.cast(self.parameters.at(part))
            return replace(first, fn=self.fn if with_fn else None, numbers=part, arguments=arguments)

        def tasks(numbers: Numbers) -> Iterator[_Task]:
            while numbers.size:
                length = self._length(last, numbers.size)
                yield task(numbers[:length], with_fn=last is None)
                numbers = numbers[length:]

        again = lambda reply: task(reply.numbers, with_fn=True) if isinstance(reply, _Unknown) else None
        # A second task waits behind each that runs, so that no worker idles while its reply travels.
        lanes = lambda: 2 * self.threads()
        try:
            for reply in completed(tasks(numbers), lanes, sequel=again, executor=self.workers.executor):
                if isinstance(reply, _Unknown):
                    continue
                if reply.chunk.numbers.size:
                    self._check(reply)
                    if save:
                        save(reply.maker, reply.chunk)
                    yield reply.chunk
                last = reply if reply.chunk.numbers.size or last is None else last
        except Exception as error:
            if save and not isinstance(error, OSError):
                error.add_note("The chunks saved so far are intact: the same call goes on from them.")
            raise

    def _check(self, reply: _Reply) -> None:
        for name, output in self.function.outputs.items():
            rows = reply.chunk.outputs.get(name, np.empty(0, object))
            if (rows.shape[1:], rows.dtype) != (output.shape, output.dtype):
                raise ValueError(
                    f"a worker with {reply.maker.environment} does not return {name!r} as {output}. "
                    "Install the same versions there as here."
                )
