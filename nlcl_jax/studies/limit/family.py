"""A problem with the kernels of one width, and the local problem that it approaches."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from nlcl_jax.model.kernels import EXPONENTIAL_CUT, GAUSSIAN_CUT, Dirac, Gaussian, Kernel, LookAhead
from nlcl_jax.model.plane_kernels import Kernels, PlaneKernel, Product
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import Grid

KernelFamily = Callable[[Any], Kernels]  # takes a width


def with_kernels(problem: Problem | System, kernels: Kernels) -> Problem | System:
    """One kernel serves every average of a `System`. A dict leaves the averages that it does not name as they are."""
    if isinstance(problem, Problem):
        return problem.replace(kernel=kernels)
    given = kernels if isinstance(kernels, Mapping) else dict.fromkeys(problem.averages, kernels)
    if not given or given.keys() - problem.averages.keys():
        raise ValueError(
            f"kernel_family must give kernels for some of the averages {list(problem.averages)}, not {list(given)}."
        )
    changed = {name: problem.averages[name].replace(kernel=kernel) for name, kernel in given.items()}
    return problem.replace(averages={**problem.averages, **changed})


def local_problem(problem: Problem | System, kernels: Kernels) -> Problem | System:
    """The problem with `Dirac()` wherever `kernels` would put a kernel."""
    return with_kernels(problem, dict.fromkeys(kernels, Dirac()) if isinstance(kernels, Mapping) else Dirac())


def cells_spanned(kernels: Kernels, grids: tuple[Grid, ...]) -> float:
    """By the narrowest kernel along its narrowest axis. `Dirac()` needs no cells, and does not count."""
    each = kernels.values() if isinstance(kernels, Mapping) else [kernels]
    spans = [span / grid.h for one in each for span, grid in zip(_spans(one, len(grids)), grids, strict=True)]
    return min(filter(None, spans), default=math.inf)


def _spans(kernel: Kernel | PlaneKernel, axes: int) -> list[float]:
    """The length of the support on each axis; for a kernel with a long tail, of 95% of its mass."""
    if isinstance(kernel, Product):
        return [*_spans(kernel.kx, 1), *_spans(kernel.ky, 1)]
    if isinstance(kernel, PlaneKernel):
        return [float(b - a) for a, b in kernel.support()]
    a, b = kernel.support()
    share = 2 / GAUSSIAN_CUT if isinstance(kernel, Gaussian) else 1.0
    if isinstance(kernel, LookAhead) and kernel.shape == "exponential":
        share = 3 / EXPONENTIAL_CUT
    return [share * float(b - a)] * axes
