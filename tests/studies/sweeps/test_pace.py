import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.studies.sweeps import pace
from nlcl_jax.studies.sweeps.pace import Pace


@pytest.mark.parametrize(
    ("launches", "each", "settled"),
    [
        (0.1, 0.001, 1024),
        (1, 0.2, 256),
        (1, 3, 16),
        (0, 3, 16),
        (0, 500, 1),
        (200, 0.01, 1024),
    ],
)
def test_chunks_settle_below_a_minute_where_that_can_be_done(launches, each, settled):
    pace, sizes = Pace(1024), []
    for _ in range(8):
        sizes.append(pace.size)
        pace.record(pace.size, launches + each * pace.size)
    assert sizes[0] == 1024 and sizes[-4:] == [settled] * 4


def test_slow_chunks_of_a_stored_sweep_shrink(tmp_path, monkeypatch):
    monkeypatch.setattr(pace, "LONGEST", 0.0)
    monkeypatch.setattr("nlcl_jax.backend.scheduler.cores", lambda: 1)
    result = nl.sweep(lambda a: {"z": -a}, {"a": np.arange(64.0)}, store=tmp_path)
    np.testing.assert_array_equal(result["z"], -np.arange(64.0))
    sizes = [len(np.load(path)["index"]) for path in sorted(tmp_path.glob("chunk-*"))]
    assert sizes[:2] == [16, 1] and sum(sizes) == 64
