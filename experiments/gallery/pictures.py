"""Draw the gallery's picture of each preset, from a run of its example scenario."""

import argparse
import io
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import nlcl_jax as nl
from nlcl_jax.io.scenario import example, parse_scenario

FOLDER = Path(__file__).parents[2] / "docs" / "images" / "gallery"
WIDTH = 9.0  # inches
MOMENTS = {"room": [0, 1.5, 2.5, 3.5], "corridor": [0, 1], "crossing": [0, 1.5, 2.5], "aggregation": [0, 0.5]}
MOMENTS |= {"newtonian": [0, 0.25, 1, 4], "vision": [0, 1.5]}
MOMENTS |= {"basin": [0.3, 0.6, 0.9]}


def run(name):
    scenario = parse_scenario(example(name))
    return nl.solve(scenario.problem(), **scenario.numerics())


def draw_line(solution):
    """Snapshots, and beside them the map of each species."""
    species = len(solution.rho) if isinstance(solution.rho, dict) else 1
    figure = plt.figure(figsize=(WIDTH, 2.9 if species == 1 else 4.8), layout="constrained")
    curves, maps = figure.subfigures(*((1, 2) if species == 1 else (2, 1)))
    solution.plot(times=np.linspace(0, solution.t[-1], 3 if species == 1 else 2), ax=curves.subplots())
    solution.plot("map", ax=maps.subplots(1, species))
    return figure


def draw(name, solution):
    if solution.y is None:
        return draw_line(solution)
    panels = np.ravel(solution.plot(times=MOMENTS[name], problem=getattr(nl.presets, name)()))
    for panel in panels:
        panel.locator_params(axis="x", nbins=5)
    return panels[0].figure


def save(figure, path):
    """With a palette, the file is a third of the size."""
    picture = io.BytesIO()
    figure.savefig(picture, dpi=100, bbox_inches="tight")
    plt.close(figure)
    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main(names, folder=FOLDER):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        save(draw(name, run(name)), folder / f"{name}.png")
        print(f"wrote {folder / name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=nl.presets.__all__, help="presets; by default all")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().names)
