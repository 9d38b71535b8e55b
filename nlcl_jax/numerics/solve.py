"""`solve`: run a scheme on a problem, and report how it went."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from nlcl_jax.backend.formulas.functions import TracedFunction, trace
from nlcl_jax.backend.tracing import concretised, is_traced
from nlcl_jax.host.warning import warn
from nlcl_jax.model import checks
from nlcl_jax.model.equations import species_of
from nlcl_jax.model.problem import Problem, reads_past
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts, GivenReach, cell_count
from nlcl_jax.numerics.methods.base import Method, Scheme
from nlcl_jax.numerics.planning.arguments import Plan, plan_run, starting_reach
from nlcl_jax.numerics.planning.default_step import first_step
from nlcl_jax.numerics.planning.resolution import Resolution
from nlcl_jax.numerics.planning.step_policy import StepPolicy, halvings_for
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.status import Code, SolveError, Status
from nlcl_jax.numerics.stepping.monitor import Monitor
from nlcl_jax.numerics.stepping.run import eager_run, traced_run
from nlcl_jax.numerics.stepping.schedule import Times, check_steps, output_times, schedule_steps
from nlcl_jax.numerics.stepping.swept import marked, shortened

MAX_STEPS = 10_000_000
_AIMED_GROWTH = 0.1  # of an oscillation, by steps that the run chooses itself


def solve(
    problem: Problem | System,
    scheme: Scheme,
    times: Times,
    *,
    cells: CellCounts,
    dt: float | None = None,
    start: float = 0.0,
    reach: GivenReach = None,
    convolution: str = "auto",
    tolerance: float = 0.0,
    record: Callable[[jax.Array, PyTree], PyTree] | None = None,
    dtype: DTypeLike | None = None,
    max_steps: int = MAX_STEPS,
    progress: Callable[[float], None] | None = None,
    throw: bool = True,
    averages: bool = False,
) -> Solution:
    """Solve `problem` from time `start`, and return it at the increasing `times`.

    It works under `jit`, `vmap` and all of JAX's derivatives. The problem's numbers may be traced; `times`,
    `cells`, `dt`, `start` and `reach` may not.

    Args:
        problem: the equations and their data: a `Problem` or a `System`.
        scheme: `LaxFriedrichs()`, `Godunov()`, `Muscl()`, `Weno5()` or `Characteristics()`.
        times: the output times. They need not lie on steps. Only the last can change the run, through `dt=None`.
        cells: how many equal cells divide the domain; (nx, ny) in the plane.
        dt: the time step. None takes the scheme's CFL condition, and needs all but the kernel to be concrete.
        start: the time of the datum.
        reach: a bound on the kernel's support: r for [−r, r] on each axis, a pair, or a dict of them by average.
            Left out, it is the support itself, or the length of the domain for a traced kernel; a tight bound
            is faster.
        convolution: "auto", "direct" (`jnp.convolve`), "shifts" or "fft", which agree to rounding.
        tolerance: if positive, c may be computed on a coarser grid, and in first-order schemes extrapolated in
            time, with an error of at most this times max|J(ρ)|. The bound is watched: a run that would miss it
            takes exact steps, or fails.
        record: a function of (t, rho) to keep at each output time, in `recorded`, in place of the field.
            For a `System`, rho is the dict of densities.
        dtype: float32 or float64. Left out, it is that of the datum.
        max_steps: a run of more steps is refused.
        progress: called with the fraction done, in an eager run.
        throw: if false, an eager run that fails is returned as under a transformation.
        averages: if true, the solution also holds the `averages` c in each cell.

    Raises:
        SolveError: if an eager run fails. Under a transformation the run has `ok=False` instead, a `status`
            that names the cause, and NaN in its values and derivatives.
    """
    plan = plan_run(problem, scheme, cells, reach, convolution, dtype, tolerance)
    plan = plan.with_averages(problem) if averages else plan
    start = checks.concrete(start, "start")
    times = output_times(times, start)
    max_steps = checks.count(max_steps, "max_steps", 1)
    recorder = _recorder(record, plan, times.size)
    resolution = Resolution(plan.inputs, plan.layout, start, float(times[-1]), recorder)
    span = float(times[-1]) - start
    halvings = halvings_for(problem)
    policy = shortened(StepPolicy(dt, lambda: first_step(plan, resolution), span / max_steps, span, halvings))
    check_steps(times, start, policy.dt, max_steps)
    doubts = resolution.check(policy.dt)
    _warn_of_restart(problem, start)

    def attempt(dt: float, plan: Plan = plan) -> tuple[Solution, Monitor | None]:
        steps, clock = (times, start, dt, max_steps), (np.float64(start), np.float64(dt), times)
        plan = plan.for_step(dt, span)
        if is_traced((plan.inputs, recorder)) or is_traced(method := plan.method(start, dt)):
            return traced_run(plan, recorder, schedule_steps(*steps), clock), None
        schedule = schedule_steps(*steps, cell_count(plan.layout.grids))
        solution, monitor = eager_run(method, recorder, schedule, clock, progress)
        if solution.status == "non_finite" and method.gradual:
            # The cause may be an instability between two checks.
            solution, monitor = eager_run(method, recorder, schedule, clock, progress, longest_wait=1)
        if _may_have_frozen(method, solution, span / dt):
            return attempt(dt, plan.compensated())
        sudden = plan.layout.extrapolate and solution.status == "tolerance_missed" and not int(method.fault)
        return attempt(dt, plan.exact_in_time()) if sudden else (solution, monitor)

    solution, monitor = policy.run(attempt, lambda result: _for_policy(*result))
    if throw and monitor is not None and int(solution.status):
        message = f"{solution.status}{_instability(solution, scheme, monitor)}"
        raise SolveError(" Note that ".join([message, *doubts]), solution.status)
    return marked(solution, plan, policy)


def default_dt(
    problem: Problem | System, scheme: Scheme, *, cells: CellCounts, end: float, start: float = 0.0
) -> float:
    """The step that `solve` tries first when given `dt=None`, for a run from `start` to `end`.

    Call it with typical, concrete values to fix `dt` before you trace. A solution that leaves the range of its
    data can need less: an eager run then halves the step, and reports the one it took as `solution.dt`.
    """
    start = checks.concrete(start, "start")
    plan = plan_run(problem, scheme, cells, starting_reach(problem, start), "auto", None)
    end = float(output_times([checks.concrete(end, "end")], start)[0])
    return first_step(plan, Resolution(plan.inputs, plan.layout, start, end))


def _warn_of_restart(problem: Problem | System, start: float) -> None:
    if start and reads_past(problem) and all(getattr(one.initial, "ndim", 0) for one in species_of(problem)):
        warn(
            f"this looks like a restart from the densities at t = {start:g}, but they do not hold the past that delay "
            "and memory read: it is taken to be as at that time. To go on with a run, solve from its own start, or "
            "use nl.stepper, whose state holds the past. If this is a first start, measure time from it."
        )


def _may_have_frozen(method: Method, solution: Solution, steps: float) -> bool:
    """Whether many needlessly short steps in float32 each changed a density by little more than its rounding."""
    if method.dt.dtype != np.float32 or steps < 256 or not method.drops_small_changes:
        return False
    if int(solution.status) or (cfl := float(solution.cfl)) > method.scheme.limit / 16:
        return False
    # In the L¹ norm, a step changes a density by about the CFL number times h times the total variation.
    h, eps = min(grid.h for grid in method.grids), np.finfo(np.float32).eps
    masses, variations = (jax.tree.leaves(own) for own in (solution.mass, solution.total_variation))
    return any(
        (cfl * h * np.asarray(variation) < 32 * eps * np.abs(np.asarray(mass))).any()
        for mass, variation in zip(masses, variations, strict=True)
    )


def _for_policy(solution: Solution, monitor: Monitor | None) -> Status:
    """How a run counts when its step is chosen.

    A traced run cannot be tried again, unless its status is concrete, as under an eager `jax.grad`. An eager one is
    tried again long before an oscillation has grown enough to fail it.
    """
    if (
        monitor is not None
        and monitor.growth is not None
        and solution.ok
        and monitor.inflated > _AIMED_GROWTH
    ):
        return Status(np.asarray(Code.UNSTABLE))
    return Status(np.asarray(Code.OK if is_traced(code := concretised(solution.status.code)) else code))


def _instability(solution: Solution, scheme: Scheme, monitor: Monitor) -> str:
    dt, limit, cfl = float(solution.dt), scheme.limit, float(solution.cfl)
    if solution.status != "unstable":
        return ""
    if not cfl > limit:
        return (
            f" The sources make the species oscillate, and steps of dt = {dt:.6g} have inflated that by a factor of "
            f"{np.exp(min(float(monitor.inflated), 99)):.3g}. Muscl() and Weno5() inflate it far less."
        )
    parts = lambda name: [float(np.max(part)) for key, part in monitor.cfl.items() if key.startswith(name)]
    shares = {name: sum(parts(name)) for name in ("source", "diffusion") if parts(name)}
    causes = "".join(f" The {name} accounts for {share:.3g}." for name, share in shares.items())
    return f" With dt = {dt:.6g} the CFL number reached {cfl:.3g}; the limit is {limit:.3g}.{causes}"


def _recorder(record: Callable[..., PyTree] | None, plan: Plan, outputs: int) -> TracedFunction | None:
    """Trace `record`, and check that what the run keeps fits in memory."""
    dtype, equations = plan.layout.dtype, plan.inputs.equations
    field = jax.ShapeDtypeStruct(tuple(grid.cells for grid in plan.layout.grids), dtype)
    arguments = jax.ShapeDtypeStruct((), dtype), equations.named([field] * len(equations.species))
    try:
        recorder = None if record is None else trace(record, "record(t, rho)", *arguments)
    except KeyError as error:
        raise ValueError(
            f"record asks for {error}, but the species are {list(equations.names or ())}."
        ) from error
    averages = [field] * sum(mean.entries for mean in equations.averages) * (plan.layout.shown is not None)
    kept = arguments[1] if recorder is None else recorder.shapes, averages
    plan.require_memory(
        outputs * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(kept))
    )
    return recorder
