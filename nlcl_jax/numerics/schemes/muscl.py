"""A second-order scheme that keeps the density positive."""

from collections.abc import Sequence
from typing import ClassVar

from nlcl_jax.numerics.mesh.reconstruction import Constant, Linear, Values, limited_slope
from nlcl_jax.numerics.schemes.godunov import Godunov


class Muscl(Godunov):
    """Second order: limited linear profiles in the flux and in the convolution, and Heun's method in time.

    The flux is that of `Godunov`, between ρ(j) + σ(j)/2 and ρ(j+1) − σ(j+1)/2. The slope is the monotonised central
    one, σ(j) = minmod(2·Δ₋, (Δ₋ + Δ₊)/2, 2·Δ₊), with Δ± the differences to the neighbours (van Leer, J. Comput.
    Phys. 23, 1977, and 32, 1979). It is stable, and keeps the density positive, while dt/h times the wave speed is
    at most 1/2.
    """

    order: ClassVar[int] = 2
    limit: ClassVar[float] = 0.5
    courant: ClassVar[float] = 0.45
    halo: ClassVar[int] = 1
    profile: ClassVar[Constant] = Linear()
    stages: ClassVar[tuple[tuple[float, ...], ...]] = ((), (1.0,))
    stage_weights: ClassVar[tuple[float, ...]] = (0.5, 0.5)

    def edge(self, u: Sequence[Values], cells: int) -> Values:
        return u[1] + limited_slope(*u) / 2
