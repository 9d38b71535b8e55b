import datetime

import numpy as np
import pandas as pd
import pytest

import nlcl_jax as nl


def test_axes_are_sorted_and_masks_become_nan():
    data = nl.Measurements([1, 0], [5, 3, 4], np.ma.masked_equal([[1, 2, 3], [4, 0, 6]], 0))
    np.testing.assert_array_equal(data.x, [3, 4, 5])
    np.testing.assert_array_equal(data.rho, [[np.nan, 6, 4], [2, 3, 1]])


def test_a_window_includes_ends_that_differ_by_rounding():
    data = nl.Measurements(0.1 * np.arange(9), [0, 1], np.arange(18).reshape(9, 2))
    np.testing.assert_array_equal(data.window(t=(0.1, 0.3), x=(1, np.inf)).rho, [[3], [5], [7]])
    with pytest.raises(ValueError, match=r"run from 0 to 0\.8"):
        data.window(t=(2, 5))


@pytest.mark.parametrize(
    ("t", "rho", "message"),
    [
        ([0, 1], np.zeros((3, 2)), "Transpose"),
        ([1, 1], np.zeros((2, 3)), "holds 1 more than once"),
        ([0, np.nan], np.zeros((2, 3)), "finite"),
    ],
)
def test_bad_measurements_are_refused(t, rho, message):
    with pytest.raises(ValueError, match=message):
        nl.Measurements(t, [0, 1, 2], rho)


def test_speed_and_units_follow_sorting_and_windows():
    data = nl.Measurements([1, 0], [5, 3], None, [[1, 2], [3, 4]], units={"x": "m"}).window(x=(0, 4))
    np.testing.assert_array_equal(data.speed, [[4], [2]])
    assert np.isnan(data.rho).all()
    assert data.units == {"x": "m"}


MINUTES = np.array(["2024-05-01T08:00", "2024-05-01T08:01"], "datetime64[m]")


@pytest.mark.parametrize(
    "t",
    [
        MINUTES,
        MINUTES.astype("datetime64[ns]"),
        MINUTES.tolist(),
        (MINUTES - MINUTES[0]).astype("timedelta64[ms]"),
        [datetime.timedelta(0), datetime.timedelta(minutes=1)],
        pd.Series(MINUTES),
        pd.date_range("2024-03-31 01:59", periods=2, freq="min", tz="Europe/Rome"),  # clocks go forward
    ],
)
def test_dates_and_durations_become_seconds(t):
    data = nl.Measurements(t, [0, 1], np.ones((2, 2)))
    np.testing.assert_array_equal(data.t, [0, 60])
    assert data.units == {"t": "s"}


def test_dates_are_neither_positions_nor_a_window():
    with pytest.raises(ValueError, match="x holds dates"):
        nl.Measurements([0, 1], MINUTES, np.ones((2, 2)))
    data = nl.Measurements(MINUTES, [0, 1], np.ones((2, 2)))
    assert data.start == "2024-05-01 08:00:00"
    with pytest.raises(ValueError, match="not dates"):
        data.window(t=MINUTES)
