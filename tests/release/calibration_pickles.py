"""A pickled fit and its parts. `python tests/release/calibration_pickles.py FILE` stores them, to pin a release.

It uses released names only, so that it runs on the release itself.
"""

import pickle
import sys
import zipfile
from functools import partial

import jax
import numpy as np

import nlcl_jax as nl
from nlcl_jax.io.scenario import parse_scenario

SCENARIO = """version = 1
parameters = { vmax = 0.7 }
problem = { flux = "rho", speed = "vmax * (1 - r)" }
kernel = { type = "look-ahead", length = 0.2 }
numerics = { scheme = "godunov" }
fit = { test = [0.6, 1], ends = [1, 3], bounds = { vmax = [0.2, 1.2] }, data = { units = { x = "km" } } }
"""
T, X = np.linspace(0, 1, 6), np.linspace(0, 2, 14)
RHO = 0.1 + 0.01 * np.sin(2 * (X - 0.64 * T[:, None]))


def things():
    scenario, data = parse_scenario(SCENARIO), nl.Measurements(T, X, RHO, 0.8 * (1 - RHO), units={"x": "km"})
    model = partial(scenario.problem, initial=0.0, domain=(0.0, 1.0), boundary=nl.Outflow())
    fit = nl.fit(model, data, nl.Godunov(), bounds={"vmax": (0.2, 1.2)}, test=(0.6, 1), ends=(1, 3), starts=1)
    return {"Fit": fit, "Score": fit.test, "Measurements": data, "Scenario": scenario, "report": str(fit)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for name, thing in things().items():
            archive.writestr(name, pickle.dumps(thing))
