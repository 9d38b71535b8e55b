import json
import re
from pathlib import Path

import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.fits.window import split
from nlcl_jax.calibration.scenario.fit_table import fit_table
from nlcl_jax.cli import main
from nlcl_jax.io.scenario import read_scenario
from tests.calibration.fits.traffic import DT, H, T, X, look_ahead

US101 = Path(__file__).parents[2] / "experiments" / "examples" / "us101.toml"
ROAD = """version = 1
[parameters]
vmax = 0.5
[problem]
flux = "rho"
speed = "vmax * (1 - r)"
[kernel]
type = "tabulated"
values = [1, 1]
a = -0.2
b = 0
[numerics]
scheme = "godunov"
[fit]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NLCL_CACHE", "off")


def test_the_us101_scenario_takes_the_documented_values_from_a_field_of_that_shape():
    """Each value, in vehicles per foot, tells its row and column."""
    rows, columns = np.mgrid[:104, :360]
    np.savetxt("field.txt", (1000 * rows + columns) * 0.3048 / 1000)
    table = fit_table(read_scenario(US101))
    data = nl.read_measurements("field.txt", **dict(table.data) | {"skip": (0, 0)}).window(x=table.positions)
    training, held_out = split(data, table.train, table.test, table.ends, None)
    np.testing.assert_allclose(training.data.rho[[0, -1], [0, -1]], [2_008, 102_176])
    np.testing.assert_allclose(held_out.data.rho[[0, -1], [0, -1]], [2_188, 102_357])
    assert held_out.target.rho.size == 14_196


def test_the_example_is_fitted_to_its_own_run_and_a_bound_and_the_grid_are_named(nlcl):
    """On so few cells the scheme's viscosity slows the fitted traffic."""
    text = nlcl("example fit").out.replace("test = [30, 45]", "starts = 1\nlocal = false")
    Path("fit.toml").write_text(text.replace("[40, 400]", "[40, 200]"))
    (command,) = re.findall(r"nlcl (run .*?) +#", text)
    nlcl(command)
    said = nlcl("fit fit.toml day.nc --cells 20 --dt 1 --out fit.json --plot fit.png")
    report = json.loads(Path("fit.json").read_text())
    assert report["on_bound"] == {"length": "upper"}
    assert report["train"]["rmse"] < report["train"]["constant"] / 4
    assert re.match(r"Converged, BUT a grid of 41 cells moves vmax from", said.out)
    assert "on its upper bound" in said.out
    assert said.out.endswith("wrote fit.json, fit.png\n")
    assert not said.err and "computed in float64 on " in said.out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def write(table):
    Path("road.toml").write_text(ROAD + table)
    rows = (f"{t / 10};{x / 10};{0.1 + (x + t) % 3 / 10}\n" for t in range(4) for x in range(6))
    Path("data.csv").write_text("t;x;density\n" + "".join(rows).replace(".", ","))


def test_a_parameter_that_moves_a_jump_is_warned_of(capsys):
    write("[fit.bounds]\nvmax = [0.1, 1]\n")
    Path("road.toml").write_text(Path("road.toml").read_text().replace('"rho"', '"rho * (x < vmax)"'))
    assert main(["fit", "road.toml", "absent.csv"]) == 1
    assert "vmax stands in a comparison" in capsys.readouterr().err


def test_a_tabulated_kernel_is_recovered_and_a_fit_cut_short_exits_with_3(nlcl):
    ahead = np.array([0.2, 0.5, 0.3, 0.0])  # the mass of each pair of cells
    field = look_ahead(0.8, np.repeat(ahead / 2, 2))
    np.savez("data.npz", t=T, x=X, rho=field + np.random.default_rng(0).normal(0, 0.005, field.shape))
    text = ROAD.replace("[1, 1]", "[1, 1, 1, 1]") + "kernel = true\nends = [1, 8]\nrefine = false\n"
    command = f"fit road.toml data.npz --set vmax=0.8 --dt {DT} --out fit.json"

    Path("road.toml").write_text(text)
    assert "No window was held out" in nlcl(command).out
    result = nl.read_fit("fit.json")
    np.testing.assert_allclose(2 * H * result.kernel.values[::-1], ahead, atol=0.02)
    lower, upper = np.array(list(result.intervals.values())).T
    assert ((lower <= result.kernel.values) & (result.kernel.values <= upper) & (upper - lower < 5)).all()
    assert result.train.local > 2 * result.train.rmse

    Path("road.toml").write_text(text + "max_evaluations = 1\nlocal = false\n")
    said = nlcl(command, 3)
    assert "NOT converged" in said.out
    assert "values = [5, 5, 5, 5]" in said.out
    assert json.loads(Path("fit.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        ("", [], "does not say what to fit"),
        ("trian = [0, 1]", [], "'train'"),
        ("vmax = [0, 1]", [], "under [fit.bounds]"),
        ("dx = 2", [], "under [fit.data]"),
        ("bounds.vmx = [0, 1]", [], "'vmax'"),
        ("bounds.vmax = [0]", [], "fit.bounds.vmax"),
        ("bounds.vmax = [0, 1]", ["--set", "vmax=2"], "outside its bounds"),
        ("kernel = true\npositions = [7, 9]", [], "no measurement has x"),
        ("kernel = true\ndata.dt = 5", [], "give rows and dx"),
        ("kernel = true\nboundary = 'speed'", [], "Give a file with --speed"),
        ("kernel = true\nmatch = 'sped'", [], "'speed'"),
        ("lanes = 2.5", [], "fit.lanes: must be"),
        ("lanes = '3 + y'", [], "unknown name 'y'"),
        ("lanes = '3 + x'", [], "nothing to fit"),
        ("ramps = [0.1, 0.2]", [], "fit.ramps"),
        ("kernel = true", ["--fitted", "road.toml"], "it is an input"),
        ("kernel = true", ["--fitted", "road.txt"], ".toml"),
        ("kernel = true", ["--out", "data.csv"], "it is an input"),
        ("kernel = true", ["--out", "fit.nc"], ".json"),
        ("kernel = true", ["--plot", "nowhere/fit.png"], "does not exist"),
    ],
)
def test_bad_input_gets_a_message_and_harms_no_file(capsys, table, arguments, message):
    write(table)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["fit", "road.toml", "data.csv", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
