"""From files of density and speed on a road with a narrowing and two ramps, to a scenario and a prediction."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray

import nlcl_jax as nl
from nlcl_jax.calibration.scenario.fit_table import fit_table
from nlcl_jax.io.scenario import read_scenario

EXAMPLES = sorted(Path(__file__).parents[2].glob("experiments/examples/*.toml"))
H, DT = 10.0, 0.25
X = H * np.arange(40)
LANES = np.interp(X, [0, 175, 350], [1, 0.8, 1.1])
SCENARIO = """version = 1
[parameters]
vmax = 15.0  # m/s
rho_max = 500.0
[formulas]
room = "1 - r / rho_max"
[problem]
flux = "rho"
speed = "vmax * room"
[kernel]
type = "look-ahead"
length = 30
[numerics]
scheme = "godunov"
dt = 0.25
[fit]
ends = [1, 5]
test = [40, 60]
lanes = 3
ramps = [[95, 125], [245, 265, -150]]
match = "both"
local = false
refine = false
starts = 1
[fit.bounds]
vmax = [10, 25]
rho_max = [300, 600]
[fit.data]
rows = "t"
dt = 1
dx = 10
units = { t = "s", x = "m", density = "veh/km", speed = "m/s" }
"""


def write_day(name, period):
    """A NumPy upwind run with vmax = 20, ρmax = 400 and an on-ramp of 300, between slow waves at its ends."""
    source = 300 / 30 * ((X > 95) & (X < 125)) - 150 / 20 * ((X > 245) & (X < 265))
    ends = lambda t: (70 + 30 * np.sin(t / period), 200 + 90 * np.sin(t / (1.7 * period)))
    rho, fields = np.linspace(70, 200, X.size), []
    for second in range(61):
        for step in range(4):
            rho[0], rho[35:] = np.array([4 - step, step]) / 4 @ [ends(second), ends(second + 1)]
            speed = 20 * (
                1 - np.correlate(np.pad(rho / LANES, (0, 3), "edge"), np.ones(3) / 3) / 400
            )  # on left faces
            if step == 0:
                fields.append([rho.copy(), (speed[:-1] + speed[1:]) / 2])
            rho = rho - DT / H * np.diff(rho * speed[1:], prepend=0) + DT * source
    for quantity, field in zip(("density", "speed"), np.swapaxes(fields, 0, 1), strict=True):
        np.save(f"{name}-{quantity}.npy", field)
    return np.array(fields)[:, 0]


def test_lanes_and_a_ramp_are_learned_written_as_a_scenario_and_used_on_another_day(nlcl):
    Path("road.toml").write_text(SCENARIO)
    monday, _ = write_day("monday", 4), write_day("tuesday", 3)
    said = nlcl("fit road.toml monday-density.npy --speed monday-speed.npy -o fit.json --fitted fitted.toml")
    assert said.out.startswith("Converged.\n")
    report = json.loads(Path("fit.json").read_text())
    assert report["parameters"] == pytest.approx({"vmax": 20, "rho_max": 400}, rel=1e-3)
    assert report["learned"] == pytest.approx({"lanes[1]": 0.8, "lanes[2]": 1.1, "ramp[0]": 300}, rel=2e-3)
    assert report["test"]["speed"]["rmse"] < 0.01 < report["test"]["speed"]["smoothing"]

    assert "# m/s" in Path("fitted.toml").read_text()
    nlcl("run fitted.toml --out again.nc")
    with xarray.open_dataset("again.nc") as again:
        assert [again[name].attrs["units"] for name in ("t", "x", "rho")] == ["s", "m", "veh/km"]
    np.testing.assert_allclose(nl.load("again.nc").rho["rho"], monday[:41, 1:35], atol=0.1)

    said = nlcl(
        "predict fit.json tuesday-density.npy --speed tuesday-speed.npy --window 40 60 -o p.json --plot p.png"
    )
    prediction = json.loads(Path("p.json").read_text())
    assert "t from 41 to 60" in said.out and said.out.endswith("wrote p.json, p.png\n")
    assert prediction["rmse"] < 0.1 < 5 < prediction["tuned"]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda p: p.name)
def test_each_example_starts_within_its_bounds_and_holds_a_window_out(path):
    scenario = read_scenario(path)
    table = fit_table(scenario)
    assert all(lower < scenario.parameters[name] < upper for name, (lower, upper) in table.bounds.items())
    assert table.train[1] <= table.test[0]
