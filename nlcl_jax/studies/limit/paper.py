"""The paper's nonlocal-to-local table: as printed, and as its scheme reproduces it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.host.progress import progress_bar
from nlcl_jax.model import presets
from nlcl_jax.model.kernels import Dirac
from nlcl_jax.numerics.mesh.grid import grids_for
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.studies.accuracy.refinement import Level
from nlcl_jax.studies.limit.rows import failure_of
from nlcl_jax.studies.limit.runs import final_solutions

# Amorim, Colombo and Teixeira, section 3.3: the L1 distance at t = 0.5 for each 1/a.
PRINTED = {
    4: 0.11166027,
    5: 0.09569174,
    6: 0.08373053,
    7: 0.0743367,
    8: 0.06674645,
    9: 0.06049835,
    10: 0.05526474,
    20: 0.0282456,
    40: 0.0122137,
    60: 0.0073903,
    80: 0.0054428,
    100: 0.00449935,
    150: 0.00354348,
    200: 0.00319927,
    250: 0.0030382,
}
TIME = 0.5
LAMBDA = 1 / 18  # the paper's CFL condition, met with equality

# The paper gives neither its grid nor its step. These two numbers were fitted to its table.
CELLS = 4400
FITTED_STEPS = 22_700
TOLERANCE = 1e-8  # that of `nlcl table`, which keeps each distance within 1e-9 of the exact one


@dataclass(frozen=True)
class PaperTable:
    """The columns of the table. `printed` is NaN for a width that the paper does not list."""

    inverse_width: Float[np.ndarray, " widths"]
    printed: Float[np.ndarray, " widths"]
    distance: Float[np.ndarray, " widths"]
    distance_fitted: Float[np.ndarray, " widths"]
    steps: float
    fitted_steps: float


def paper_table(inverse_widths: ArrayLike = tuple(PRINTED), cells: int = CELLS, **options: Any) -> PaperTable:
    """Run the paper's study. On another grid the fitted reference keeps its share of extra steps."""
    inverse = np.asarray(inverse_widths, float)
    problems = [presets.local_limit(a) for a in (1 / inverse).tolist()]
    grid = grids_for(problems[0].domain, cells)[0]
    dt, fitted_steps = LAMBDA * grid.h, FITTED_STEPS * cells / CELLS
    local = problems[0].replace(kernel=Dirac())
    local_runs, level = [(local, dt), (local, TIME / fitted_steps)], Level(cells, LaxFriedrichs(), 1.0)
    with progress_bar("limit table", options.pop("progress", None)) as report:
        runs = dict(final_solutions(problems, local_runs, level, TIME, dt, report, **options))
    if failure := failure_of(runs, 1 / inverse):
        raise failure
    states = np.stack([np.asarray(runs[number].rho)[-1] for number in sorted(runs)])
    rho, (same, fitted) = states[:-2], states[-2:]
    return PaperTable(
        inverse_width=inverse,
        printed=np.array([PRINTED.get(round(value, 9), np.nan) for value in inverse]),
        distance=grid.h * np.abs(rho - same).sum(axis=1),
        distance_fitted=grid.h * np.abs(rho - fitted).sum(axis=1),
        steps=TIME / dt,
        fitted_steps=fitted_steps,
    )
