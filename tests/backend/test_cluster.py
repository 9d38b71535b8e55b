"""What `backend/cluster.py` assumes of JAX's private state. The sweeps' tests run it in real processes."""

import inspect

import jax
from jax._src import distributed
from jax._src.lib import _jax


def test_jax_keeps_its_connection_where_we_take_it_from(monkeypatch):
    state = distributed.global_state
    assert all(hasattr(state, name) for name in ("client", "service", "preemption_sync_manager"))
    assert not jax.distributed.is_initialized()
    monkeypatch.setattr(state, "client", object())
    assert jax.distributed.is_initialized()


def test_a_copy_of_the_state_can_wait_and_shut_down():
    assert "barrier_id: str, timeout_in_ms: int" in _jax.DistributedRuntimeClient.wait_at_barrier.__doc__
    source = inspect.getsource(distributed.State.shutdown)
    assert all(
        f"self.{name}.shutdown()" in source for name in ("client", "service", "preemption_sync_manager")
    )
