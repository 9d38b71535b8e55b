"""Steppers that a user may have pickled. `python tests/release/steppers.py FILE` stores them, each with its next state.

It uses released names only, so that it runs on the release itself.
"""

import pickle
import sys
import zipfile

import jax
import numpy as np

import nlcl_jax as nl


def steppers():
    road, step = nl.presets.look_ahead(0.4), nl.stepper
    power = road.replace(
        speed=lambda r: (1 - r) ** 1.5, kernel=nl.Dirac(), boundary=(nl.Inflow(0.1), nl.Outflow())
    )
    return {
        "Muscl": step(road, nl.Muscl(), cells=12, dt=0.02, convolution="fft"),
        "Weno5": step(nl.presets.two_lanes(), nl.Weno5(), cells=8, dt=0.02),
        "Godunov": step(power, nl.Godunov(), cells=12, dt=0.02),
        "plane": step(nl.presets.corridor(), nl.LaxFriedrichs(), cells=(8, 6), dt=0.01),
        "Characteristics": step(road, nl.Characteristics(16), cells=8, dt=0.02),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for name, step in steppers().items():
            after = jax.tree.map(np.asarray, step.density(step(step.initial)))
            archive.writestr(name, pickle.dumps((step, after)))
