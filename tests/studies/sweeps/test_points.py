import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray

import nlcl_jax as nl
from nlcl_jax.cli import main
from nlcl_jax.plotting import plot_sweep

RANDOM = np.random.default_rng(0)
POINTS = {"a": RANDOM.random(5), "b": RANDOM.random(5), "u": RANDOM.random((5, 3))}
X = np.array([0.1, 0.2, 0.4])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    fn = lambda a, b, u, scale: {"z": scale * a + b, "field": scale * u}
    store, dims = tmp_path_factory.mktemp("points"), {"u": "x", "field": {"x": X}}
    dataset = nl.sweep(fn, {"scale": [1.0, 2.0]}, points=POINTS, dims=dims, chunk=3, store=store)
    xarray.testing.assert_identical(nl.read_store(store), dataset)
    return dataset


def test_each_row_meets_each_value_of_an_axis(result):
    assert result["field"].dims == ("point", "scale", "x") and result["u"].dims == ("point", "x")
    np.testing.assert_allclose(result["z"], np.outer(POINTS["a"], [1, 2]) + POINTS["b"][:, None], rtol=1e-15)
    np.testing.assert_array_equal(result["field"].sel(scale=2), 2 * POINTS["u"])
    np.testing.assert_array_equal(result["a"], POINTS["a"])
    np.testing.assert_array_equal(result["x"], X)


def test_a_data_frame_keeps_its_labels_and_a_list_of_dicts_serves_too():
    frame = pd.DataFrame({"n": pd.array([3, 1], "Int64"), "u": [X, -X]}, index=["dense", "light"])
    fn = lambda n, u: {"z": jnp.stack([u, u + n.astype(float)])}
    found = nl.sweep(fn, points=frame, dims={"z": ("side", "x")}, coords={"side": ["in", "out"]})
    np.testing.assert_array_equal(found["z"].sel(point="light", side="out"), 1 - X)
    np.testing.assert_array_equal(nl.sweep(fn, points=frame.to_dict("records"))["z"], found["z"])


def test_many_points_are_neither_constants_nor_text(tmp_path, compilations):
    points = {"a": RANDOM.random(100_000)}
    found = nl.sweep(lambda a: {"z": -a}, points=points, store=tmp_path)
    np.testing.assert_array_equal(found["z"], -points["a"])
    assert (tmp_path / "sweep.json").stat().st_size < 1000 and len(compilations) == 1


@pytest.mark.parametrize(
    ("points", "error", "message"),
    [
        ({}, TypeError, "points must map"),
        (np.ones((3, 2)), TypeError, "points must map"),
        ({"a": 1.0}, ValueError, "a row for each point"),
        ({"a": []}, ValueError, "a row for each point"),
        ({"a": [1.0], "c": [1.0, 2.0]}, ValueError, "equally long"),
        ({"a": [[1.0], [1.0, 2.0]]}, ValueError, "ragged"),
        ({"a": [1.0, np.nan]}, ValueError, "NaN"),
        ({"a": ["wide"]}, TypeError, "real numbers"),
        ([{"a": 1.0}, {"c": 1.0}], ValueError, "differ in their names"),
        ({"b": [1.0]}, ValueError, "both an axis and"),
        ({"point": [1.0]}, ValueError, "names the dimension"),
        ({"z": [1.0]}, ValueError, "Rename the output"),
    ],
)
def test_bad_points(points, error, message):
    with pytest.raises(error, match=message):
        nl.sweep(lambda b, **rest: {"z": b}, {"b": [1.0]}, points=points)


def test_points_are_drawn_as_a_scatter(result):
    (dots,) = plot_sweep(result, "z", at={"scale": 2}).collections
    np.testing.assert_array_equal(dots.get_offsets(), np.stack([POINTS["a"], POINTS["b"]], axis=1))
    np.testing.assert_array_equal(dots.get_array(), result["z"][:, 1])
    panels = plot_sweep(result, "z", "scatter")
    assert [panel.get_xlabel() for panel in panels] == ["a", "b", "scale"]
    np.testing.assert_array_equal(panels[2].collections[0].get_offsets()[:, 1], result["z"].values.ravel())
    plt.close("all")


@pytest.mark.parametrize(("engine", "options"), [("h5netcdf", ["--variable", "field"]), ("scipy", [])])
def test_the_command_draws_a_dataset_saved_from_python(result, tmp_path, capsys, engine, options):
    result.to_netcdf(path := tmp_path / "saved.nc", engine=engine)
    assert main(["plot", str(path), "--out", str(tmp_path / "a.svg"), *options]) == 0
    assert ("is held at" in capsys.readouterr().out) == bool(options)
    assert "<image" in (tmp_path / "a.svg").read_text()
