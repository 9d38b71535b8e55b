"""Draw the paper's six figures with its scheme. It gives no grids; these are our own."""

import argparse
from functools import cache
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import nlcl_jax as nl
from nlcl_jax.plotting.figures import save_picture
from nlcl_jax.studies.limit.paper import CELLS, PRINTED, TIME

SCHEME = nl.LaxFriedrichs()
HORIZONS = {"looking back": (0.0, 0.25), "looking ahead": (-0.25, 0.0)}
SUPPORTS = [(0.0, 0.2), (-0.1, 0.1), (-0.2, 0.0)]
WIDTHS = [0.25, 0.1, 0.05]


def batch(problem, supports, times, cells):
    """One run for each support of the paper's kernel, under the paper's CFL condition."""
    solve = lambda a, b: nl.solve(
        problem.replace(kernel=nl.Bump(a, b)), SCHEME, times, cells=cells, reach=0.25
    )
    runs = jax.device_get(jax.vmap(solve)(*np.transpose(supports)))
    if not runs.ok.all():
        raise nl.SolveError(str(runs.status), runs.status)
    return runs


@cache
def traffic_runs(coarse):
    return batch(
        nl.presets.traffic(), list(HORIZONS.values()), [0.05, 2.5, 5.01, 7.5, 10], 700 if coarse else 2800
    )


@cache
def variation_runs():
    return batch(nl.presets.total_variation(), SUPPORTS, np.linspace(0, 1, 901), 1000)


@cache
def limit_runs(coarse):
    """The runs for the three widths, and the local one."""
    problem = nl.presets.local_limit().replace(domain=(-2.5, 1.5))
    times, cells = [0.5, 1.0, 1.5, 2.0], 600 if coarse else 4000
    local = nl.solve(problem.replace(kernel=nl.Dirac()), SCHEME, times, cells=cells)
    return batch(problem, [(-a, a) for a in WIDTHS], times, cells), local


@cache
def distances(coarse):
    widths, cells = (1 / np.array([4, 5, 6]), 800) if coarse else (1 / np.array(list(PRINTED)), CELLS)
    family = lambda a: nl.Bump(-a, a)
    return nl.limit_table(nl.presets.local_limit(), family, widths, time=TIME, cells=cells, scheme=SCHEME)


def profiles(x, times, rows):
    """A row of panels for each named array rho[time, cell]."""
    size = (2.6 * len(times), 0.7 + 1.9 * len(rows))
    figure, axes = plt.subplots(len(rows), len(times), figsize=size, sharex=True, sharey="row", squeeze=False)
    figure.subplots_adjust(0.07, 0.5 / size[1], 0.99, 1 - 0.35 / size[1], wspace=0.08, hspace=0.12)
    for row, (name, rho) in zip(axes, rows.items(), strict=True):
        row[0].set_ylabel(f"ρ, {name}")
        for ax, profile in zip(row, rho, strict=True):
            ax.plot(x, profile, linewidth=1)
    for top, bottom, t in zip(axes[0], axes[-1], times, strict=True):
        top.set_title(f"t = {t:.2f}")
        bottom.set_xlabel("x")
    return axes


def traffic(coarse):
    runs = traffic_runs(coarse)
    return profiles(runs.x[0], runs.t[0], dict(zip(HORIZONS, runs.rho, strict=True)))


def maximum_principle(coarse):
    runs = variation_runs()
    axes = profiles(runs.x[0], runs.t[0, ::225], {"kernel on [0, 0.2]": runs.rho[0, ::225]})
    for ax in axes.flat:
        ax.axhline(1, color="grey", linestyle=":", linewidth=1)
    return axes


def total_variation(coarse):
    runs = variation_runs()
    _, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    axes[2].sharey(axes[1])
    for ax, (a, b), variation in zip(axes, SUPPORTS, runs.total_variation, strict=True):
        ax.plot(runs.t[0], variation)
        ax.set(title=f"kernel on [{a:g}, {b:g}]", xlabel="t", ylabel="total variation")
    return axes


def datum_and_flux(coarse):
    problem, rho = nl.presets.local_limit(), np.linspace(0, 1, 201)
    _, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    axes[0].stairs(
        nl.exact.local_solution(problem, 0, cells=20), np.linspace(*problem.domain, 21), linewidth=1.5
    )
    axes[0].set(title="initial datum", xlabel="x", ylabel="ρ", xticks=np.linspace(-2, 0, 5))
    axes[1].plot(rho, problem.flux(0, 0, rho) * problem.speed(rho))
    axes[1].set(title="flux of the local law", xlabel="ρ", ylabel="f(ρ) · v(ρ)")
    return axes


def limit_grid(coarse):
    runs, local = limit_runs(coarse)
    rows = {f"a = {a:g}": rho for a, rho in zip(WIDTHS, runs.rho, strict=True)}
    return profiles(local.x, local.t, rows | {"local law": local.rho})


def distance(coarse):
    table, origin = distances(coarse), "" if coarse else ", a grid fitted to the printed values"
    ax = table.plot(label=f"computed on {table.x.size} cells{origin}", markersize=4)
    ax.plot(list(PRINTED), list(PRINTED.values()), "kx", label="printed in the paper")
    ax.set(xlabel="1 / a", title=f"t = {TIME}")
    ax.legend()
    return ax


FIGURES = [traffic, maximum_principle, total_variation, datum_and_flux, limit_grid, distance]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder to draw into")
    parser.add_argument("--coarse", action="store_true", help="use coarse grids, for a quick look")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    for number, draw in enumerate(FIGURES, 1):
        path = options.out / f"{number}_{draw.__name__}.png"
        save_picture(draw(options.coarse), path)
        print(path, flush=True)


if __name__ == "__main__":
    main()
