"""The base of the finite-volume schemes."""

import math
from typing import ClassVar

from jaxtyping import Array

from nlcl_jax.model.equations import Equations
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.methods.assembly import assemble
from nlcl_jax.numerics.methods.base import Inputs, Layout, Norms, step_for
from nlcl_jax.numerics.methods.finite_volume import FiniteVolumeMethod
from nlcl_jax.numerics.methods.flux_scheme import FluxScheme


class FiniteVolume(FluxScheme):
    """The base of a finite-volume scheme: ρ ← ρ − λ·(F(j+1/2) − F(j−1/2)) along each axis, with λ = dt/h.

    That is equation (2.5) of the paper. A new scheme supplies F, as `flux(face)`. The base adds ghost cells, averages,
    sources and diffusion, for any number of species, on the line and in the plane.

    A `face` stands for all faces across one axis. It has the states `left` and `right`, `lam`, the equation's own
    `flux(rho)`, the exact Riemann flux `riemann`, and the speed `wave` of the fastest wave between the states.

    These class attributes may be set: the `order` of convergence; the largest CFL number `limit`; the number `courant`
    that the default step aims at; a Runge–Kutta method's `stages` and `stage_weights`; and the number `halo` of cells
    on each side that a reconstruction `edge(u, cells)` reads.
    """

    courant: ClassVar[float] = 0.9

    def default_dt(self, norms: Norms, grid: Grid, local: bool) -> float:
        # Room for a kernel that puts a quarter of its weight on one cell.
        speed = norms.local if local else max(norms.local, norms.df * norms.v + norms.coupling / 4)
        # Near the sonic density waves stand still, yet a flux that varies in t or x soon moves the solution.
        return step_for(self.courant * grid.h, max(speed, norms.material))

    def layout(self, equations: Equations, requested: Layout) -> Layout:
        if equations.local_systems and (self.fallback or self.profile.points > 1 or not self.riemann):
            names = [(equations.names or ())[i] for i in equations.local_systems[0]]
            raise ValueError(
                f"{type(self).__name__} cannot solve a local system, and the species {names} form one: their speeds "
                "read each other through Dirac(). Use Godunov() or Muscl()."
            )
        return requested._replace(
            spread=self.spread(), extrapolate=requested.extrapolate and len(self.stages) == 1
        )

    def working_numbers(self, equations: Equations, layout: Layout) -> int:
        points = self.profile.points ** (len(layout.grids) - 1)
        padded = lambda windows: math.prod(
            g.cells + w.taps for g, w in zip(layout.grids, windows, strict=True)
        )
        per_cell = 16 * len(equations.species) * len(layout.grids) * points
        numbers = per_cell * math.prod(grid.cells for grid in layout.grids)
        for plan in self.plans(equations, layout, self.profile):
            filters = len(plan.entries) * points * (1 + self.profile.degree)
            numbers += (4 + 4 * filters) * padded(plan.windows)
            if equations.averages[plan.entries[0].average].varies:  # each point has its own weights
                numbers += 3 * filters * layout.grids[0].cells * plan.windows[0].taps
        return numbers

    def discretise(self, inputs: Inputs, layout: Layout, start: Array, dt: Array) -> FiniteVolumeMethod:
        return assemble(self, inputs, layout, start, dt)
