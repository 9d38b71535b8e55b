"""Requests to stop. A batch system's SIGTERM and a closed terminal's SIGHUP count as Ctrl-C does.

All of them raise `KeyboardInterrupt`, so whatever keeps its work at Ctrl-C keeps it at the others too.
"""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field


def _signals(*names: str) -> list[int]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


STOPS = _signals("SIGINT", "SIGTERM", "SIGHUP", "SIGXCPU", "SIGBREAK")
# Batch systems announce a kill with these. Debuggers use them too, so only the command takes them.
NOTICES = _signals("SIGUSR1", "SIGUSR2")


@dataclass
class Listener:
    """The handler of every signal that is taken."""

    received: int | None = None  # the first signal
    deferred: threading.Event | None = None  # while there is one, a signal sets it instead of raising
    taken: dict[int, object] = field(default_factory=dict)  # the handlers to put back

    def __call__(self, number: int, _: object) -> None:
        if self.received is not None:
            # A second Ctrl-C is a person who will not wait. The other signals often come twice, from a
            # parent and to the process group, and the second must not cut short what the first is saving.
            if number == signal.SIGINT:
                raise KeyboardInterrupt
            return
        self.received = number
        if self.deferred is None:
            raise KeyboardInterrupt
        self.deferred.set()


_listening: list[Listener] = []  # at most one: that of the outermost block


def _is_free(number: int) -> bool:
    """Whether nobody else counts on this signal: not a handler of the user's, nor `nohup`, nor a pool."""
    if number == signal.SIGINT:
        return signal.getsignal(number) is signal.default_int_handler
    # A pool of processes ends its workers by SIGTERM, and would wait for ever for one that lived on.
    pools = sys.modules.get("multiprocessing")
    return signal.getsignal(number) is signal.SIG_DFL and not (pools and pools.parent_process())


@contextmanager
def interruptible(signals: Sequence[int] = STOPS) -> Iterator[Listener]:
    """In this block, or in a function so decorated, each request to stop raises `KeyboardInterrupt`."""
    if threading.current_thread() is not threading.main_thread():  # Python gives it no signals
        yield Listener()
    elif _listening:
        yield _listening[0]
    else:
        _listening.append(listener := Listener())
        try:
            for number in filter(_is_free, signals):
                listener.taken[number] = signal.signal(number, listener)
            yield listener
        finally:
            _listening.clear()
            for number, handler in listener.taken.items():
                signal.signal(number, handler)  # type: ignore[arg-type]


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Yield an event that a request to stop sets; `KeyboardInterrupt` then comes at the end of the block.

    Nested blocks share the event, and only the outermost raises. A second Ctrl-C raises at once.
    """
    with interruptible() as listener:
        if listener.deferred is not None:
            yield listener.deferred
            return
        listener.deferred = event = threading.Event()
        try:
            yield event
        finally:
            listener.deferred = None
        if event.is_set():
            raise KeyboardInterrupt
