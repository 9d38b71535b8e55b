"""Particles that follow the characteristics, with no numerical viscosity."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Outflow, Periodic
from nlcl_jax.model.functions import pointwise, with_slope
from nlcl_jax.model.kernels import Dirac
from nlcl_jax.model.problem import Problem, sense
from nlcl_jax.numerics.convolution.methods import choose
from nlcl_jax.numerics.grid import Grid, Window
from nlcl_jax.numerics.norms import Norms
from nlcl_jax.numerics.particles import place, staircase_convolution
from nlcl_jax.numerics.schemes.base import Layout, Method, Scheme, step_for
from nlcl_jax.numerics.speed import SpeedLaw
from nlcl_jax.numerics.status import Code, first_fault


class Characteristics(Scheme):
    """For a flux a(t, x)·ρ: particles move at a·v(c), and the mass between two of them never changes.

    The density is constant between particles, so the method is second order in their number; `cells` only
    sets the grid on which exact averages are returned. Time steps are classical Runge–Kutta. It serves
    `Outflow` and `Periodic` ends, and any kernel but `Dirac()`.
    """

    order: ClassVar[int] = 2
    limit: ClassVar[float] = 1.0
    particles: int = eqx.field(static=True)

    def __init__(self, particles: int = 2000) -> None:
        self.particles = checks.count(particles, "Characteristics: particles", 8)

    def default_dt(self, norms: Norms, grid: Grid, local: bool) -> float:
        return step_for(4 * (grid.hi - grid.lo) / self.particles, max(norms.df * norms.v, norms.local))

    def layout(self, problem: Problem, requested: Layout) -> Layout:
        flux: Any = problem.flux
        if flux.degree(2) > 1:
            raise ValueError(
                "Characteristics needs a flux linear in rho, written as a(t, x) * rho. "
                "For any other flux, use Muscl() or Weno5()."
            )
        if isinstance(problem.kernel, Dirac):
            raise ValueError(
                "Characteristics cannot serve the kernel Dirac(): in the local law characteristics cross. "
                "Use Muscl() or Weno5()."
            )
        for side in problem.boundary:
            if not isinstance(side, Outflow | Periodic):
                raise ValueError(
                    f"Characteristics cannot serve the boundary {type(side).__name__}, only Outflow() and "
                    "Periodic(). Use Muscl() or Weno5()."
                )
        choose(requested.convolution, 1)  # unused here, but a misspelt name is still an error
        # Only a ring needs a static bound on the kernel: the number of laps that it can see.
        laps = -(-max(requested.window) // requested.grid.cells) if problem.periodic else 0
        return requested._replace(window=Window(laps, laps), convolution=None)

    def working_numbers(self, layout: Layout) -> int:
        return 256 * self.particles + 8 * (layout.window.taps + 2) * self.particles + 8 * layout.grid.cells

    def discretise(self, problem: Problem, layout: Layout, dt: jax.Array) -> "Particles":
        grid, dtype = layout.grid, layout.dtype
        x, rho = place(problem, grid, self.particles)
        # The kernel's greatest height, as far as particles one mean spacing apart can feel it.
        spacing = (grid.hi - grid.lo) / self.particles
        at = jnp.linspace(*problem.kernel.support(), 257)
        height = (
            jnp.abs(problem.kernel.cdf(at + spacing / 2) - problem.kernel.cdf(at - spacing / 2)).max()
            / spacing
        )
        return Particles(
            problem=problem,
            scheme=self,
            grid=grid,
            dt=dt,
            initial=State(x.astype(dtype), jnp.zeros((), jnp.int32)),
            fault=jnp.zeros((), jnp.int32),
            laps=layout.window.left,
            masses=(rho * jnp.diff(x)).astype(dtype),
            speed=SpeedLaw(problem, rho.astype(dtype), 0.0),
            height=jax.lax.stop_gradient(height).astype(dtype),
        )


class State(NamedTuple):
    """The particles' positions, and the first fault that they met."""

    x: jax.Array
    fault: jax.Array


class Particles(Method):
    """`Characteristics` laid out for one problem. On a ring the last particle is the first, one lap on."""

    laps: int = eqx.field(static=True)
    masses: jax.Array
    speed: SpeedLaw
    height: jax.Array

    @property
    def watched(self) -> int:
        return self.masses.size

    @property
    def _length(self) -> float:
        return self.grid.hi - self.grid.lo

    def _inside(self, x: jax.Array) -> tuple[Any, Any]:
        """The first and the last interval between particles that reach into the domain."""
        last = self.masses.size - 1
        if self.problem.periodic:
            return 0, last
        return jnp.clip(jnp.sum(x <= self.grid.lo) - 1, 0, last), jnp.clip(
            jnp.sum(x < self.grid.hi) - 1, 0, last
        )

    def _densities(self, x: jax.Array) -> jax.Array:
        gaps = jnp.diff(x)
        return self.masses / jnp.where(gaps > 0, gaps, 1.0)

    def _average(self, x: jax.Array, at: jax.Array) -> jax.Array:
        """c at the increasing points `at`. Past an open end the kernel sees the density at that end."""
        sensed = sense(self.problem, self._densities(x))
        if not self.problem.periodic:
            sensed = sensed[jnp.clip(jnp.arange(sensed.size), *self._inside(x))]
            return staircase_convolution(self.problem.kernel, x[1:-1], sensed, at)
        shifts = self._length * jnp.arange(-self.laps, self.laps + 2, dtype=x.dtype)
        edges = (x[None, :-1] + shifts[:, None]).ravel()[1:]
        at = at + self._length * jnp.ceil((x[0] - at[0]) / self._length - 1e-6)
        return staircase_convolution(self.problem.kernel, edges, jnp.tile(sensed, shifts.size), at)

    def _flux(self, t: jax.Array, x: jax.Array, rho: float) -> jax.Array:
        lo, hi = self.grid.lo, self.grid.hi
        x = lo + (x - lo) % self._length if self.problem.periodic else jnp.clip(x, lo, hi)
        return pointwise(self.problem.flux, t, x, jnp.full_like(x, rho))

    def _velocity(self, x: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each particle's velocity, and for each interval the rate that a time step must resolve."""
        c, a = self._average(x, x), self._flux(t, x, 1.0)
        v, slope = with_slope(self.speed, c)
        velocity = a * v
        first, last = self._inside(x)
        index = jnp.arange(x.size)
        if self.problem.periodic:
            velocity = jnp.where(index == last + 1, velocity[0], velocity)
        gaps = jnp.diff(x)
        strain = jnp.diff(velocity) / jnp.where(gaps > 0, gaps, 1.0)
        # Outside an open end, intervals stretch as the end interval does, so they keep its density.
        velocity = jnp.where(index < first, velocity[first] + strain[first] * (x - x[first]), velocity)
        velocity = jnp.where(index > last + 1, velocity[last] + strain[last] * (x - x[last]), velocity)
        # Ripples turn at up to 2·|a·v′·c|·height, and Runge–Kutta is stable up to 2.8 per step.
        ripple = jnp.abs(a * slope * (c - sense(self.problem, jnp.zeros_like(c)))) * self.height / 1.4
        rate = jnp.fmax(jnp.abs(strain), ripple[1:])
        return velocity, jnp.where((first <= index[:-1]) & (index[:-1] <= last), rate, 0.0)

    def _mass_below(self, x: jax.Array, at: jax.Array) -> jax.Array:
        """The mass between the first particle and each point."""
        below = jnp.cumulative_sum(self.masses, include_initial=True)
        if not self.problem.periodic:
            return jnp.interp(at, x, below)
        laps = jnp.floor((at - x[0]) / self._length)
        return jnp.interp(at - laps * self._length, x, below) + laps * below[-1]

    def _check(self, before: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        first, last = self._inside(x)
        index = jnp.arange(self.masses.size)
        rounding = 16 * jnp.finfo(x.dtype).eps * jnp.abs(x[1:])
        # Empty intervals may close up entirely: they hold no density to go wrong.
        crossed = jnp.diff(x) <= jnp.where(self.masses == 0, -rounding, rounding)
        exhausted = ((x[0] > self.grid.lo) & (self.masses[0] != 0)) | (
            (x[-1] < self.grid.hi) & (self.masses[-1] != 0)
        )
        # What flows in must repeat the end's density. Particles that once left do not.
        rho, (old_first, old_last) = self._densities(x), self._inside(before)
        inside = (first <= index) & (index <= last)
        mismatch = jnp.abs(rho - rho[jnp.clip(index, old_first, old_last)])
        foreign = inside & (mismatch > 0.05 * jnp.abs(self._densities(self.initial.x)).max())
        return first_fault(
            ((jnp.abs(self._flux(t, x, 0.0)) > 0).any(), Code.FLUX_NOT_LINEAR),
            ((crossed & inside).any(), Code.PARTICLES_CROSSED),
            ((exhausted | foreign.any()) & (not self.problem.periodic), Code.INFLOW_EXHAUSTED),
        )

    def advance(self, state: State, t: jax.Array, fraction: jax.Array) -> tuple[State, jax.Array, jax.Array]:
        dt = fraction * self.dt

        def stage(velocity: jax.Array, node: jax.Array) -> tuple[jax.Array, Any]:
            velocity, rate = self._velocity(state.x + node * dt * velocity, t + node * dt)
            return velocity, (velocity, rate)

        nodes = jnp.array([0.0, 0.5, 0.5, 1.0], dt.dtype)
        k, rates = jax.lax.scan(stage, jnp.zeros_like(state.x), nodes)[1]
        x = state.x + dt * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6
        ends = jnp.array([self.grid.lo, self.grid.hi], x.dtype)
        crossed = self._mass_below(state.x, ends) - self._mass_below(x, ends)
        healthy = state.fault == 0
        fault = jnp.where(healthy, self._check(state.x, x, t), state.fault)
        return State(x, fault), crossed, jnp.where(healthy, self.dt * rates[0], 0.0)

    def density(self, state: State) -> jax.Array:
        return jnp.diff(self._mass_below(state.x, self.grid.faces().astype(state.x.dtype))) / self.grid.h

    def face_speeds(self, state: State, t: jax.Array) -> jax.Array:
        return self.speed(self._average(state.x, self.grid.faces().astype(state.x.dtype)))

    def state_fault(self, state: State) -> jax.Array:
        return state.fault

    def keep_fault(self, state: State, dropped: State) -> State:
        return State(state.x, dropped.fault)
