import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr

import nlcl_jax as nl
from nlcl_jax.io import cf, results
from tests.io.test_results import assert_round_trip
from tests.made_up import made_up

SHAPES = [((), False), (("cars", "heavy/slow trucks"), False), ((), True), (("a", "b", "c"), True)]


@pytest.mark.parametrize(("species", "plane"), SHAPES)
def test_round_trip_alone_and_in_a_batch(species, plane, tmp_path):
    one = made_up(species, plane, averages=True)
    assert_round_trip(one, tmp_path / "one.nc")
    assert xr.load_dataset(tmp_path / "one.nc").format_version == (2 if species or plane else 1)
    batch = jax.tree.map(
        lambda *leaves: np.stack(leaves), one, made_up(species, plane, seed=1, averages=True)
    )
    assert_round_trip(batch, tmp_path / "batch.nc")


def test_plain_xarray_and_csv_find_each_value_by_its_labels(tmp_path):
    solution = made_up(("a", "b"), plane=True)
    solution.save(tmp_path / "run.nc")
    dataset = xr.load_dataset(tmp_path / "run.nc")
    assert dataset["rho"].sel(species="b", t=1, x=1.25, y=-0.75) == solution.rho["b"][2, 2, 0]
    assert dataset["boundary_flux"].sel(species="a", t=1, side="bottom") == solution.boundary_flux["a"][2, 2]
    solution.save(tmp_path / "run.csv")
    lines = (tmp_path / "run.csv").read_text().splitlines()
    assert lines[0] == "species,t,x,y,rho"
    assert f"b,1.0,1.25,-0.75,{solution.rho['b'][2, 2, 0]}" in lines


def test_averages_have_their_dimensions_and_come_after_the_usual_columns(tmp_path):
    assert made_up(averages=True).to_xarray()["average"].dims == ("t", "x")
    solution = made_up(("a", "b"), plane=True, averages=True)
    g, near = solution.averages["g"][2, 2, 0], solution.averages["near"][2, 2, 0]
    assert solution.to_xarray()["average_g"].sel(t=1, x=1.25, y=-0.75, component="y") == g[1]
    solution.save(tmp_path / "run.csv")
    lines = (tmp_path / "run.csv").read_text().splitlines()
    assert lines[0] == "species,t,x,y,rho,average_g[0],average_g[1],average_near"
    assert f"b,1.0,1.25,-0.75,{solution.rho['b'][2, 2, 0]},{g[0]},{g[1]},{near}" in lines


def test_a_name_that_a_spreadsheet_would_run_is_guarded_and_our_reader_finds_it(tmp_path):
    solution = made_up(("-1", "=1+1"))
    solution.save(tmp_path / "run.csv")
    assert {line.split(",")[0] for line in (tmp_path / "run.csv").read_text().split()[1:]} == {"'-1", "'=1+1"}
    for name, rho in solution.rho.items():
        found = nl.read_measurements(tmp_path / "run.csv", where={"species": name})
        np.testing.assert_array_equal(found.rho, rho)


def test_a_recorded_system_keeps_its_species(tmp_path):
    solution = made_up(("a", "b"))
    assert_round_trip(dataclasses.replace(solution, rho=None, recorded=solution.mass), tmp_path / "run.nc")


def test_a_file_that_lost_an_axis_is_named(tmp_path):
    dataset = made_up(("a", "b"), plane=True).to_xarray()
    for edited in (dataset.drop_vars("species"), dataset.transpose("y", "x", ...)):
        results.write(edited, tmp_path / "run.nc")
        with pytest.raises(ValueError, match="changed after saving"):
            nl.load(tmp_path / "run.nc")


def test_cf_attributes(tmp_path):
    made_up(plane=True).save(tmp_path / "run.nc")
    dataset = xr.load_dataset(tmp_path / "run.nc", decode_cf=False)
    assert dataset.Conventions.startswith("CF-")
    assert all("long_name" in variable.attrs for variable in dataset.variables.values())
    assert (dataset["y"].axis, dataset["rho"].cell_methods) == ("Y", "x: y: mean")
    assert "_FillValue" not in dataset["x"].attrs and "units" not in dataset["x"].attrs
    status = dataset["status"]
    assert dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))[3] == "unstable"
    assert status.flag_values.dtype == status.dtype


@pytest.mark.parametrize(
    ("given", "plane", "expected"),
    [
        ({"x": "km", "density": "veh/km"}, False, ("veh/km", "veh", "veh/km")),
        ({"x": "m", "density": "veh/km"}, False, ("veh/km", "veh km-1 m", "veh/km")),
        ({"x": "m", "density": "1/m^2"}, True, ("1/m^2", "1", "m-1")),
        ({"x": "m", "mass": "kg"}, True, ("kg m-2", "kg", "kg m-1")),
        ({"x": "m", "density": "kg/(m s)"}, False, ("kg/(m s)", "(kg/(m s)) m", "kg/(m s)")),
        ({"x": "10 m", "density": "1"}, False, ("1", "(10 m)", "1")),
        (
            {"x": "km", "density": "vehicles per km"},
            False,
            ("vehicles per km", "vehicles", "vehicles per km"),
        ),
        ({"x": "m", "density": "per m²"}, True, ("per m²", "1", "m-1")),
        ({"x": "m", "density": "kg.m**-2"}, True, ("kg.m**-2", "kg", "kg m-1")),
        ({"x": "m", "density": "persons·m⁻¹"}, False, ("persons·m⁻¹", "persons", "persons·m⁻¹")),
        ({"density": "m-2"}, True, ("m-2", None, None)),
    ],
)
def test_units_follow_from_those_given(given, plane, expected):
    units = cf.variable_units(given, plane)
    assert tuple(map(units.get, ("rho", "mass", "total_variation"))) == expected
