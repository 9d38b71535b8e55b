"""Sweeps in real processes: killed, on several devices, and under jax.distributed."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from nlcl_jax.studies.sweeps.store import read_store

SCRIPT = """
import os, signal, sys, warnings
import jax, jax.numpy as jnp, numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of the cost here
warnings.simplefilter("error", RuntimeWarning)
store, chunk, role = sys.argv[1], int(sys.argv[2]), sys.argv[3]
if role.isdigit():
    jax.distributed.initialize(
        coordinator_address="127.0.0.1:29517",
        coordinator_bind_address="127.0.0.1:29517",
        num_processes=2,
        process_id=int(role),
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
import nlcl_jax as nl

def fn(a, vmax):  # exact in floating point, and a loop whose carry starts from a constant, as a run's does
    return {"rho": jax.lax.scan(lambda u, _: (vmax * u + a, None), jnp.arange(3.0), length=2)[0]}

def progress(fraction):
    if role == "killed" and fraction > 0.2:
        os.kill(os.getpid(), signal.SIGKILL)

written, savez = [], np.savez
def spy(path, **arrays):
    written.extend(arrays["index"])
    savez(path, **arrays)
np.savez = spy

if role == "killed" and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # many cores could finish before the kill
axes = {"a": np.arange(23.0), "vmax": [0.5, 0.75, 1.0]}
result = nl.sweep(fn, axes, store=store, chunk=chunk, progress=progress)
np.savez = savez
if role.isdigit():
    from jax.experimental.multihost_utils import process_allgather
    assert process_allgather(np.array(jax.process_index())).tolist() == [0, 1]
    everywhere = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "d"), jax.P("d"))
    assert jax.jit(jnp.sum)(jax.make_array_from_callback((4,), everywhere, np.arange(4).__getitem__)) == 6
np.savez(f"{store}-{role}.npz", rho=result["rho"], written=written, devices=jax.device_count())
"""
POINTS = 69
_A, _V, _U = np.meshgrid(np.arange(23.0), [0.5, 0.75, 1.0], np.arange(3.0), indexing="ij")
EXPECTED = _V * (_V * _U + _A) + _A

TWO_PROCESSES = 'ip link set lo up && { "$@" 1 & "$@" 0; first=$?; wait $! && exit $first; }'


def launch(*arguments, devices=1, prefix=(), script=SCRIPT):
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices), "XLA_FLAGS": ""}
    command = [*prefix, sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)


def run(store, chunk, devices=1):
    process = launch(store, chunk, "alone", devices=devices)
    assert process.returncode == 0, process.stderr
    return dict(np.load(f"{store}-alone.npz"))


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    store = tmp_path_factory.mktemp("killed") / "store"
    process = launch(store, 2, "killed")
    assert process.returncode == -signal.SIGKILL, process.stderr
    return store


def test_resume_after_kill_9_with_another_chunk_on_more_devices(killed, tmp_path):
    store = shutil.copytree(killed, tmp_path / "store")
    with pytest.warns(RuntimeWarning, match="lacks"):
        missing = np.flatnonzero(read_store(store)["rho"][..., 0].isnull())
    assert 0 < len(missing) < 0.8 * POINTS
    resumed = run(store, 7, devices=4)
    assert resumed["devices"] == 4
    assert sorted(resumed["written"]) == missing.tolist()
    np.testing.assert_array_equal(resumed["rho"], EXPECTED)


def private_network():
    for prefix in (["unshare", "-n"], ["unshare", "-rn"]):
        if shutil.which("unshare") and shutil.which("ip"):
            probe = subprocess.run([*prefix, "ip", "link", "set", "lo", "up"], capture_output=True)
            if probe.returncode == 0:
                return prefix
    pytest.skip("no private network namespace: this needs `ip`, and leave to run `unshare -n`")


def test_two_processes_compute_a_share_each(tmp_path):
    store = tmp_path / "store"
    process = launch(store, 8, devices=2, prefix=[*private_network(), "sh", "-c", TWO_PROCESSES, "sh"])
    assert process.returncode == 0, process.stderr
    for rank in (0, 1):
        result = np.load(f"{store}-{rank}.npz")
        assert result["devices"] == 4
        assert sorted(result["written"]) == list(range(rank, POINTS, 2))
        np.testing.assert_array_equal(result["rho"], EXPECTED)
        np.testing.assert_array_equal(read_store(store)["rho"], result["rho"])


MORTAL = """
import os, signal, sys, time
import jax

store, victim, moment, rank = sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4])
jax.config.update("jax_cpu_collectives_implementation", None)
jax.config.update("jax_num_cpu_devices", 1 + rank)  # so process 0 has a third of the points
address = "127.0.0.1:29517"
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate",
    heartbeat_timeout_seconds=100 if moment == "before" else 5,
)
import nlcl_jax as nl
from nlcl_jax.backend import cluster
from nlcl_jax.studies.sweeps import shares

def die(*_):
    if jax.process_index() == victim:
        os.kill(os.getpid(), signal.SIGKILL)

shares.PATIENCE = 0 if moment == "before" else 7
if moment == "before":
    cluster.WAIT = 0
    die()
print(nl.sweep(lambda a: {"z": 2 * a}, {"a": range(6)}, store=store, progress=die)["z"].values.tolist())
"""


@pytest.mark.parametrize(("victim", "moment"), [(0, "during"), (1, "during"), (1, "before")])
def test_a_process_outlives_its_peer_and_finishes_the_sweep(tmp_path, victim, moment):
    survivor = f'ip link set lo up && {{ "$@" {victim} & "$@" {1 - victim}; }}'
    prefix = [*private_network(), "sh", "-c", survivor, "sh"]
    process = launch(tmp_path, victim, moment, prefix=prefix, script=MORTAL)
    assert (process.returncode, process.stdout) == (0, "[0, 2, 4, 6, 8, 10]\n"), process.stderr
    assert f"computes their {2 + 2 * victim} points too" in process.stderr


UNDER_A_MESH = """
import jax, jax.numpy as jnp, nlcl_jax as nl
from jax.sharding import AxisType

for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2,), ("batch",), (kind,))
    with jax.set_mesh(mesh):
        whole, split = jnp.arange(4.0), jax.device_put(jnp.ones(4), jax.P("batch"))
        result = nl.sweep(lambda a: {"z": jnp.sum(a * whole + split)}, {"a": [1.0, 2.0, 3.0]})
        assert result["z"].values.tolist() == [10, 16, 22] and jax.sharding.get_mesh() == mesh

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
widths, options = [0.1, 0.2, 0.3], {"scheme": nl.LaxFriedrichs(), "cells": 10, "dt": 0.01}
run = lambda a: {"rho": nl.solve(nl.presets.local_limit(a), times=[0.04], reach=0.3, **options).rho[0]}
table = nl.limit_table(nl.presets.local_limit(), lambda a: nl.Bump(-a, a), widths, time=0.04, **options)
assert abs(nl.sweep(run, {"a": widths})["rho"] - table.rho).max() < 1e-14 < abs(table.rho[2] - table.rho[0]).max()
"""


def test_on_two_devices_a_sweep_runs_under_a_mesh_and_agrees_with_a_table():
    process = launch(devices=2, script=UNDER_A_MESH)
    assert process.returncode == 0, process.stderr
