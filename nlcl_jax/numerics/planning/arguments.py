"""From the arguments of `solve` to a scheme laid out on a grid."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from nlcl_jax.backend.compiling import once
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.memory import require_memory
from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval
from nlcl_jax.model.equations import equations_of, kernels_of, species_of
from nlcl_jax.model.functions import with_fields
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import PlaneKernel, supports
from nlcl_jax.model.problem import Problem, averages_of, check_problem
from nlcl_jax.model.system import Average, System
from nlcl_jax.model.varying_kernel import Varying
from nlcl_jax.numerics.mesh.grid import (
    CellCounts,
    GivenReach,
    cell_count,
    grids_for,
    overreaches,
    resolve_reach,
)
from nlcl_jax.numerics.methods.base import Inputs, Layout, Method, Scheme
from nlcl_jax.numerics.operators.history import Buffer
from nlcl_jax.numerics.planning.data import datum_on
from nlcl_jax.numerics.planning.density_jumps import watch_density_jumps
from nlcl_jax.numerics.status import Code, SolveError, Status, first_fault

Reach = tuple[tuple[Interval, ...], ...]  # [average][axis]


class Plan(NamedTuple):
    """Checked arguments. Only `layout` and the structure of the rest decide what is compiled."""

    inputs: Inputs
    layout: Layout
    reach: Reach
    delays: tuple[Interval | None, ...] = ()  # the bounds on the delay of each average

    def for_step(self, dt: float, span: float = math.inf) -> "Plan":
        """The same with room for the past that its delays need, in a run of this length."""
        if not any(self.delays):
            return self
        buffers = tuple(own and Buffer.of(own[0], min(own[1], span), dt) for own in self.delays)
        row = cell_count(self.layout.grids) * len(self.layout.grids) * np.dtype(self.layout.dtype).itemsize
        # The method and the run each hold one.
        if (needed := 2 * sum(one.nodes for one in buffers if one) * row) > 2**27:
            require_memory(
                needed, "the past of this run", "Use fewer cells, or a shorter delay or max_delay."
            )
        return self._replace(layout=self.layout._replace(buffers=buffers))

    def require_memory(self, output_bytes: int = 0) -> None:
        """Refuse a run that cannot fit, before anything is allocated."""
        numbers = self.inputs.scheme.working_numbers(self.inputs.equations, self.layout)
        _require(numbers * np.dtype(self.layout.dtype).itemsize, output_bytes)

    def method(self, start: float, dt: float) -> Method:
        layout = self.layout if self.layout.buffers else self.for_step(dt).layout
        return discretise(self.inputs, layout, self.reach, start, dt)

    def sound_method(self, start: float, dt: float) -> Method:
        """`method`, for callers that report no status: a fault that is already known raises."""
        method = self.method(start, dt)
        if not is_traced(method) and int(method.fault):
            raise SolveError(str(Status(method.fault)), Status(method.fault))
        return method

    def with_kernels(self, problem: Problem | System) -> "Plan":
        """The same for the kernels of another problem, of the same classes and within the same reach."""
        kernels = _traced(kernels_of(problem), self.reach)
        return self._replace(
            inputs=watch_density_jumps(self.inputs._replace(kernels=_widest(kernels)), self.layout)
        )

    def with_averages(self, problem: Problem | System) -> "Plan":
        """The same for a run that also returns its averages."""
        return self._replace(layout=self.layout._replace(shown=tuple(kernels_of(problem))))

    def compensated(self) -> "Plan":
        return self._replace(layout=self.layout._replace(compensated=True))

    def exact_in_time(self) -> "Plan":
        return self._replace(layout=self.layout._replace(extrapolate=False))


def _traced(kernels: Mapping[str, Kernel | PlaneKernel], reach: Reach) -> tuple[Kernel | PlaneKernel, ...]:
    """One that varies takes its reach as its support."""
    pairs = zip(kernels.values(), reach, strict=True)
    return tuple((one.within(own[0]) if isinstance(one, Varying) else one).traced() for one, own in pairs)


def starting_reach(problem: Problem | System, start: float) -> GivenReach:
    """The reach that the kernels which vary have at the start, for a caller that is given none."""
    check_problem(problem)
    domain, kernels = checks.intervals(problem.domain)[0], kernels_of(problem).items()
    found = {name: kernel.hull(start, domain) for name, kernel in kernels if isinstance(kernel, Varying)}
    return found.get("kernel") if isinstance(problem, Problem) else found


def _require(working: int, output_bytes: int) -> None:
    if (needed := working + 2 * output_bytes) > 2**27:
        cure = (
            "Ask for fewer times or cells, or keep less with record=."
            if output_bytes > working
            else "Use fewer cells or particles, or a kernel with a shorter reach."
        )
        require_memory(needed, "this run", cure)


def _size(layout: Layout) -> int:
    """In the plane a kernel's weights take a hundred samples each."""
    windows = [math.prod(window.taps for window in own) * 100 ** (len(own) - 1) for own in layout.windows]
    return cell_count(layout.grids) + sum(windows)


@once(1, _size)
def discretise(inputs: Inputs, layout: Layout, reach: Reach, start: ArrayLike, dt: ArrayLike) -> Method:
    """The method, which knows what is wrong before its first step and what its datum holds."""
    inputs = inputs._replace(kernels=tuple(kernel.integrated() for kernel in inputs.kernels))
    method = inputs.scheme.discretise(inputs, layout, *(jnp.asarray(v, layout.dtype) for v in (start, dt)))
    valid = [part.valid() for part in (*inputs.kernels, *inputs.data, inputs.scheme)]
    valid += [
        jnp.asarray(one.diffusion >= 0) for one in inputs.equations.species if one.diffusion is not None
    ]
    valid += [one.valid() for one in inputs.equations.averages if one.reads_past]
    too_far = [jnp.asarray(False)]
    for kernel, bounds in zip(inputs.kernels, reach, strict=True):
        too_far += map(overreaches, supports(kernel, len(bounds)), bounds, (grid.h for grid in layout.grids))
    fault = first_fault(
        (~reduce(jnp.logical_and, valid), Code.INVALID_PARAMETER),
        (reduce(jnp.logical_or, too_far), Code.KERNEL_PAST_REACH),
        (True, method.fault),
    )
    return with_fields(method, fault=fault, content=method.integrals(method.densities(method.initial)))


def _widest(tree: PyTree) -> PyTree:
    """Numbers in one type, whether they came from Python, NumPy or JAX, so that they share a compilation."""
    dtype = jnp.result_type(float)

    def convert(leaf: ArrayLike) -> ArrayLike:
        return jnp.astype(leaf, dtype) if is_traced(leaf) else np.asarray(leaf, dtype)

    is_formula = lambda node: isinstance(node, TracedFunction)
    return jax.tree.map(lambda node: node if is_formula(node) else convert(node), tree, is_leaf=is_formula)


def _dtype(written: list[np.dtype], dtype: DTypeLike | None) -> np.dtype:
    """Left out: float32 if every datum is, or if x64 is off; otherwise float64."""
    if dtype is None:
        return np.result_type(np.float32, *written)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}.")
    if np.dtype(dtype).itemsize > jnp.result_type(float).itemsize:
        raise ValueError('dtype float64 needs jax.config.update("jax_enable_x64", True) first.')
    return np.dtype(dtype)


def _reaches(reach: GivenReach, problem: Problem | System, names: list[str]) -> list[GivenReach]:
    if not isinstance(reach, Mapping):
        return [reach] * len(names)
    if isinstance(problem, Problem):
        raise TypeError("reach is a dict by average only for a System. Give a number, or a pair (a, b).")
    if unknown := sorted(map(str, reach.keys() - set(names))):
        raise ValueError(f"reach names {unknown[0]!r}, which is no average. The averages are {names}.")
    return [reach.get(name) for name in names]


def _delay_bounds(average: Average | Problem) -> Interval | None:
    if isinstance(average.delay, checks.Zero):
        return None
    if not is_traced(average.delay):
        return float(average.delay), float(average.delay)
    if average.max_delay is None:
        raise ValueError(
            "delay is traced by jit, vmap, grad or a sweep, but it fixes how much of the past a run keeps. "
            "Give max_delay beside it: a plain number that no delay exceeds."
        )
    return 0.0, average.max_delay


def plan_run(
    problem: Problem | System,
    scheme: Scheme,
    cells: CellCounts,
    reach: GivenReach,
    convolution: str,
    dtype: DTypeLike | None,
    tolerance: float = 0.0,
) -> Plan:
    """Check the arguments that `solve` and `stepper` share."""
    check_problem(problem)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a scheme such as LaxFriedrichs() or Muscl(); got {scheme!r}.")
    grids = grids_for(problem.domain, cells)
    _require(32 * cell_count(grids), 0)  # a datum may be sampled on the host
    if not 0 <= (tolerance := checks.concrete(tolerance, "tolerance")) < 1:
        raise ValueError(
            f"tolerance must be 0, for exact convolutions, or a fraction such as 1e-6; got {tolerance}."
        )
    with jax.numpy_dtype_promotion("standard"):
        data, written = zip(*(datum_on(one.initial, grids) for one in species_of(problem)), strict=True)
    dtype, kernels = _dtype(list(written), dtype), kernels_of(problem)
    reaches = _reaches(reach, problem, list(kernels))
    resolved = [
        resolve_reach(kernel, grids, own) for kernel, own in zip(kernels.values(), reaches, strict=True)
    ]
    equations = equations_of(problem, dtype)
    layout = Layout(
        grids, tuple(windows for _, windows in resolved), dtype, convolution, tolerance, tolerance > 0
    )
    inputs = Inputs(equations, _traced(kernels, tuple(bounds for bounds, _ in resolved)), data, scheme)
    plan = Plan(
        watch_density_jumps(_widest(inputs), layout),
        scheme.layout(equations, layout),
        tuple(bounds for bounds, _ in resolved),
        tuple(map(_delay_bounds, averages_of(problem))),
    )
    plan.require_memory()
    for grid in grids:
        if grid.h < 4 * np.finfo(jnp.result_type(float)).eps * max(abs(grid.lo), abs(grid.hi)):
            raise ValueError(
                f"cells of width {grid.h:.3g} are lost to rounding on the domain {problem.domain}. "
                "Use fewer cells, or turn on jax_enable_x64."
            )
    return plan
