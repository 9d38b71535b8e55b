"""A stored sweep, and its division among processes that exchange nothing but the files of the store."""

import math
import operator
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from nlcl_jax.studies.sweeps.chunks import Runner
from nlcl_jax.studies.sweeps.identity import Verifier
from nlcl_jax.studies.sweeps.parameters import Numbers
from nlcl_jax.studies.sweeps.store import Store
from nlcl_jax.studies.sweeps.values import Chunk, SweepValues

PATIENCE = 60.0  # the least number of seconds to wait for a chunk from another process

Report = Callable[[float], None]


@dataclass(frozen=True)
class Share:
    """The points whose number modulo `period` is among `residues`. All processes see that alike, with no messages."""

    residues: range
    period: int
    gathers: bool  # whether to wait for the other shares, and to take over those that stall

    def numbers(self, size: int) -> Numbers:
        numbers = np.add.outer(np.arange(0, size, self.period), self.residues).ravel()
        return numbers[numbers < size]


def _process_share() -> Share:
    """The share of this process under `jax.distributed`, in proportion to its devices."""
    devices = np.bincount([device.process_index for device in jax.devices()], minlength=jax.process_count())
    weights = devices // math.gcd(*devices) if devices.all() else np.ones_like(devices)
    ends, own = np.cumsum(weights).tolist(), jax.process_index()
    return Share(range(ends[own] - weights[own], ends[own]), ends[-1], gathers=True)


def checked_share(share: tuple[int, int] | None, store: object) -> Share:
    """The share that the caller names, or else that of this process."""
    if share is None:
        found, count = _process_share(), jax.process_count()
    else:
        try:
            index, count = map(operator.index, share)
        except (TypeError, ValueError):
            raise TypeError(f"share must be two whole numbers, (index, count), not {share!r}.") from None
        if not 0 <= index < count:
            raise ValueError(
                f"share is ({index}, {count}), but needs 0 <= index < count: the first of four is (0, 4), "
                "the last (3, 4)."
            )
        found = Share(range(index, index + 1), count, gathers=False)
    if store is None and count > 1:
        raise ValueError(
            f"a sweep over {count} processes gathers its values through files. "
            "Pass store=, a folder that every host can see."
        )
    return found


def collect(chunks: Iterator[Chunk], values: SweepValues, report: Report) -> float:
    """Enter the chunks into the values. Returns the longest wait for one, in seconds."""
    done, longest, last = int(values.done.sum()), 0.0, time.monotonic()
    report(done / values.size)
    with closing(chunks):  # type: ignore[type-var]  # at a Ctrl-C, this waits for the chunks under way
        for chunk in chunks:
            values.fill(chunk)
            done += len(chunk.numbers)
            report(done / values.size)
            now = time.monotonic()
            longest, last = max(longest, now - last), now
    return longest


def run_stored(store: Store, verifier: Verifier, runner: Runner, share: Share, report: Report) -> None:
    """Compute this process's share of what the store lacks, then read what the others have added."""
    warn = partial(warnings.warn, category=RuntimeWarning, stacklevel=4)
    values = store.values

    def catch_up() -> None:
        store.read_new()
        makers, store.makers = store.makers, {}
        for note in verifier.verify(makers):
            warn(note, stacklevel=5)

    def compute(numbers: Numbers) -> float:
        return collect(runner.run(numbers[~values.done[numbers]], store.write), values, report)

    catch_up()
    store.update_manifest()
    if store.damaged:
        warn(
            f"store {store.folder} has damaged chunks, to be computed again: {', '.join(store.damaged[:5])}."
        )
    if not values.done.all():
        store.check_writable()
    slowest = compute(share.numbers(values.size))
    if share.gathers:
        _await_others(store, max(PATIENCE, 5 * slowest), report)
    catch_up()
    if share.gathers and (missing := np.flatnonzero(~values.done)).size:
        warn(
            f"the other processes have stopped adding to store {store.folder}, so this one computes their "
            f"{missing.size} points too. Check that they run, and that all hosts share the folder."
        )
        parts = np.array_split(missing, math.ceil(missing.size / runner.at_once()))
        first = len(parts) * share.residues.start // share.period  # each survivor begins at another place
        for part in parts[first:] + parts[:first]:
            compute(part)
            catch_up()
    if values.done.all():
        store.tidy()


def _await_others(store: Store, patience: float, report: Report) -> None:
    """Read chunks as they appear, until all points are there or none has come for `patience` seconds."""
    values, last_news = store.values, time.monotonic()
    while not values.done.all() and (quiet := time.monotonic() - last_news) < patience:
        time.sleep(min(0.2 + quiet / 10, 5.0))
        before = values.done.sum()
        store.read_new()
        if values.done.sum() > before:
            last_news = time.monotonic()
            report(float(values.done.mean()))
