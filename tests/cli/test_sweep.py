from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import nlcl_jax as nl
from nlcl_jax.cli.options import read_values
from nlcl_jax.cli.points_file import read_points
from nlcl_jax.io.scenario.file import read_scenario
from nlcl_jax.numerics.solve import default_dt
from nlcl_jax.studies.sweeps import identity
from nlcl_jax.studies.sweeps.store import Store
from nlcl_jax.workflows.sweep import Sweep


def alone(dt, **point):
    scenario = read_scenario("scenario.toml")
    return nl.solve(scenario.problem(**point), **(scenario.numerics() | {"dt": dt, "reach": 0.6}))


def test_values():
    assert read_values("-1:1:3") == [-1, 0, 1]
    assert read_values("1/100:1:3:log") == pytest.approx([0.01, 0.1, 1])
    assert read_values("2, 1e-3") == [2, 0.001]


def test_one_step_and_one_reach_serve_the_whole_range(nlcl, edit):
    edit("dt = 0.015625", "")
    edit("vmax = 1.0", "vmax = 1.0\nL = 0.1")
    edit("length = 0.125", 'length = "L"')
    said = nlcl("sweep scenario.toml --vary vmax=0.1,4 --vary L=-1,0.1,0.6 --out grid.nc --out grid.csv")
    assert "2 of 6 points failed and hold NaN, the first at vmax=0.1, L=-1. invalid_parameter" in said.err
    grid = xr.load_dataset("grid.nc")
    assert grid["status"].values.tolist() == [[1, 0, 0]] * 2
    assert grid["rho"].sel(L=-1).isnull().all()
    run, point = alone(grid.dt, vmax=4, L=0.6), grid.sel(vmax=4, L=0.6)
    np.testing.assert_allclose(point["rho"], run.rho[-1], atol=1e-13)
    np.testing.assert_allclose(point["peak"], run.rho.max(axis=1), atol=1e-13)
    np.testing.assert_allclose(point["mass"], 0.2 + point["mass_in"] - point["mass_out"], atol=1e-13)
    np.testing.assert_allclose(grid["x"], run.x)
    assert Path("grid.csv").read_text().startswith("vmax,L,t,total_variation,")
    assert not list(Path().glob("*.store"))


def test_the_last_share_writes_the_result(nlcl):
    command = "sweep scenario.toml --vary vmax=0.5,1 --out again.nc --share"
    assert "2 of 2 point(s) are left" in nlcl(f"{command} 2/3").out
    assert "1 of 2 point(s) are left" in nlcl(f"{command} 1/3").out
    assert not Path("again.nc").exists()
    assert nlcl(f"{command} 0/3").out.startswith("wrote again.nc")
    xr.testing.assert_allclose(xr.load_dataset("again.nc"), xr.load_dataset("sweep.nc"), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("values", "folders"), [("0,0.1,1", 1), ("0,1,2", 2)], ids=["corner", "inside"])
def test_shares_agree_on_a_step_that_only_one_of_them_needs(nlcl, edit, monkeypatch, values, folders):
    # A wall piles the density up far beyond that of the datum, for which the first step is chosen.
    edit("dt = 0.015625", "")
    edit('"outflow"', '"wall"')
    edit("vmax * max(1 - r, 0)", "vmax * (2 - vmax) * (1 + r)")
    command = f"sweep scenario.toml --vary vmax={values} --store kept"
    nlcl(f"{command} --share 1/2")
    first_dt = Sweep._first_dt  # the next host rounds differently
    monkeypatch.setattr(Sweep, "_first_dt", lambda *args: first_dt(*args) * (1 + 2e-16))
    monkeypatch.setattr(identity, "_software", lambda: "another processor")
    nlcl(f"{command} --share 0/2")
    result = xr.load_dataset("scenario-sweep.nc")
    assert len(list(Path("kept").iterdir())) == folders
    assert result.dt < 0.6 * default_dt(
        read_scenario("scenario.toml").problem(), nl.Godunov(), cells=16, end=0.5
    )
    assert not result["status"].any()
    np.testing.assert_allclose(result["rho"].sel(vmax=1), alone(result.dt, vmax=1).rho[-1], atol=1e-12)
    monkeypatch.setattr(Store, "write", lambda *_: pytest.fail("without --share, all points are found too"))
    nlcl(command)
    xr.testing.assert_identical(xr.load_dataset("scenario-sweep.nc"), result)


def test_points_grow_to_a_wider_kernel_and_a_faster_law_at_the_stored_step(nlcl, edit, monkeypatch):
    edit("dt = 0.015625", "")
    edit("vmax = 1.0", "vmax = 1.0\nL = 0.1")
    edit("length = 0.125", 'length = "L"')
    Path("design.csv").write_text("L;vmax\n0,1;0,5\n0,05;1\n")
    assert "all points are computed" in nlcl("sweep scenario.toml --points design.csv --grow").err
    first, computed, write = xr.load_dataset("scenario-sweep.nc"), [], Store.write
    monkeypatch.setattr(Store, "write", lambda *args: (computed.extend(args[2].numbers), write(*args)))
    Path("design.csv").write_text("L;vmax\n0,1;0,5\n0,05;1\n0,4;1,02\n")
    assert nlcl("sweep scenario.toml --points design.csv --grow").err == ""
    assert nlcl("sweep scenario.toml --points design.csv --out scenario-sweep.nc --out table.csv").err == ""
    result = xr.load_dataset("scenario-sweep.nc")
    assert (computed, result.dt, result["L"].dims) == ([2], first.dt, ("point",))
    for k in range(3):
        run = alone(result.dt, L=result["L"].values[k], vmax=result["vmax"].values[k])
        np.testing.assert_allclose(result["rho"][k], run.rho[-1], atol=1e-13)
    assert {"point", "L", "vmax", "mass"} < set(Path("table.csv").read_text().splitlines()[0].split(","))
    assert "wrote" in nlcl("plot scenario-sweep.nc").out


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffvmax,L\r\n0.5,0.125\r\n\r\n2,0.25\r\n,\r\n",
        "Design for vmax and L\n\nVmax [m/s];l (km)\n0,5;0,125\n2;0,25\n",
        ",vmax,L\n,m/s,km\n0,0.5,0.125\n1,2,0.25",
        "# vmax L\n5.0e-01 1.25e-01\n2.0e+00 2.5e-01\n",
        '"vmax" "L"\n"1" 0.5 0.125\n"2" 2 0.25\n',
    ],
    ids=["spreadsheet", "title and decimal commas", "pandas", "numpy", "R"],
)
def test_points_as_people_save_them(tmp_path, text):
    (path := tmp_path / "points.csv").write_text(text, encoding="utf-8")
    found = read_points(path, ["L", "vmax", "idle"])
    assert {name: values.tolist() for name, values in found.items()} == {"vmax": [0.5, 2], "L": [0.125, 0.25]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4", "no line names a parameter"),
        ("vmax,L\n", "no points"),
        ("vmax,lenght\n1,2", "'lenght' is no parameter"),
        ("vmax,L\n1,2\n3,", "line 3 has no value for L"),
        ("vmax,L\n1,2\n3,x", "'x' on line 3 is not a number"),
        ("vmax,L\n0,5,2\n0,7,3", "line 2 has more values"),
        ("vmax\n1,250", "ambiguous"),
    ],
)
def test_bad_points(tmp_path, text, message):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match=f"points.csv: .*{message}"):
        read_points(path, ["L", "vmax"])


def test_derivatives_match_differences(nlcl):
    nlcl("sweep scenario.toml --vary vmax=0.79999:0.80001:3 --derivatives")
    result = xr.load_dataset("scenario-sweep.nc")
    for name in ("total_variation", "mass", "peak", "mass_in", "mass_out", "rho"):
        difference = (result[name][2] - result[name][0]) / 2e-5
        np.testing.assert_allclose(result[f"d_{name}_d_vmax"][1], difference, atol=1e-7)


def test_an_interrupted_sweep_resumes(nlcl, ctrl_c, monkeypatch):
    command = "sweep scenario.toml --vary vmax=0.5,1 --out again.nc"
    ctrl_c("sweep")
    assert "The same command goes on" in nlcl(command, 130).err
    assert not Path("again.nc").exists()
    kept = sum(len(np.load(path)["index"]) for path in Path("again.nc.store").glob("*/chunk-*"))
    computed, write = [], Store.write
    monkeypatch.setattr(Store, "write", lambda *args: (computed.extend(args[2].numbers), write(*args)))
    nlcl(command)
    assert kept > 0 and len(computed) == 2 - kept
    xr.testing.assert_allclose(xr.load_dataset("again.nc"), xr.load_dataset("sweep.nc"), rtol=0, atol=1e-12)


def test_a_sweep_in_which_all_fails_writes_nothing(nlcl):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    said = nlcl("sweep scenario.toml --vary vmax=50,60 --out sweep.nc", 1).err
    assert "smaller dt" in said and "every point failed" in said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_derivative_across_a_jump_is_warned_of(nlcl, edit):
    edit("[[0.25, 0.5, 0.8]]", '"0.5 * (x < vmax)"')
    assert "miss that" in nlcl("sweep scenario.toml --vary vmax=0.5 --derivatives --out missing/a.nc", 1).err


def test_a_fault_met_while_tracing_is_one_line(nlcl, edit):
    edit("domain = [0, 1]", "")
    (line,) = nlcl("sweep scenario.toml --vary vmax=1,2", 1).err.splitlines()
    assert "problem.domain is missing" in line


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary vmx=1,2", "Did you mean 'vmax'?"),
        ("--vary vmax=1,2 --share 4/4", "counting from 0"),
        ("--vary vmax=1,2 --share /4", "INDEX/COUNT"),
        ("--vary vmax=1,1", "repeat"),
        ("--vary vmax=0:1:3:log", "zero"),
        ("--vary vmax=0:1:1e9", "count"),
        ("--vary vmax=1,2 --set vmax=3", "both set and varied"),
        ("--vary vmax=1,2 --out missing/a.nc", "does not exist"),
    ],
)
def test_bad_input(nlcl, arguments, message):
    assert message in nlcl(f"sweep scenario.toml {arguments}", 1).err
