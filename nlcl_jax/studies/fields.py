"""The densities of any problem as one array, indexed [species, *cells], for the studies that compare them."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from nlcl_jax.model import checks
from nlcl_jax.model.functions import Function
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts, Grid, grids_for
from nlcl_jax.numerics.planning.data import datum_on

Field = Float[np.ndarray, "species *cells"]
Shown = Float[np.ndarray, "..."] | dict[str, Float[np.ndarray, "..."]]  # for a `System`, a dict by species


def last_field(rho: PyTree[Float[Array, " time *cells"]]) -> Field:
    """A solution's `rho` at its last time."""
    return np.stack([np.asarray(own)[-1] for own in jax.tree.leaves(rho)])


def given_field(problem: Problem | System, given: Any, name: str, cells: CellCounts) -> Field:
    """The averages on `cells` of a field that the user gave.

    It is a function of x, or averages on that grid or on a refinement of it; for a `System`, a dict of those.
    """
    grids = grids_for(problem.domain, cells)
    if isinstance(problem, Problem):
        return _cell_averages(given, name, grids)[None]
    if not isinstance(given, Mapping) or given.keys() != problem.species.keys():
        raise TypeError(
            f"for a System, {name} must be a dict with an entry for each of {sorted(problem.species)}."
        )
    return np.array([_cell_averages(given[species], name, grids) for species in sorted(given)])


def _cell_averages(
    given: Function | ArrayLike, name: str, grids: tuple[Grid, ...]
) -> Float[np.ndarray, "*cells"]:
    if callable(given):
        with jax.enable_x64(True):
            given = datum_on(given, grids, f"{name}(x)")[0].on_cells(*(grid.faces() for grid in grids))
    sides, shape = [(g.position(0), g.position(g.cells)) for g in grids], tuple(g.cells for g in grids)
    averages = np.asarray(checks.vector(given, name, sides), float)
    if np.any(np.mod(averages.shape, shape)):
        has = f"length {averages.size}" if averages.ndim == 1 else f"shape {averages.shape}"
        raise ValueError(
            f"{name} has {has}. Give cell averages on the finest grid, of {' by '.join(map(str, shape))} cells, or "
            "on a whole multiple of it."
        )
    return coarsened(averages, shape)


def shown_field(problem: Problem | System, field: Float[np.ndarray, "..."], axis: int = 0) -> Shown:
    """The inverse: an array for a `Problem`, and a dict for a `System`. `axis` is that of the species."""
    each = np.moveaxis(field, axis, 0)
    return each[0] if isinstance(problem, Problem) else dict(zip(sorted(problem.species), each, strict=True))


def coarsened(fine: Float[np.ndarray, "*fine"], shape: tuple[int, ...]) -> Float[np.ndarray, "*coarse"]:
    """The averages on a grid of that shape, of which the field's own is a refinement."""
    blocks = [n for coarse, own in zip(shape, fine.shape, strict=True) for n in (coarse, own // coarse)]
    return fine.reshape(blocks).mean(axis=tuple(range(1, len(blocks), 2)))


def l1_norm(problem: Problem | System, field: Field) -> float:
    """Summed over the species."""
    return integral(problem, np.abs(field))


def integral(problem: Problem | System, field: Field) -> float:
    """Over the domain, and summed over the species."""
    volume = math.prod(hi - lo for lo, hi in checks.intervals(problem.domain))
    return float(volume * len(field) * field.mean())


def l1_distance(problem: Problem | System, coarse: Field, fine: Field) -> float:
    return l1_norm(problem, coarse - coarsened(fine, coarse.shape))
