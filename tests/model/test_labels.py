import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nlcl_jax as nl

X, Y = np.array([0.5, 1.5, 2.5]), np.array([11.0, 13.0])
FIELD = X[:, None] + 10 * Y
TABLE = xr.DataArray(FIELD, {"x": X, "y": Y}, ("x", "y"))
ROW = TABLE.isel(y=0)


def taken(initial):
    """By a `Problem`, which must agree with a `System`."""
    domain = (0, 3) if np.ndim(initial) == 1 else ((0, 3), (10, 14))
    problem = nl.Problem(np.add, np.sin, nl.Dirac(), initial, domain)
    system = nl.System({"u": nl.Species(np.add, np.add, initial)}, {}, domain)
    np.testing.assert_array_equal(system.species["u"].initial, problem.initial)
    assert type(problem.initial) is np.ndarray
    return problem.initial


@pytest.mark.parametrize(
    "given",
    [
        TABLE.T[::-1, [1, 2, 0]],
        TABLE.T.drop_vars(["x", "y"]),
        TABLE.T.rename(x="east", y="north"),
        TABLE.T.to_pandas()[::-1],
        pd.DataFrame(FIELD),
    ],
)
def test_a_table_is_placed_by_its_labels(given):
    np.testing.assert_array_equal(taken(given), FIELD)


@pytest.mark.parametrize(
    "given",
    [
        ROW[::-1],
        ROW.to_pandas().iloc[[2, 0, 1]],
        ROW.assign_coords(x=[0.0, 1.5, 3.0]),
        xr.DataArray(FIELD[::-1, 0], {"x": ("cell", X[::-1])}, "cell"),
        pd.Series(FIELD[::-1, 0], pd.interval_range(0, 3)[::-1]),
        pd.Series(FIELD[:, 0], [7, 2, 40]),  # the numbers of rows, as after sort_values
        np.ma.array(FIELD[:, 0], mask=False),
    ],
)
def test_a_row_is_placed_by_its_labels(given):
    np.testing.assert_array_equal(taken(given), FIELD[:, 0])


def test_a_table_of_a_kernel_is_placed_by_its_labels():
    np.testing.assert_array_equal(nl.Tabulated(ROW[::-1], 0, 3).values, FIELD[:, 0])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (ROW.assign_coords(x=1000 * X), "coordinates from 500 to 2500.*Interpolate"),
        (pd.Series(FIELD[:, 0], [0.1, 0.2, 2.9]), "not one to each equal cell"),
        (TABLE.assign_coords(y=[0.0, 1.0]), "coordinates from 0 to 1"),
        (ROW.assign_attrs(valid_range=[0, 112]), "missing"),
        (ROW.assign_attrs(_FillValue=110.5), "missing"),
        (list(np.ma.masked_greater(FIELD, 132)), "masked"),
        (np.ma.masked, "masked"),
    ],
)
def test_labels_that_do_not_fit_and_missing_values_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        taken(given)
