"""A scenario's limit study and its convergence study."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlcl_jax.io.scenario.checks import is_plane
from nlcl_jax.io.scenario.file import Scenario, names_in
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.plane_kernels import Kernels
from nlcl_jax.numerics.mesh.grid import CellCounts
from nlcl_jax.studies.accuracy.refinement import diffuses


def narrowing_averages(scenario: Scenario, name: str) -> list[str]:
    """The averages of a system whose kernels depend on the parameter."""
    return [key for key, average in scenario.tables.averages.items() if name in names_in(average.kernel)]


def kernel_family(scenario: Scenario, name: str) -> Callable[[Scalar], Kernels]:
    """The scenario's kernels as a function of one parameter, on which nothing else may depend."""
    scenario.check_parameters([name])
    tables, narrowing = scenario.tables, narrowing_averages(scenario, name)
    if not narrowing and name not in names_in(tables.kernel):
        known = sorted(names_in([tables.kernel, *(a.kernel for a in tables.averages.values())]))
        known = [other for other in known if other in scenario.parameters]
        raise ValueError(
            f"no kernel in {scenario.name} depends on {name!r}, so it is no width. "
            + (f"Vary {' or '.join(known)}." if known else "Give a kernel's width a name under [parameters].")
        )
    averages = {key: average.model_copy(update={"kernel": None}) for key, average in tables.averages.items()}
    if name in names_in(tables.model_copy(update={"kernel": None, "averages": averages})):
        raise ValueError(
            f"{name!r} also stands outside the kernels of {scenario.name}, so each width would have its own local "
            "solution. Give the kernel's width a parameter of its own."
        )

    def family(width: Scalar) -> Kernels:
        kernels: Any = scenario.kernel(**{name: width})
        return {key: kernels[key] for key in narrowing} if narrowing else kernels

    return family


def study_arguments(scenario: Scenario) -> dict[str, Any]:
    """The scenario's numerics as the arguments of a study at its last time."""
    numerics = scenario.numerics()
    numerics.pop("averages", None)  # an output of `nlcl run`
    numerics["time"] = numerics.pop("times")[-1]
    return numerics


def grids_of(scenario: Scenario, counts: Sequence[Sequence[int]]) -> list[CellCounts]:
    """The grids that the command lists. In the plane one number is nx, and the cells keep the scenario's shape."""
    own = np.atleast_1d(scenario.cells or ((1, 1) if is_plane(scenario.domain) else 1))
    if all(len(count) == own.size for count in counts):
        return [count[0] if own.size == 1 else (count[0], count[1]) for count in counts]
    if own.size == 2 and all(len(count) == 1 and count[0] * own[1] % own[0] == 0 for count in counts):
        return [(nx, int(nx * own[1] // own[0])) for (nx,) in counts]
    example = "40,80,160,320 on a line" if own.size == 1 else "32x16,64x32,128x64 in the plane"
    raise ValueError(f"--cells: list the grids as in {example}.")


def step_on(scenario: Scenario, cells: CellCounts) -> float | None:
    """The scenario's `dt`, which is meant for its own cells, scaled to another grid so that it stays stable."""
    if scenario.dt is None or scenario.cells is None:
        return scenario.dt
    coarser = float(np.min(np.divide(scenario.cells, cells)))
    return scenario.dt * (min(coarser, coarser**2) if diffuses(scenario.problem()) else coarser)
