"""Sweeps on the workers of an executor. The Dask cluster listens on the loopback address only."""

import multiprocessing
import os
import shutil
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import nlcl_jax as nl
from nlcl_jax.cli import main
from nlcl_jax.studies.sweeps import workers

A = np.linspace(1, 2, 24)
SCALE = jnp.asarray(1 / 3)  # a worker that imported this in single precision would round it


def third(a):
    return {"z": SCALE * a}


@pytest.fixture(scope="module")
def client():
    import distributed

    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_ENABLE_X64": "0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100, "env": quick}
    ports = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options, **ports) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_workers_compile_once_in_the_callers_precision(client, tmp_path):
    result = nl.sweep(third, points={"a": A}, executor=client, store=tmp_path)
    np.testing.assert_array_equal(result["z"], A * (1 / 3), strict=True)
    xarray.testing.assert_identical(nl.read_store(tmp_path), result)
    programs = client.run(lambda: [len(one._programs) for one in workers._kept.values()])
    assert sorted(programs.values()) in ([[1], [1]], [[], [1]])


def test_an_error_on_a_worker_reaches_the_caller(client):
    def fn(a, caller=os.getpid()):  # noqa: B008
        if os.getpid() != caller:
            raise FileNotFoundError("no table of speeds on this host")
        return {"z": a}

    with pytest.raises(FileNotFoundError, match="no table of speeds"):
        nl.sweep(fn, {"a": A}, executor=client)
    with pytest.raises(ValueError, match="something else on a worker"):
        nl.sweep(lambda a: {"z": a * os.getpid()}, {"a": A}, executor=client)


def test_the_command_runs_a_scenario_on_a_scheduler(client, tmp_path, capsys):
    sample = Path(__file__).parents[2] / "io" / "version_1"
    scenario, address = shutil.copy(sample / "scenario.toml", tmp_path), client.scheduler.address
    out = str(tmp_path / "a.nc")
    assert main(["sweep", scenario, "--vary", "vmax=0.5,1", "--scheduler", address, "--out", out]) == 0
    assert f"float64 on {address}" in capsys.readouterr().out
    xarray.testing.assert_allclose(
        xarray.load_dataset(out), xarray.load_dataset(sample / "sweep.nc"), rtol=0, atol=1e-12
    )


def test_a_killed_worker_loses_no_chunk(client, tmp_path):
    victims = list(client.run(os.getpid).values())[:1]

    def kill(fraction):
        if fraction > 0.2 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    result = nl.sweep(third, {"a": A}, executor=client, store=tmp_path, chunk=1, progress=kill)
    np.testing.assert_array_equal(result["z"], A * (1 / 3))
    assert not victims and len(list(tmp_path.glob("chunk-*"))) == A.size


class Forgetful(Executor):
    """Runs each task at once, as a worker that has just started would; the `last` one breaks it."""

    def __init__(self, last):
        self.left = last

    def submit(self, task):
        future, self.left = Future(), self.left - 1
        workers._kept.clear()
        future.set_result(task()) if self.left > 0 else future.set_exception(RuntimeError("the pool broke"))
        return future


def test_new_workers_are_sent_the_function_and_a_broken_pool_keeps_the_finished_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 1)
    with pytest.raises(RuntimeError, match=r"(?s)the pool broke.*saved so far are intact"):
        nl.sweep(third, {"a": A}, executor=Forgetful(7), store=tmp_path, chunk=4)
    assert len(list(tmp_path.glob("chunk-*"))) >= 3
    lock = threading.Lock()  # threads need no pickle
    with ThreadPoolExecutor(2) as pool:
        result = nl.sweep(lambda a: lock and third(a), {"a": A}, executor=pool, store=tmp_path)
    np.testing.assert_array_equal(result["z"], A * (1 / 3))
    with pytest.raises(TypeError, match="cannot be sent to the workers"):
        nl.sweep(lambda a: lock and third(a), {"a": A}, executor=Forgetful(7))


def test_a_pool_tells_its_size_and_one_that_forks_is_refused():
    pool = lambda method: ProcessPoolExecutor(3, multiprocessing.get_context(method))
    assert workers.checked_workers(pool("spawn")).threads() == 3
    with pytest.raises(ValueError, match="spawn"):
        nl.sweep(third, {"a": A}, executor=pool("fork"))
