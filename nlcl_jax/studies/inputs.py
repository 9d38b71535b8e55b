"""Checks shared by the studies that work on plain numbers, outside JAX's transformations."""

from typing import NamedTuple

import jax.numpy as jnp

from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Boundary, Ends, Inflow, Prescribed, sides_by_axis
from nlcl_jax.model.checks import Interval
from nlcl_jax.model.functions import trace_pointwise, with_fields
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.problem import Problem, check_problem, reads_past


def check_papers_form(problem: Problem, study: str) -> None:
    """Refuse what is not one conservation law on the line."""
    check_problem(problem)
    found = (
        ["a System"]
        if not isinstance(problem, Problem)
        else [
            name
            for name, there in {
                "the plane": len(checks.intervals(problem.domain)) > 1,
                "a source": problem.source is not None,
                "obstacles": problem.obstacles is not None,
                "diffusion": not isinstance(problem.diffusion, checks.Zero),
                "a delay or a memory": reads_past(problem),
                "an Inflow": any(isinstance(side, Inflow) for side in problem.boundary),
            }.items()
            if there
        ]
    )
    if found:
        raise ValueError(
            f"{study} is for one conservation law on the line, and does not cover {found[0]}. "
            "To judge such a run, use nl.convergence."
        )


class LineProblem(NamedTuple):
    """One conservation law on the line, in concrete numbers and with its functions traced."""

    flux: TracedFunction
    speed: TracedFunction
    sensed: TracedFunction | None
    kernel: Kernel
    boundary: Ends
    domain: Interval
    periodic: bool


def concrete_problem(problem: Problem, study: str) -> LineProblem:
    """The problem, once it is known to have the paper's form and to hold no traced number."""
    check_papers_form(problem, study)
    assert isinstance(problem.kernel, Kernel)
    traced = lambda fn, name, count=1: fn and trace_pointwise(fn, name, jnp.result_type(float), count)

    def traced_side(side: Boundary) -> Boundary:
        if isinstance(side, Prescribed) and callable(side.value):
            return with_fields(side, value=traced(side.value, "the boundary's value(t, x)", 2))
        return side

    ((left, right),) = sides_by_axis(problem.boundary, 1)
    line = LineProblem(
        flux=traced(problem.flux, "flux(t, x, rho)", 3),
        speed=traced(problem.speed, "speed(r)"),
        sensed=traced(problem.sensed, "sensed(rho)"),
        kernel=problem.kernel.traced(),
        boundary=(traced_side(left), traced_side(right)),
        domain=checks.intervals(problem.domain)[0],
        periodic=problem.periodic,
    )
    require_concrete((line, problem.initial), study)
    return line


def length(problem: Problem | LineProblem) -> float:
    """That of a domain on the line."""
    ((left, right),) = checks.intervals(problem.domain)
    return right - left


def require_concrete(numbers: object, study: str) -> None:
    if is_traced(numbers):
        raise TypeError(f"{study} needs a problem of concrete numbers. Call it outside jit, vmap and grad.")


def elapsed(value: float, name: str) -> float:
    """A time counted from that of the datum."""
    time = checks.concrete(value, name)
    if time < 0:
        raise ValueError(f"{name} must not be negative, got {time}: the datum is at time 0.")
    return time
