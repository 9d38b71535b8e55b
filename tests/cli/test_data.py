from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nlcl_jax.plotting import figures

MINUTES, KM = np.meshgrid(np.arange(60.0), np.arange(12) / 4, indexing="ij")
# A jam wave on the congested branch q = 15 (200 - ρ), which runs upstream at 15 km/h.
RHO = 100 + 30 * np.sin(2 * (KM + MINUTES / 4))
FLOW = 15 * (200 - RHO)


def write(name, km=KM, **columns):
    axes = {"Time": [f"7:{minute:02.0f}" for minute in MINUTES.ravel()], "Position (km)": km.ravel()}
    table = pd.DataFrame(axes | {key: values.ravel() for key, values in columns.items()})
    table[~table["Time"].isin(["7:20", "7:21"])].to_csv(name, index=False)


def test_it_says_what_it_understood_and_draws_the_diagram(nlcl, monkeypatch):
    flow, speed = FLOW * np.where(KM == 1, 0.5, 1), np.where(KM == 2, 17.0, FLOW / RHO)
    speed[3, 0] = np.nan
    write("flow.csv", **{"Flow (veh/h)": flow, "% Observed": np.where(KM == 0.25, 0, 100)})
    write("speed.csv", **{"Speed (km/h)": speed})
    drawn, save = [], figures.save_picture
    monkeypatch.setattr(figures, "save_picture", lambda axes, path: (drawn.append(axes), save(axes, path)))
    result = nlcl("data flow.csv --speed speed.csv")
    for line in (
        "58, from 07:00:00 to 07:59:00",
        "12, from 0 to 2.75 km, every 0.25 km",
        "veh/km, mean",
        "1 of 696 values of speed are missing",
        "nothing between 07:19:00 and 07:22:00",
        "imputed, not observed: x = 0.25\n",
        "speed stuck at one value: x = 2\n",
        "mean flow far below its neighbours': x = 1\n",
    ):
        assert line in result.out
    assert not result.err
    assert Path("flow-data.png").read_bytes().startswith(b"\x89PNG")
    diagram = drawn[0][0, 1]
    assert (diagram.get_xlabel(), diagram.get_ylabel()) == ("density [veh/km]", "flow [veh/h]")
    density, flow = np.ma.compress_rows(np.ma.masked_invalid(diagram.collections[0].get_offsets())).T
    np.testing.assert_allclose(flow, 15 * (200 - density))


def test_the_direction_is_checked_against_the_balance_of_vehicles(nlcl):
    write("a.csv", 15 - KM, **{"Density (veh/km)": RHO, "Flow (veh/h)": FLOW})
    assert 'give direction="decreasing"' in nlcl("data a.csv --no-plot").out
    out = nlcl("data a.csv --no-plot --set direction=decreasing").out
    assert "toward falling x; the balance of vehicles agrees" in out
    assert "suspect    none" in out
    write("a.csv", density=RHO)
    assert "against the traffic, as in a jam" in nlcl("data a.csv --no-plot").out
    assert not list(Path().glob("*.png"))


def test_options_come_from_a_scenario_and_the_command_line(nlcl):
    np.savetxt("a.txt", RHO)
    assert "--set OPTION=VALUE" in nlcl("data a.txt", 1).err
    with open("scenario.toml", "a") as file:
        file.write('[fit.data]\nrows = "t"\ndt = 60\ndx = 1\nunits = {x = "km"}\n')
    changes = "--set dx=1/4 --set units.t=s --set \"to={'x': 'm'}\" --set skip=0,0"
    out = nlcl(f"data a.txt --scenario scenario.toml {changes} -o a.svg").out
    assert "every 60 s" in out
    assert "x from 0 to 2750 m" in out
    assert Path("a.svg").exists()


@pytest.mark.parametrize(
    ("columns", "line"),
    [
        ({"count": FLOW}, "flow alone does not give it"),
        ({"flow": FLOW, "speed (mph)": RHO}, "needs the unit of flow"),
        ({"density": RHO, "speed": RHO}, "no speed: the speed has no unit"),
    ],
)
def test_it_says_what_a_fit_would_lack(nlcl, columns, line):
    write("a.csv", **columns)
    assert line in nlcl("data a.csv --no-plot").out
