"""Releasing the processes of `jax.distributed` from their common fate.

The documented `jax.distributed.shutdown` aborts this process if another has died, or has not come within five
minutes. So this module uses JAX's private state, and `tests/backend/test_cluster.py` fails if that changes.
"""

import copy
import threading
from contextlib import suppress

import jax
import numpy as np
from jax._src.distributed import State, global_state
from jax.sharding import Mesh, NamedSharding, PartitionSpec

WAIT = 15.0  # seconds for the other processes to arrive, before this one gets on with its work
_WEEK_MS = 7 * 24 * 3600 * 1000


def _open_channels() -> None:
    """Gather over the processes, and over all devices. A channel opens through the coordinator, then works alone."""
    devices = np.array(jax.devices())
    # JAX's own gather over processes needs equally many devices in each.
    equal = len(set(np.bincount([device.process_index for device in devices]))) == 1
    mesh = Mesh(devices.reshape(jax.process_count() if equal else 1, -1), ("processes", "devices"))
    gather = jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))
    zeros = np.zeros(mesh.size, np.int32)
    for axes in ("processes", mesh.axis_names):
        parts = NamedSharding(mesh, PartitionSpec(axes))
        # `sync_global_devices` waits for one device only. Another that the shutdown overtook would hang for good.
        gather(jax.make_array_from_callback(zeros.shape, parts, zeros.__getitem__)).block_until_ready()


def _leave(runtime: State) -> None:
    assert runtime.client is not None
    runtime.client.wait_at_barrier("nlcl_jax leaves", _WEEK_MS)
    with suppress(jax.errors.JaxRuntimeError):  # a backend may have no collectives
        _open_channels()
    runtime.shutdown()


def leave_coordinator() -> None:
    """Disconnect, together with all other processes, so that each outlives the others.

    While they are connected, JAX aborts every process once one has died. Afterwards each keeps its number,
    its devices, and the collectives over all devices.
    """
    if not jax.distributed.is_initialized() or jax.process_count() == 1:
        return
    runtime = copy.copy(global_state)
    # From here on, JAX does not wait at exit for a process that may be dead.
    global_state.client = global_state.service = global_state.preemption_sync_manager = None
    thread = threading.Thread(target=_leave, args=(runtime,), daemon=True)
    thread.start()
    thread.join(WAIT)
