"""How often the error of `nl.limit_table` covers the truth, over random problems with shocks.

The truth comes from ring.c, an independent solver, on a grid eight times finer than any that the studies use. All
problems share one formula and their grids, so nothing compiles twice. It needs a C compiler, `cc`.

    python experiments/limit/error_coverage.py [PROBLEMS [FIRST_SEED]]
"""

import ctypes
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import nlcl_jax as nl

WIDTHS = [0.16, 0.08, 0.04, 0.02]
TIME = 0.25
FINEST, TRUE_CELLS = 800, 6400
SCHEMES = [(nl.Muscl(), 0.25), (nl.Godunov(), 0.5), (nl.LaxFriedrichs(), 1 / 8)]  # each with its dt / h


class Case(NamedTuple):
    """The flux ρ(1 − aρ), the speed (1 − c)(1 − bc), steps on the ring, and a kernel of eight pieces."""

    a: float
    b: float
    steps: list[tuple[float, float, float]]
    masses: np.ndarray


def random_case(seed: int) -> Case:
    """Vacuum or not, a nearly linear flux or not, and a kernel that looks ahead, both ways alike, or unevenly."""
    random = np.random.default_rng(seed)
    a, b = (float(random.choice([1e-3, random.uniform(0.1, 1)])) for _ in range(2))
    edges = np.sort(random.uniform(0, 1, 4)).tolist()
    base = float(random.choice([0, random.uniform(0.05, 0.3)], p=[0.3, 0.7]))
    blocks = [(lo, hi, random.uniform(0.1, 0.7)) for lo, hi in (edges[:2], edges[2:])]
    ahead = np.linspace(1 / 8, 7 / 8, 4) ** random.uniform(0, 2)
    masses = np.append(ahead, ahead[::-1] * random.choice([0, 1, random.uniform()], p=[0.5, 0.25, 0.25]))
    return Case(a, b, [(0, 1, base), *blocks], masses / masses.sum())


def true_distances(case: Case, solver: ctypes.CDLL) -> np.ndarray:
    faces, states = np.linspace(0, 1, TRUE_CELLS + 1), np.linspace(0, 1, 100_001)
    datum = TRUE_CELLS * np.diff(sum(height * np.clip(faces, lo, hi) for lo, hi, height in case.steps))
    local_peak = states[np.argmax(states * (1 - case.a * states) * (1 - states) * (1 - case.b * states))]

    def final(width: float) -> np.ndarray:
        rho, steps = datum.copy(), round(3 * TIME * TRUE_CELLS)
        numbers = TIME * TRUE_CELLS / steps, case.a, case.b, width, 1 / (2 * case.a) if width else local_peak
        solver.march(rho.ctypes, TRUE_CELLS, steps, *map(ctypes.c_double, numbers), case.masses.ctypes)
        return rho

    local = final(0.0)
    return np.array([np.abs(final(width) - local).mean() for width in WIDTHS])


def study(case: Case, scheme: object, ratio: float, refinements: int) -> object:
    problem = nl.Problem(
        flux=lambda t, x, rho: rho * (1 - case.a * rho),
        speed=lambda c: (1 - c) * (1 - case.b * c),
        kernel=nl.Dirac(),
        initial=nl.Steps(*case.steps),
        domain=(0, 1),
        boundary=nl.Periodic(),
    )
    family, cells = lambda width: nl.Tabulated(case.masses, -width, width), FINEST >> refinements
    options = {"cells": cells, "dt": ratio / cells, "scheme": scheme, "refinements": refinements}
    try:
        return nl.limit_table(problem, family, WIDTHS, time=TIME, progress=False, **options)
    except nl.SolveError as failure:  # a failed row counts as not resolved
        if failure.table is None:
            raise
        return failure.table


def main(problems: int = 60, first_seed: int = 1000) -> None:
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("ring.c"), f"{folder}/ring.so"
        flags = ["-O3", "-march=native", "-ffinite-math-only", "-fno-signed-zeros", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        solver = ctypes.CDLL(library)
    misses = defaultdict(list)  # the true error over the stated one, in the resolved rows of each scheme
    for seed in range(first_seed, first_seed + problems):
        truth = true_distances(case := random_case(seed), solver)
        for scheme, ratio in SCHEMES:
            table = study(case, scheme, ratio, refinements=1 + seed % 3)
            own = (np.abs(table.distance - truth) / table.error)[table.resolved].tolist()
            misses[type(scheme).__name__] += own
    misses["all"] = [miss for own in misses.values() for miss in own]
    print(
        f"{problems} problems of {len(WIDTHS)} widths. The last two columns are the true error over the stated."
    )
    print(f"{'scheme':14} {'resolved':>8} {'covered':>8} {'median':>7} {'largest':>8}")
    for name, own in misses.items():
        if own:
            covered = np.mean(np.less_equal(own, 1))
            print(f"{name:14} {len(own):8d} {covered:8.1%} {np.median(own):7.2f} {max(own):8.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
