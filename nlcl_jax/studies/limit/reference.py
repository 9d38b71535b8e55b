"""A local solution that is given to a limit study, and not computed by it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlcl_jax.model.functions import Function
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts
from nlcl_jax.numerics.schemes.godunov import Godunov
from nlcl_jax.numerics.solve import solve
from nlcl_jax.studies.accuracy.exact import local_solution
from nlcl_jax.studies.fields import Field, given_field, last_field

Reference = str | ArrayLike | Function | Mapping[str, Any]


def read_reference(
    problem: Problem | System, reference: Reference, elapsed: float, finest: CellCounts
) -> Field:
    """Its cell averages on the finest grid. `elapsed` is the time since the datum."""
    if not isinstance(reference, str):
        return given_field(problem, reference, "reference", finest)
    if reference != "exact":
        raise ValueError(f'reference must be "exact", cell averages or a function of x; got {reference!r}.')
    try:
        return local_solution(problem, elapsed, cells=finest)[np.newaxis]  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        error.add_note("With no reference given, the study computes the local solution itself.")
        raise


def sensed_field(local: Problem | System, rho: Field, time: float) -> Field:
    """The averages of the local problem where its densities are `rho`: what it senses, as in a run of no steps."""
    if isinstance(local, Problem):
        if local.sensed is None:
            return rho
        local = local.replace(initial=rho[0])
    else:
        named = zip(sorted(local.species), rho, strict=True)
        local = local.replace(species={name: local.species[name].replace(initial=own) for name, own in named})
    cells: Any = rho.shape[1:] if rho.ndim > 2 else rho.shape[1]
    return last_field(solve(local, Godunov(), [time], cells=cells, start=time, averages=True).averages)
