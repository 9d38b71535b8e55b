"""Particles that follow the characteristics, with no numerical viscosity."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.backend.convolution.line import choose
from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Outflow, Periodic
from nlcl_jax.model.equations import PLACE, STATE, TIME, Equations
from nlcl_jax.numerics.mesh.grid import Grid, Window
from nlcl_jax.numerics.methods.base import Inputs, Layout, Norms, Scheme, step_for
from nlcl_jax.numerics.methods.particles import Particles, ParticleState
from nlcl_jax.numerics.operators.laws import Laws
from nlcl_jax.numerics.operators.staircase import place

_INSTEAD = "Use Muscl() or Weno5(); Godunov() and LaxFriedrichs() serve it too."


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

    def layout(self, equations: Equations, requested: Layout) -> Layout:
        (one, *others), sensed = equations.species, equations.fields[0] if equations.fields else None
        open_ends = [side for side in one.sides[0] if not isinstance(side, Outflow | Periodic)]
        obstacles = {
            "the plane": equations.axes > 1,
            "several species": others,
            "a source": one.source,
            "diffusion": one.diffuses,
            "a delay or a memory": any(mean.reads_past for mean in equations.averages),
            "Obstacles": equations.obstacles,
            "other than one average": len(equations.averages) != 1,
            "the gradient of an average": any(mean.gradient for mean in equations.averages),
            "a kernel that depends on t and x": any(mean.varies for mean in equations.averages),
            "a sensed quantity that depends on t or x": sensed and sensed.degree(TIME, PLACE),
            "the kernel Dirac(): in the local law characteristics cross": any(
                m.dirac for m in equations.averages
            ),
            f"the boundary {type([*open_ends, None][0]).__name__}, only Outflow() and Periodic()": open_ends,
        }
        for obstacle in (name for name, found in obstacles.items() if found):
            raise ValueError(f"Characteristics cannot serve {obstacle}. {_INSTEAD}")
        if any(term.flux.degree(STATE) > 1 for term in one.terms[0]):
            raise ValueError(
                f"Characteristics needs a flux linear in rho, written as a(t, x) * rho. {_INSTEAD}"
            )
        choose(requested.convolution, 1)  # unused here, but a misspelt name is still an error
        # Only a ring needs a static bound on the kernel: the number of laps that it can see.
        laps = -(-max(requested.windows[0][0]) // requested.grids[0].cells) if equations.periodic(0) else 0
        return requested._replace(windows=((Window(laps, laps),),), convolution="auto", extrapolate=False)

    def working_numbers(self, equations: Equations, layout: Layout) -> int:
        return (256 + 8 * (layout.windows[0][0].taps + 2)) * self.particles + 8 * layout.grids[0].cells

    def discretise(self, inputs: Inputs, layout: Layout, start: jax.Array, dt: jax.Array) -> Particles:
        (grid,), (kernel,), dtype = layout.grids, inputs.kernels, layout.dtype
        x, rho = place(inputs.data[0], inputs.equations.periodic(0), grid, self.particles)
        # The kernel's greatest height, as far as particles one mean spacing apart can feel it.
        spacing = (grid.hi - grid.lo) / self.particles
        a, b = kernel.support()
        at = jnp.linspace(a, b, 257)
        height = jnp.abs(kernel.cdf(at + spacing / 2) - kernel.cdf(at - spacing / 2)).max() / spacing
        inside = (grid.origin + jnp.clip(x[1:], grid.lo, grid.hi)).astype(dtype)
        return Particles(
            scheme=self,
            grids=layout.grids,
            dt=dt,
            initial=ParticleState(x.astype(dtype), jnp.zeros((), jnp.int32)),
            fault=jnp.zeros((), jnp.int32),
            solid=None,
            content=None,
            shown_names=layout.shown,
            laws=Laws(inputs.equations, start, (inside,), (rho.astype(dtype),), 0.0),
            kernel=kernel,
            laps=layout.windows[0][0].left,
            masses=(rho * jnp.diff(x)).astype(dtype),
            height=jax.lax.stop_gradient(height).astype(dtype),
        )
