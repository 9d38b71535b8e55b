"""What a finite-volume scheme states. Its method does the rest: ghost cells, averages, sources and the update."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.model.equations import Equations
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Constant, Values
from nlcl_jax.numerics.methods.assembly import assemble
from nlcl_jax.numerics.methods.base import Inputs, Layout, Norms, Scheme, step_for
from nlcl_jax.numerics.methods.finite_volume import FiniteVolumeMethod
from nlcl_jax.numerics.operators.averages import ConvolutionPlan, plans
from nlcl_jax.numerics.operators.transport import Face


class FiniteVolume(Scheme):
    """ρ ← ρ − λ·(F(j+1/2) − F(j−1/2)), equation (2.5) of the paper, along each axis. A new scheme supplies F."""

    order: ClassVar[int] = 1
    limit: ClassVar[float] = 1.0
    courant: ClassVar[float] = 0.9  # the CFL number that the default step aims at
    # An explicit Runge–Kutta method: for each stage, its multiples of the earlier stages; then the weights.
    stages: ClassVar[tuple[tuple[float, ...], ...]] = ((),)
    stage_weights: ClassVar[tuple[float, ...]] = (1.0,)
    halo: ClassVar[int] = 0  # how many cells `edge` reads on each side
    profile: ClassVar[Constant] = Constant()
    riemann: ClassVar[bool] = True  # whether `Dirac()` is the local law, and not two weights of 1/2
    # A first-order scheme, toward whose fluxes its own are drawn to keep the bounds that the equation keeps.
    fallback: ClassVar["FiniteVolume | None"] = None
    undershoot: ClassVar[float] = 0.0  # how far a stage may leave those bounds, as a share of the data's size

    @abc.abstractmethod
    def flux(self, face: Face) -> Float[Array, "*faces"]:
        """The numerical flux."""

    def edge(self, u: Sequence[Values], cells: int) -> Values:
        """ρ at the far edge of the middle one of 2·halo + 1 cells in a row, on a grid of so many `cells`."""
        return u[self.halo]

    def signal(self, face: Face) -> Float[Array, "*faces"]:
        """The speed that the CFL limit applies to."""
        return face.wave + sum(weight * jnp.abs(speed) for weight, speed in face.feedback)

    def default_dt(self, norms: Norms, grid: Grid, local: bool) -> float:
        # Room for a kernel that puts a quarter of its weight on one cell.
        speed = norms.local if local else max(norms.local, norms.df * norms.v + norms.coupling / 4)
        # Near the sonic density waves stand still, yet a flux that varies in t or x soon moves the solution.
        return step_for(self.courant * grid.h, max(speed, norms.material))

    def spread(self) -> int:
        """By how many cells `reweigh` spreads a kernel's weights, on each side."""
        return 0

    def reweigh(self, weights: Float[Array, "*taps"]) -> Float[Array, "*taps"]:
        """The weights to convolve with, from those that are exact for the profile."""
        return weights

    def plans(self, equations: Equations, layout: Layout, profile: Constant) -> tuple[ConvolutionPlan, ...]:
        spread = layout.spread + profile.spread
        return plans(
            equations,
            layout.grids,
            layout.windows,
            profile,
            spread,
            self.riemann,
            layout.convolution,
            layout.tolerance,
        )

    def layout(self, equations: Equations, requested: Layout) -> Layout:
        return requested._replace(
            spread=self.spread(), extrapolate=requested.extrapolate and len(self.stages) == 1
        )

    def working_numbers(self, equations: Equations, layout: Layout) -> int:
        points = self.profile.points ** (len(layout.grids) - 1)
        padded = lambda windows: math.prod(
            g.cells + w.taps for g, w in zip(layout.grids, windows, strict=True)
        )
        per_cell = 16 * len(equations.species) * len(layout.grids) * points
        return per_cell * math.prod(grid.cells for grid in layout.grids) + sum(
            (4 + 4 * len(plan.entries) * points * (1 + self.profile.degree)) * padded(plan.windows)
            for plan in self.plans(equations, layout, self.profile)
        )

    def discretise(self, inputs: Inputs, layout: Layout, start: Array, dt: Array) -> FiniteVolumeMethod:
        return assemble(self, inputs, layout, start, dt)
