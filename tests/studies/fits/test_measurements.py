import numpy as np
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
