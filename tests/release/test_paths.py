"""The deep paths that the released reference published keep working, wherever their names have moved."""

import json
from importlib import import_module
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("interface-c0a434d.json").read_text())["names"]


def members(name):
    return [key.removeprefix(f"{name}.") for key in RELEASED if key.startswith(f"{name}.")]


PATHS = {
    "io.scenario.file.Scenario": members("Scenario"),
    "model.boundaries.Boundary": ["outside"],
    "model.diagrams": [
        "drake",
        "greenberg",
        "greenshields",
        "newell",
        "pipes",
        "smulders",
        "triangular",
        "underwood",
    ],
    "model.kernels.Kernel": ["support", "cdf", "density"],
    "numerics.status.Status": ["code", "name"],
    "numerics.stepper.Stepper": members("Stepper"),
    "studies.accuracy.extrapolation.Extrapolation": members("Extrapolation"),
    "studies.accuracy.result.Convergence": members("Convergence"),
    "studies.fits.result.Fit": members("Fit"),
    "studies.fits.scores.Score": ["rmse", "measured", "modelled", "plot"],
    "studies.limit.table.LimitTable": members("LimitTable"),
}


@pytest.mark.parametrize("path", PATHS)
def test_a_published_path_imports_with_its_members(path):
    module, _, name = f"nlcl_jax.{path}".rpartition(".")
    thing = getattr(import_module(module), name) if name[0].isupper() else import_module(f"{module}.{name}")
    assert PATHS[path]
    assert set(PATHS[path]) <= {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
