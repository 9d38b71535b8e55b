"""What a user may have pickled. `python tests/release/pickles.py FILE` stores it, to pin a new release.

It uses released names only, so that it runs on the release itself.
"""

import operator
import pickle
import sys
import zipfile

import jax
import numpy as np

import nlcl_jax as nl
from nlcl_jax.io.scenario import example, parse_scenario

RUN = {"times": [0.0, 0.05], "cells": 16, "dt": 0.01}
SCENARIO = """version = 1
parameters = { v = 0.8 }
units = { t = "h", x = "km", density = "veh/km" }
formulas = { room = "v * max(1 - r, 0)" }
problem = { flux = "rho", speed = "room", domain = [0, 1], initial = [[0.25, 0.5, 0.8]] }
kernel = { type = "look-ahead", length = 0.25 }
boundary = { left = { type = "prescribed", value = "0.2 + t" } }
numerics = { scheme = "godunov", cells = 16, dt = 0.01, times = { end = 0.05, count = 2 } }
"""


def problems():
    """Problems and systems that hold, between them, every preset, kernel, boundary and speed law."""
    found = {name: getattr(nl.presets, name)() for name in nl.presets.__all__}
    road, crowd, laws = nl.presets.look_ahead(), nl.presets.corridor(), nl.presets.diagrams
    changes = {
        "Bump": {"kernel": nl.Bump(-0.3, 0.1), "boundary": nl.Outflow(), "speed": laws.greenshields(1, 2)},
        "Box": {"kernel": nl.Box(-0.3, 0.1), "boundary": nl.Wall(0.5), "speed": laws.triangular(1, 2, 3)},
        "Gaussian": {"kernel": nl.Gaussian(0.1, -0.1), "boundary": nl.Prescribed(0.2), "diffusion": 0.01},
        "LookAhead": {"kernel": nl.LookAhead(0.3, "exponential"), "boundary": nl.Prescribed(operator.mul)},
        "Tabulated": {"kernel": nl.Tabulated([1, 3.0], -0.4, 0), "boundary": (nl.Inflow(0.1), nl.Outflow())},
        "Shaped": {
            "kernel": nl.Shaped(operator.neg, -0.3, 0),
            "boundary": (nl.Inflow(operator.abs, 0.3), nl.Wall()),
        },
        "Dirac": {"kernel": nl.Dirac(), "initial": np.linspace(0.1, 0.8, 16), "speed": laws.drake(1, 2)},
    }
    found |= {name: road.replace(**change) for name, change in changes.items()}
    for kernel in (
        nl.Radial(operator.pos, 0.6, (0.1, 0.0)),
        nl.Product(nl.Box(-0.5, 0.2), nl.Bump(-0.4, 0.4)),
    ):
        averages = {name: nl.Average(kernel, gradient=True) for name in crowd.averages}
        found[type(kernel).__name__] = crowd.replace(averages=averages)
    found["of a scenario"] = parse_scenario(SCENARIO).problem()
    return found | {f"of the scenario {name}": scenarios()[name].problem() for name in ("room", "two_lanes")}


def schemes():
    found = nl.LaxFriedrichs(0.25), nl.Godunov(), nl.Muscl(), nl.Weno5(), nl.Characteristics(40)
    return {type(scheme).__name__: scheme for scheme in found}


def scenarios():
    names = ("room", "two_lanes", "local_limit", "factory")
    return {"road": parse_scenario(SCENARIO)} | {name: parse_scenario(example(name)) for name in names}


def results():
    road = parse_scenario(SCENARIO).problem()
    try:
        nl.solve(road, nl.Godunov(), [5.0], cells=16, dt=1.0)
    except nl.SolveError as error:
        failure = error
    family = lambda a: nl.LookAhead(a)
    return {
        "Solution": nl.solve(road, nl.Godunov(), **RUN),
        "Solution of a system": nl.solve(nl.presets.two_lanes(), nl.Godunov(), **RUN),
        "SolveError": failure,
        "Status": failure.status,
        "LimitTable": nl.limit_table(road, family, [0.25, 0.125], time=0.1, cells=16, scheme=nl.Godunov()),
        "Convergence": nl.convergence(nl.presets.look_ahead(), nl.Godunov(), 0.1, cells=[20, 40, 80, 160]),
        "Extrapolation": nl.extrapolate([1 + 4.0**-k for k in range(5)]),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for kind in (problems, schemes, scenarios, results):
            for name, thing in kind().items():
                archive.writestr(f"{kind.__name__}/{name}", pickle.dumps(thing))
