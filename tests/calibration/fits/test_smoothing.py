import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.fits.scores import Baselines
from nlcl_jax.calibration.fits.window import split


def score(data, ends=(1, 1)):
    window, _ = split(data, None, None, ends, None)
    fields = {"density": window.target.rho, "speed": window.target.rho}
    return Baselines.learn(window).score(window, fields, None, {})


@pytest.mark.parametrize(("unit", "metres"), [("m", 1.0), ("mi", 1609.344)])
def test_the_textbook_filter_is_the_published_double_sum_in_any_units(unit, metres):
    random = np.random.default_rng(0)
    t, x = 1e6 + 5.0 * np.arange(30), np.array([0, 40, 130, 250, 300, 420, 500.0])
    rho, speed = random.uniform(20, 300, (30, 7)), random.uniform(5, 30, (30, 7))

    def along(kmh, values):
        dx = x[None, 2:5, None, None] - x[[1, 5]]
        dt = t[1:, None, None, None] - t[:, None]
        weights = np.exp(-np.abs(dx) / 190 - np.abs(dt - dx / (kmh / 3.6)) / 2.5)
        return (weights * values[:, [1, 5]]).sum(axis=(2, 3)) / weights.sum(axis=(2, 3))

    share = (1 + np.tanh((60 - 3.6 * np.minimum(along(-15, speed), along(80, speed))) / 20)) / 2
    error = lambda z: np.sqrt(np.mean((share * along(-15, z) + (1 - share) * along(80, z) - z[1:, 2:5]) ** 2))
    found = score(nl.Measurements(t, x / metres, rho, speed / metres, units={"t": "s", "x": unit}), (2, 2))
    assert found.smoothing == pytest.approx(error(rho))
    assert found.speed.smoothing == pytest.approx(error(speed) / metres)


@pytest.mark.parametrize("velocity", [-0.02, 0.05])
def test_tuning_finds_a_wave_without_units_or_speeds(velocity):
    t, x = np.arange(400.0), np.linspace(0, 1, 12)
    phase = t[:, None] - x / velocity
    found = score(nl.Measurements(t, x, 3 + np.sin(phase / 5) + np.sin(phase / 13)))
    assert found.smoothing is None
    assert found.tuned < 0.25 * found.interpolation
