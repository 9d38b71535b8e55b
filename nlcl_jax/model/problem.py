"""The Cauchy problem ∂t ρ + ∂x(f(t, x, ρ) · v(J(ρ) ∗ η)) = 0."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Boundary, Outflow, Periodic, boundary_pair
from nlcl_jax.model.functions import as_pytree, pointwise, trace_pointwise, with_fields
from nlcl_jax.model.initial import CellAverages, Datum, Profile, Steps
from nlcl_jax.model.kernels import Kernel


class Problem(eqx.Module):
    """The equation, its datum and its boundaries. It knows no grid.

    Args:
        flux: f(t, x, rho), written with `jax.numpy`. Like the other functions, it is called one point at a time.
        speed: v(r), where r is the convolution.
        kernel: η, such as `Bump(-0.1, 0.1)`. `Dirac()` gives the local law.
        initial: `Steps(...)`, a function of x, or an array of cell averages.
        domain: (left, right). It fixes the grid, so it cannot be traced.
        boundary: one boundary for both ends, or a (left, right) pair.
        sensed: J(rho), the quantity that the kernel averages. None is the density itself.
    """

    flux: Callable[..., Any]
    speed: Callable[..., Any]
    kernel: Kernel
    initial: Any
    domain: tuple[float, float] = eqx.field(static=True)
    boundary: tuple[Boundary, Boundary]
    sensed: Callable[..., Any] | None

    def __init__(
        self,
        flux: Callable[..., Any],
        speed: Callable[..., Any],
        kernel: Kernel,
        initial: Any,
        domain: tuple[float, float],
        boundary: Boundary | tuple[Boundary, Boundary] = Outflow(),  # noqa: B008 (immutable)
        sensed: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be a kernel such as Bump(-0.1, 0.1), got {kernel!r}. "
                "For a function of your own, use Shaped(fn, a, b)."
            )
        self.flux = as_pytree(flux, "flux")
        self.speed = as_pytree(speed, "speed")
        self.sensed = None if sensed is None else as_pytree(sensed, "sensed")
        self.kernel = kernel
        self.domain = _domain(domain)
        self.boundary = boundary_pair(boundary)
        if isinstance(initial, Datum):
            self.initial = initial
        else:
            self.initial = (
                as_pytree(initial, "initial") if callable(initial) else checks.vector(initial, "initial")
            )

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed, as in `problem.replace(kernel=Dirac())`."""
        return dataclasses.replace(self, **changes)

    @property
    def periodic(self) -> bool:
        """Whether the two ends are joined."""
        return isinstance(self.boundary[0], Periodic)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as presets.traffic(); got {problem!r}.")


def datum_dtype(problem: Problem) -> Any:
    """float32 if the datum is, or if x64 is off; otherwise float64."""
    initial = problem.initial
    if isinstance(initial, Steps):
        numbers = [value for _, _, value in initial.pieces]
    elif isinstance(initial, Datum):
        numbers = []
    elif callable(initial):
        numbers = [_returned_dtype(initial)]
    else:
        numbers = [initial]
    return jnp.promote_types(jnp.result_type(float, *numbers), jnp.float32)


def _returned_dtype(profile: Callable[..., Any]) -> Any:
    widest = jnp.result_type(float)
    trace_pointwise(profile, "initial(x)", widest)  # for its errors
    return jax.eval_shape(lambda x: profile(x), jax.ShapeDtypeStruct((), widest))


def traced_problem(problem: Problem, dtype: Any) -> Problem:
    """The problem as the numerics take it: each function a `TracedFunction`, and the datum a `Datum`."""
    initial = problem.initial
    if callable(initial):
        initial = Profile(trace_pointwise(initial, "initial(x)", jnp.result_type(float)))
    elif not isinstance(initial, Datum):
        initial = CellAverages(initial, problem.domain)
    return with_fields(
        problem,
        flux=trace_pointwise(problem.flux, "flux(t, x, rho)", dtype),
        speed=trace_pointwise(problem.speed, "speed(r)", dtype),
        sensed=None if problem.sensed is None else trace_pointwise(problem.sensed, "sensed(rho)", dtype),
        kernel=problem.kernel.traced(),
        initial=initial,
        boundary=tuple(side.traced(dtype) for side in problem.boundary),
    )


def sense(problem: Problem, rho: jax.Array) -> jax.Array:
    """J(ρ), elementwise."""
    return rho if problem.sensed is None else pointwise(problem.sensed, rho)


def _domain(domain: Any) -> tuple[float, float]:
    try:
        lo, hi = domain
    except (TypeError, ValueError):
        raise TypeError(f"domain must be a pair (left, right), got {domain!r}.") from None
    lo, hi = checks.concrete(lo, "domain"), checks.concrete(hi, "domain")
    if lo >= hi:
        raise ValueError(f"domain ({lo}, {hi}) is reversed or empty. Give (left, right) with left < right.")
    return lo, hi
