"""A problem with the kernels of one width, and the local problem that it approaches."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval
from nlcl_jax.model.equations import kernels_of
from nlcl_jax.model.kernels import EXPONENTIAL_CUT, GAUSSIAN_CUT, Dirac, Gaussian, Kernel, LookAhead
from nlcl_jax.model.plane_kernels import Kernels, PlaneKernel, Product, supports
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.model.varying_kernel import Varying
from nlcl_jax.numerics.mesh.grid import Grid

KernelFamily = Callable[[Any], Kernels]  # takes a width
_BETWEEN_SAMPLES = 1.03  # by this factor a varying kernel may reach further than its samples show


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


def with_reaches(problem: Problem | System, times: Interval) -> Problem | System:
    """The problem with a reach for each kernel that depends on t and x, from its supports between those times."""

    def bounded(kernel: Varying) -> Varying:
        a, b = _sampled(kernel, problem, times).support()
        a, b = float(np.nanmin(a)), float(np.nanmax(b))
        return kernel.within((min(a, 0) * _BETWEEN_SAMPLES, max(b, 0) * _BETWEEN_SAMPLES))

    found = {name: bounded(one) for name, one in kernels_of(problem).items() if isinstance(one, Varying)}
    if not found:
        return problem
    return with_kernels(problem, found["kernel"] if isinstance(problem, Problem) else found)


def cells_spanned(problem: Problem | System, grids: tuple[Grid, ...], times: Interval) -> float:
    """By the narrowest kernel, where and along the axis that it is narrowest. `Dirac()` needs no cells."""
    kernels = (
        _sampled(k, problem, times) if isinstance(k, Varying) else k for k in kernels_of(problem).values()
    )
    spans = [span / grid.h for one in kernels for span, grid in zip(_spans(one), grids, strict=False)]
    return min(filter(None, spans), default=math.inf)


def has_unit_mass(kernel: Kernel | PlaneKernel, problem: Problem | System, times: Interval) -> bool:
    """Whether it is scaled to the mass of `Dirac()`."""
    if isinstance(kernel, Product):
        return all(has_unit_mass(own, problem, times) for own in (kernel.kx, kernel.ky))
    return getattr(
        _sampled(kernel, problem, times) if isinstance(kernel, Varying) else kernel, "normalize", True
    )


def _sampled(kernel: Varying, problem: Problem | System, times: Interval) -> Kernel:
    """Its kernels at many times and places, as one kernel whose numbers are arrays."""
    t, x = np.meshgrid(np.linspace(*times, 65), np.linspace(*checks.intervals(problem.domain)[0], 1025))
    return jax.vmap(kernel.traced())(jnp.ravel(t), jnp.ravel(x))


def _spans(kernel: Kernel | PlaneKernel) -> list[float]:
    """The length of the support on each axis; for a kernel with a long tail, that of 95% of its mass."""
    if isinstance(kernel, Product):
        return [*_spans(kernel.kx), *_spans(kernel.ky)]
    share = 2 / GAUSSIAN_CUT if isinstance(kernel, Gaussian) else 1.0
    if isinstance(kernel, LookAhead) and kernel.shape == "exponential":
        share = 3 / EXPONENTIAL_CUT
    return [share * float(np.min(b - a)) for a, b in supports(kernel, 1)]
