"""The Cauchy problem ∂t ρ + div(f(t, x, ρ) · v(J(ρ) ∗ η)) = S + div(D ∇ρ), for one density."""

import equinox as eqx
import jax

from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import (
    Boundaries,
    Ends,
    Obstacles,
    Outflow,
    Periodic,
    checked_obstacles,
    checked_sides,
)
from nlcl_jax.model.checks import Domain, Scalar
from nlcl_jax.model.functions import Function, as_pytree
from nlcl_jax.model.initial import CheckedInitial, Initial, checked_datum
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import PlaneKernel, checked_kernel, kernel_in
from nlcl_jax.model.system import Average, Replaceable, System, checked_diffusion


class Problem(Replaceable):
    """The equation, its datum and its boundaries: a `System` of one species and one average. It knows no grid.

    Args:
        flux: f(t, x, rho), written with `jax.numpy`. Like the other functions, it is called one point at a time.
        speed: v(r), where r is the convolution. In the plane it returns a vector of two.
        kernel: η, such as `Bump(-0.1, 0.1)`. `Dirac()` gives the local law. On the line it may be a function of
            (t, x) that returns a kernel; a run then needs `reach`.
        initial: `Steps(...)`, a number, a function of x, or an array of cell averages.
        domain: (left, right), or ((left, right), (bottom, top)). It fixes the grid, so it cannot be traced.
        boundary: one boundary for all sides, or a pair for each axis, nested as `domain` is.
        sensed: J(rho), the quantity that the kernel averages. None is the density itself.
        source: S(t, x, rho, r).
        diffusion: D, a number or a function D(t, x, rho) of its own density. It is not negative, and may vanish
            on an interval or jump.
        obstacles: the cells that are solid.
        delay: τ. The average is read at t − τ. Before the start it is as at the start.
        memory: τ. The average is its mean over the past, weighted by e^(−s/τ)/τ at the time t − s − `delay`.
        max_delay: a bound on a `delay` that is traced. It fixes how much of the past is kept.
    """

    flux: Function
    speed: Function
    kernel: Kernel | PlaneKernel
    initial: CheckedInitial
    domain: Domain = eqx.field(static=True)
    boundary: Ends | tuple[Ends, Ends]
    sensed: Function | None
    source: Function | None
    diffusion: Scalar | Function
    obstacles: Obstacles | None = None
    delay: Scalar = checks.Zero()
    memory: Scalar = checks.Zero()
    max_delay: float | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        flux: Function,
        speed: Function,
        kernel: Kernel | PlaneKernel | Function,
        initial: Initial,
        domain: Domain,
        boundary: Boundaries = Outflow(),  # noqa: B008 (immutable)
        sensed: Function | None = None,
        source: Function | None = None,
        diffusion: Scalar | Function = 0.0,
        obstacles: Obstacles | None = None,
        delay: Scalar = 0.0,
        memory: Scalar = 0.0,
        max_delay: float | None = None,
    ) -> None:
        self.domain = checks.domain(domain)
        axes = len(checks.intervals(self.domain))
        self.kernel = checked_kernel(kernel)
        kernel_in(axes, self.kernel)
        self.flux = as_pytree(flux, "flux")
        self.speed = as_pytree(speed, "speed")
        self.sensed = None if sensed is None else as_pytree(sensed, "sensed")
        self.source = None if source is None else as_pytree(source, "source")
        self.diffusion = checked_diffusion(diffusion)
        self.boundary = checked_sides(boundary, axes)
        self.initial = checked_datum(initial, checks.intervals(self.domain))
        self.obstacles = checked_obstacles(obstacles)
        self.delay, self.memory, self.max_delay = checks.past(delay, memory, max_delay)

    @property
    def periodic(self) -> bool:
        """Whether opposite sides are joined."""
        sides = jax.tree.leaves(self.boundary, is_leaf=lambda node: not isinstance(node, tuple))
        return all(isinstance(side, Periodic) for side in sides)


def averages_of(problem: Problem | System) -> list[Average | Problem]:
    """In the order of their names."""
    return (
        [problem] if isinstance(problem, Problem) else [problem.averages[k] for k in sorted(problem.averages)]
    )


def reads_past(problem: Problem | System) -> bool:
    """Whether an average has a delay or a memory, so that the densities alone are not the state."""
    return not all(
        isinstance(tau, checks.Zero) for one in averages_of(problem) for tau in (one.delay, one.memory)
    )


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem | System):
        raise TypeError(f"problem must be a Problem or a System, such as presets.traffic(); got {problem!r}.")
