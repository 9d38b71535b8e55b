"""One time step of the particles that follow the characteristics."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.backend.decisions import decided
from nlcl_jax.model.equations import Equations
from nlcl_jax.model.functions import with_slope
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Densities
from nlcl_jax.numerics.methods.base import Method, Stability, StepResult
from nlcl_jax.numerics.operators.laws import Laws
from nlcl_jax.numerics.operators.staircase import staircase_convolution
from nlcl_jax.numerics.status import Code, first_fault


class ParticleState(NamedTuple):
    """The particles' positions, and the first fault that they met."""

    x: jax.Array
    fault: jax.Array


class Particles(Method):
    """`Characteristics` laid out for one problem. On a ring the last particle is the first, one lap on."""

    faults_first: ClassVar[bool] = True
    laws: Laws
    kernel: Kernel
    laps: int = eqx.field(static=True)
    masses: jax.Array
    height: jax.Array

    @property
    def equations(self) -> Equations:
        return self.laws.equations

    @property
    def watched(self) -> Stability:
        cfl = jax.ShapeDtypeStruct(self.masses.shape, self.dt.dtype)
        return Stability({"flux": cfl}, None, jax.ShapeDtypeStruct((), jnp.int32))

    @property
    def grid(self) -> Grid:
        return self.grids[0]

    @property
    def periodic(self) -> bool:
        return self.equations.periodic(0)

    def _sense(self, rho: jax.Array) -> jax.Array:
        return self.laws.sensed(0, 0.0, (0.0,), (rho,))

    @property
    def _length(self) -> float:
        return self.grid.hi - self.grid.lo

    def _inside(self, x: jax.Array) -> tuple[Any, Any]:
        """The first and the last interval between particles that reach into the domain."""
        last = self.masses.size - 1
        if self.periodic:
            return 0, last
        return jnp.clip(jnp.sum(x <= self.grid.lo) - 1, 0, last), jnp.clip(
            jnp.sum(x < self.grid.hi) - 1, 0, last
        )

    def _densities(self, x: jax.Array) -> jax.Array:
        gaps = jnp.diff(x)
        return self.masses / jnp.where(gaps > 0, gaps, 1.0)

    def _average(self, x: jax.Array, at: jax.Array) -> jax.Array:
        """c at the increasing points `at`. Past an open end the kernel sees the density at that end."""
        sensed = self._sense(self._densities(x))
        if not self.periodic:
            sensed = sensed[jnp.clip(jnp.arange(sensed.size), *self._inside(x))]
            return staircase_convolution(self.kernel, x[1:-1], sensed, at)
        shifts = self._length * jnp.arange(-self.laps, self.laps + 2, dtype=x.dtype)
        edges = (x[None, :-1] + shifts[:, None]).ravel()[1:]
        at = at + self._length * jnp.ceil((x[0] - at[0]) / self._length - 1e-6)
        return staircase_convolution(self.kernel, edges, jnp.tile(sensed, shifts.size), at)

    def _point(self, x: jax.Array) -> tuple[jax.Array]:
        """Where the laws are read for a particle, which may have left the domain."""
        lo, hi = self.grid.lo, self.grid.hi
        return (self.grid.origin + (lo + (x - lo) % self._length if self.periodic else jnp.clip(x, lo, hi)),)

    def _flux(self, t: jax.Array, x: jax.Array, c: jax.Array | None, rho: float) -> jax.Array:
        """f·v at the density `rho`; without the averages `c`, |f|."""
        at, total = (t, self._point(x)), jnp.zeros_like(x)
        for term in self.equations.species[0].terms[0]:
            f = self.laws.flux(term.flux, 0, *at, jnp.full_like(x, rho))
            total += jnp.abs(f) if c is None else f * self.laws.speed(term.speed, *at, ((c,),))
        return total

    def _velocity(self, x: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each particle's velocity, and for each interval the rate that a time step must resolve."""
        c = self._average(x, x)
        velocity, slope = with_slope(lambda c: self._flux(t, x, c, 1.0), c)
        first, last = self._inside(x)
        index = jnp.arange(x.size)
        if self.periodic:
            velocity = jnp.where(index == last + 1, velocity[0], velocity)
        gaps = jnp.diff(x)
        strain = jnp.diff(velocity) / jnp.where(gaps > 0, gaps, 1.0)
        # Outside an open end, intervals stretch as the end interval does, so they keep its density.
        velocity = jnp.where(index < first, velocity[first] + strain[first] * (x - x[first]), velocity)
        velocity = jnp.where(index > last + 1, velocity[last] + strain[last] * (x - x[last]), velocity)
        # Ripples turn at up to 2·|a·v′·c|·height, and Runge–Kutta is stable up to 2.8 per step.
        ripple = jnp.abs(slope * (c - self._sense(jnp.zeros_like(c)))) * self.height / 1.4
        rate = jnp.fmax(jnp.abs(strain), ripple[1:])
        return velocity, jnp.where((first <= index[:-1]) & (index[:-1] <= last), rate, 0.0)

    def _mass_below(self, x: jax.Array, at: jax.Array) -> jax.Array:
        """The mass between the first particle and each point."""
        below = jnp.cumulative_sum(self.masses, include_initial=True)
        if not self.periodic:
            return jnp.interp(at, x, below)
        laps = decided(jnp.floor((at - x[0]) / self._length))
        return jnp.interp(at - laps * self._length, x, below) + laps * below[-1]

    def _check(self, before: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        first, last = self._inside(x)
        index = jnp.arange(self.masses.size)
        rounding = 16 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x[1:])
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
            ((self._flux(t, x, None, 0.0) > 0).any(), Code.FLUX_NOT_LINEAR),
            ((crossed & inside).any(), Code.PARTICLES_CROSSED),
            ((exhausted | foreign.any()) & (not self.periodic), Code.INFLOW_EXHAUSTED),
        )

    def advance(self, state: ParticleState, t: jax.Array, fraction: jax.Array) -> StepResult:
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
        stability = Stability({"flux": self.dt * rates[0]}, None, fault)
        return StepResult(ParticleState(x, fault), crossed[None], None, lambda: stability)

    def averages(self, state: ParticleState, t: jax.Array) -> list[jax.Array]:
        return [self._average(state.x, (self.grid.faces()[1:] - self.grid.h / 2).astype(state.x.dtype))]

    def densities(self, state: ParticleState) -> Densities:
        return (jnp.diff(self._mass_below(state.x, self.grid.faces().astype(state.x.dtype))) / self.grid.h,)

    def face_speeds(self, state: ParticleState, t: jax.Array) -> list[list[list[jax.Array]]]:
        x = self.grid.faces().astype(state.x.dtype)
        c, terms = self._average(state.x, x), self.equations.species[0].terms[0]
        return [[[self.laws.speed(term.speed, t, self._point(x), ((c,),)) for term in terms]]]

    def flow(self, state: ParticleState, t: jax.Array) -> list[list[jax.Array]]:
        x = (self.grid.faces()[1:] - self.grid.h / 2).astype(state.x.dtype)
        return [[self._flux(t, x, self._average(state.x, x), 1.0) * self.densities(state)[0]]]
