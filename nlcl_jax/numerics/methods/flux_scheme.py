"""The formulas that a finite-volume scheme states, which are all that its method asks of it."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.model.equations import Equations
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Constant, Values
from nlcl_jax.numerics.methods import first_release
from nlcl_jax.numerics.methods.base import Layout, Scheme
from nlcl_jax.numerics.operators.averages import ConvolutionPlan, plans
from nlcl_jax.numerics.operators.transport import Face


class FluxScheme(Scheme):
    order: ClassVar[int] = 1
    limit: ClassVar[float] = 1.0
    # An explicit Runge–Kutta method: for each stage, its multiples of the earlier stages; then the weights.
    stages: ClassVar[tuple[tuple[float, ...], ...]] = ((),)
    stage_weights: ClassVar[tuple[float, ...]] = (1.0,)
    halo: ClassVar[int] = 0  # how many cells `edge` reads on each side
    profile: ClassVar[Constant] = Constant()
    riemann: ClassVar[bool] = True  # whether `Dirac()` is the local law, and not two weights of 1/2
    # A first-order scheme, toward whose fluxes its own are drawn to keep the bounds that the equation keeps.
    fallback: ClassVar["FluxScheme | None"] = None
    undershoot: ClassVar[float] = 0.0  # how far a stage may leave those bounds, as a share of the data's size

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        first_release.adapt(cls)

    @abc.abstractmethod
    def flux(self, face: Face) -> Float[Array, "*faces"]:
        """The numerical flux."""

    def edge(self, u: Sequence[Values], cells: int) -> Values:
        """ρ at the far edge of the middle one of 2·halo + 1 cells in a row, on a grid of so many `cells`."""
        return u[self.halo]

    def signal(self, face: Face) -> Float[Array, "*faces"]:
        """The speed that the CFL limit applies to."""
        return face.wave + sum(weight * jnp.abs(speed) for weight, speed in face.feedback)

    def edges(self, row: Sequence[Values], grid: Grid) -> list[Values]:
        """ρ just before and just after the faces in the middle of a row of cells."""
        return [self.edge(row[:-1], grid.cells), self.edge(row[:0:-1], grid.cells)]

    def spread(self) -> int:
        """By how many cells `reweigh` spreads a kernel's weights, on each side."""
        return 0

    def reweigh(self, weights: Float[Array, "*taps"]) -> Float[Array, "*taps"]:
        """The weights to convolve with, from those that are exact for the profile."""
        return weights

    def plans(
        self, equations: Equations, layout: Layout, profile: Constant, shown: bool = False
    ) -> tuple[ConvolutionPlan, ...]:
        """The convolutions of a step; or those of all averages in the cells, which are `shown` to the user."""
        spread = layout.spread + profile.spread
        options = self.riemann, layout.convolution, layout.tolerance
        return plans(equations, layout.grids, layout.windows, profile, spread, *options, shown)
