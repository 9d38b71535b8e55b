import threading
from functools import partial
from types import SimpleNamespace

import jax
import pytest

from nlcl_jax.backend import device, scheduler
from nlcl_jax.backend.memory import Footprint
from nlcl_jax.backend.scheduler import Lanes, completed

CPU, GPU = SimpleNamespace(platform="cpu"), SimpleNamespace(platform="gpu")


@pytest.fixture(autouse=True)
def _memory(monkeypatch):
    monkeypatch.setattr(scheduler, "memory_bytes", lambda: 2 * 10**9)


@pytest.mark.parametrize("members", [1, 7, 1000, 10**6])
@pytest.mark.parametrize("nbytes", [8, 10**5, 10**9])
def test_batches_fit_and_pad_little(members, nbytes):
    for lanes, budget in [(Lanes((CPU, CPU), 2), 2**20), (Lanes((GPU,) * 3, 1), 5e8)]:
        size, left = divmod(lanes.batch_size(members, Footprint(nbytes)), len(lanes.devices))
        assert not left and (size == 1 or 1 < size <= budget / nbytes)
        count = len(lanes.devices) * lanes.threads
        rounds = -(-members // (size * count))
        assert rounds * size * count - members < rounds * count


def test_a_cpu_takes_several_rounds_and_four_ffts_and_a_gpu_all_that_fits():
    assert Lanes((CPU,), 2).batch_size(320, Footprint(8)) == 20
    assert Lanes((CPU,), 2).batch_size(160, Footprint(10**6, ffts=True)) == 4
    assert Lanes((GPU,), 1).batch_size(12_000, Footprint(40_000)) == 12_000


def test_tasks_run_side_by_side_in_the_callers_precision_and_go_on_in_turns(monkeypatch):
    monkeypatch.setattr(scheduler, "cores", lambda: 2 * jax.local_device_count())
    both = threading.Barrier(2, timeout=60)

    def task(name, left):
        both.wait()  # breaks unless two are under way at once
        return name, left, jax.enable_x64.value

    sequel = lambda result: partial(task, result[0], result[1] - 1) if result[1] else None
    with jax.enable_x64(False):
        results = list(completed([partial(task, name, 1) for name in "ab"], 2, sequel=sequel))
    assert sorted(results) == [(name, left, False) for name in "ab" for left in (0, 1)]


def test_a_gpu_is_asked_for_a_graph_of_few_kernels(monkeypatch):
    monkeypatch.setattr(device, "default_device", lambda: GPU)
    options = device.one_core_options()
    assert options["xla_gpu_graph_min_graph_size"] == 2
    assert jax.jit(lambda x: -x).lower(1.0).compile(options)(1.0) == -1  # XLA refuses a name that it lacks
