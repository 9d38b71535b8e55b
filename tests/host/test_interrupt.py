import os
import sys
from concurrent.futures import ThreadPoolExecutor
from signal import SIG_DFL, SIG_IGN, SIGHUP, SIGINT, SIGTERM, getsignal, raise_signal, signal

import pytest

from nlcl_jax.host.interrupt import deferred_interrupt, interruptible
from nlcl_jax.host.streams import lenient_streams

pytestmark = pytest.mark.usefixtures("default_signals")


@pytest.mark.parametrize("number", [SIGINT, SIGTERM, SIGHUP])
def test_each_request_to_stop_raises_and_the_handlers_are_put_back(number):
    before = getsignal(number)
    with pytest.raises(KeyboardInterrupt), interruptible() as listener:
        raise_signal(number)
    assert (listener.received, getsignal(number)) == (number, before)


@pytest.mark.parametrize(("second", "finishes"), [(SIGTERM, True), (SIGHUP, True), (SIGINT, False)])
def test_only_a_second_ctrl_c_cuts_the_outermost_deferring_block_short(second, finishes):
    reached = []
    with pytest.raises(KeyboardInterrupt), interruptible(), deferred_interrupt() as outer:
        with deferred_interrupt() as inner:
            raise_signal(SIGTERM)
        reached += [inner.is_set() and outer.is_set()]
        raise_signal(second)
        reached += ["end"]
    assert reached == [True] + ["end"] * finishes


def test_nohup_a_handler_of_the_users_a_thread_and_a_pools_worker_are_left_alone(monkeypatch):
    heard = []
    signal(SIGHUP, SIG_IGN)
    signal(SIGINT, lambda number, _: heard.append(number))
    with deferred_interrupt() as stop:
        raise_signal(SIGHUP)
        raise_signal(SIGINT)
    assert heard == [SIGINT] and not stop.is_set()
    handler = deferred_interrupt()(getsignal)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler, SIGTERM).result() is SIG_DFL is not handler(SIGTERM)
    monkeypatch.setattr("multiprocessing.parent_process", object)
    assert handler(SIGTERM) is SIG_DFL


@pytest.mark.parametrize("ends", [os.pipe, os.openpty])
def test_printing_survives_a_narrow_encoding_and_a_reader_that_has_gone(ends, monkeypatch):
    reader, writer = ends()
    with open(writer, "w", encoding="ascii") as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        with lenient_streams():
            print("ρ", end="", flush=True)
            assert os.read(reader, 99) == rb"\u03c1"
            os.close(reader)
            print("unheard", flush=True)
