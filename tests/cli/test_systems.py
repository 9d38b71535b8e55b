"""The commands on a system on the line, and on one in the plane."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from PIL import Image

import nlcl_jax as nl
from nlcl_jax.io.scenario import read_scenario
from tests.same_model import assert_same_model

STORED = Path(__file__).parents[1] / "io" / "version_2"
# As small as each kind of sweep allows, since a sweep's test spends its time in tracing the model.
PAIR = """version = 1
parameters = { rate = 0.5, look = 0.25 }
units = { x = "km", density = "veh/km", parameters = { rate = "1/km" } }
problem.domain = [0, 2]
species.slow = { flux = "rho", speed = "1 - near", source = "-rate * slow", initial = "0.5 - x / 5" }
species.fast = { flux = "rho", speed = 2, initial = "0.1 + x / 5" }
averages.near.kernel = { type = "look-ahead", length = "look" }
numerics = { scheme = "lax-friedrichs", cells = 16, dt = 0.015625, times = [0, 0.25] }
"""
SQUARE = """version = 1
parameters.radius = 0.5
problem.domain = [[0, 2], [-1, 1]]
species.people = { flux = "rho", speed = "[1 - c, 0.5]", initial = "0.3 + x * y / 10" }
averages.c.kernel = { type = "radial", profile = "1 - s", radius = "radius" }
numerics = { scheme = "lax-friedrichs", cells = [6, 4], dt = 0.015625, times = [0, 0.25] }
"""


@pytest.fixture(autouse=True)
def _scenarios(nlcl):
    shutil.copytree(STORED, Path(), dirs_exist_ok=True)


def lanes(rate=1.0, look=0.25):
    def change(rho, c):
        gain = 2.5 * (1 - c["far"]) - 1.5 * (1 - c["near"])
        return (
            rate
            * gain
            * jnp.where(gain > 0, rho["slow"] * (1 - rho["fast"]), rho["fast"] * (1 - rho["slow"]))
        )

    slow = nl.Species(
        flux=lambda t, x, rho: rho,
        speed=lambda t, x, c: 1.5 * (1 - c["near"]),
        source=lambda t, x, rho, c: -change(rho, c),
        initial=nl.Steps((0.25, 0.75, 0.7)),
        boundary=(nl.Inflow(lambda t: 0.2 + 0.1 * t), nl.Wall(0.5)),
    )
    fast = nl.Species(
        flux=lambda t, x, rho: rho * (1 - rho),
        speed=lambda t, x, c: 2.5 * (1 - c["far"]),
        source=lambda t, x, rho, c: change(rho, c) - 0.1 * rho["fast"],
        diffusion=0.01,
        initial=lambda x: 0.1 + 0.05 * x,
    )
    averages = {
        "near": nl.Average(nl.LookAhead(look, "linear"), lambda t, x, rho: rho["slow"]),
        "far": nl.Average(nl.Box(-0.5, 0)),
    }
    return nl.System({"slow": slow, "fast": fast}, averages, (0, 2), (nl.Outflow(), nl.Wall(0.5)))


def room(radius=0.5):
    def ahead(t, x, c):
        way = jnp.array([3.5 - x[0], -x[1]])
        return (1 - c["c"]) * way / jnp.linalg.norm(way)

    people = nl.Species(
        flux=(lambda t, x, rho: rho * (1 - rho), lambda t, x, rho: jnp.array([rho, 2 * rho])),
        speed=(ahead, lambda t, x, c: -0.1 * c["g"]),
        initial=lambda x: 0.3 + 0.1 * jnp.sin(x[0] + 2 * x[1]),
    )
    averages = {
        "g": nl.Average(nl.Radial(lambda s: (1 - s**2) ** 3, radius, (-0.1, 0)), gradient=True),
        "c": nl.Average(nl.Product(nl.Box(-0.5, 0), nl.Dirac())),
    }
    block = lambda x: (x[0] > 2) & (x[0] < 2.25) & (x[1] > 0.5)
    obstacles = nl.Obstacles(lambda x: block(x) | (jnp.hypot(x[0] - 1.1, x[1] + 0.25) < 0.1), 1.0)
    bottom = nl.Prescribed(lambda t, x: 0.3 + 0.05 * x[0] + 0.1 * x[1] * t)
    sides = (nl.Wall(1.0), nl.Outflow()), (bottom, nl.Wall(1.0))
    return nl.System({"people": people}, averages, ((0, 3), (-1, 1)), sides, obstacles)


def assert_same(first, second):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=1e-12, equal_nan=False), first, second
    )


@pytest.mark.parametrize("model", [lanes, room])
def test_a_scenario_states_the_librarys_model(model):
    assert_same_model(read_scenario(f"{model.__name__}.toml").problem(), model())


@pytest.mark.parametrize("name", ["lanes", "room"])
def test_a_run_that_is_stopped_and_goes_on_equals_the_whole_one(nlcl, name):
    stored = xr.load_dataset(f"{name}.nc")
    for end, out in ((0.25, "whole.nc"), (0.125, "part.nc")):
        assert nlcl(f"run {name}.toml --times {end} --out {out}").err == ""
    xr.load_dataset("part.nc").isel(species=slice(None, None, -1)).to_netcdf("part.nc", engine="h5netcdf")
    assert nlcl(f"run {name}.toml --from part.nc --times 0.25 --out part.nc").err == ""
    continued = xr.load_dataset("part.nc")
    xr.testing.assert_allclose(continued.isel(t=[1]), xr.load_dataset("whole.nc"), rtol=0, atol=1e-12)
    assert all(
        continued[key].attrs.get("units") == stored[key].attrs.get("units") for key in stored.variables
    )
    # The room's kernel is two cells high. Its stored run has the gradient from samples of the kernel on the cell
    # edges, where the solver now takes the kernel's means around them.
    if name == "lanes":
        xr.testing.assert_allclose(continued, stored.isel(t=[1, 2]), rtol=0, atol=1e-12)


def test_stored_results_open_with_their_units():
    units = lambda path, *names: [xr.load_dataset(path)[name].units for name in names]
    assert units("lanes.nc", "t", "dt", "x", "rho", "mass", "source") == [
        "h",
        "h",
        "km",
        "veh/km",
        "veh",
        "veh",
    ]
    assert units("room.nc", "y", "rho", "boundary_flux") == ["m", "people m-2", "people"]
    assert nl.load("lanes.nc").mass["slow"][0] == pytest.approx(0.35)
    assert np.argwhere(nl.load("room.nc").solid).tolist() == [[4, 1], [8, 3]]


def test_a_sweep_of_a_system(nlcl):
    Path("pair.toml").write_text(PAIR)
    nlcl("run pair.toml")
    nlcl("sweep pair.toml --vary rate=0.49999:0.50001:3 --vary look=0.1,0.25 --derivatives -o a.nc -o a.csv")
    sweep = xr.load_dataset("a.nc")
    point, alone = sweep.isel(rate=1, look=1), nl.load("pair.nc")
    for name in alone.rho:
        assert_same(point["rho"].sel(species=name).values, alone.rho[name][-1])
    gained = sweep["mass_in"] - sweep["mass_out"] + sweep["source"]
    assert abs(sweep["mass"] - sweep["mass"].isel(t=0) - gained).max() < 1e-13
    difference = (sweep["mass"][2] - sweep["mass"][0]) / 2e-5
    np.testing.assert_allclose(sweep["d_mass_d_rate"][1], difference, atol=1e-7)
    assert (sweep["rate"].units, sweep["d_mass_d_rate"].units, sweep.format_version) == ("1/km", "veh km", 2)
    assert Path("a.csv").read_text().startswith("rate,look,species,t,total_variation,")
    nlcl("plot a.nc --variable mass --at look=0.1 --species fast")


def test_a_sweep_in_the_plane(nlcl):
    Path("square.toml").write_text(SQUARE)
    nlcl("run square.toml")
    said = nlcl("sweep square.toml --vary radius=-1,0.3,0.5")
    assert "1 of 3 points failed" in said.err
    point, alone = xr.load_dataset("square-sweep.nc").sel(radius=0.5, species="people"), nl.load("square.nc")
    assert_same(point["rho"].values, alone.rho["people"][-1])
    assert_same(point["mass_in_bottom"].values, alone.boundary_flux["people"][:, 2])
    assert_same(point["peak"].values, alone.rho["people"].max(axis=(1, 2)))
    nlcl("plot square-sweep.nc --variable rho --at radius=0.5")
    for flow in ("flow", "no-flow"):
        nlcl(f"plot square.nc --kind map --{flow} --out {flow}.svg")
    assert "Quiver" in Path("flow.svg").read_text() and "Quiver" not in Path("no-flow.svg").read_text()


@pytest.mark.parametrize(
    "arguments", ["lanes.nc --kind kernel -o a.png", "lanes.nc -o a.png", "room.nc --no-flow -o a.gif"]
)
def test_pictures(nlcl, arguments):
    nlcl(f"plot {arguments}")
    with Image.open(arguments.split()[-1]) as picture:
        assert getattr(picture, "n_frames", 1) == (3 if picture.format == "GIF" else 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run room.toml --cells 12", "--cells 12,12"),
        ("run room.toml --scheme characteristics", "Muscl"),
        ("run room.toml --from room.nc --cells 4x12 --times 1", "12 × 4 cells"),
        ("run room.toml --from lanes.nc --times 1", "same domain and cells"),
        ("run other.toml --from lanes.nc --times 1", "the scenario's are slow, quick"),
        ("run miles.toml --from lanes.nc --times 1", "the saved x is in km"),
        ("plot lanes.nc --species fsat", "Did you mean 'fast'?"),
    ],
)
def test_bad_input(nlcl, line, message):
    Path("other.toml").write_text(Path("lanes.toml").read_text().replace("fast", "quick"))
    Path("miles.toml").write_text(Path("lanes.toml").read_text().replace("km", "mi"))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in nlcl(line, 1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
