"""A second-order scheme that keeps the density positive."""

from collections.abc import Sequence
from typing import ClassVar

from nlcl_jax.numerics.mesh.reconstruction import Constant, Linear, Values, limited_slope
from nlcl_jax.numerics.schemes.godunov import Godunov


class Muscl(Godunov):
    """Second order: limited linear profiles in the flux and in the convolution, and Heun's method in time."""

    order: ClassVar[int] = 2
    limit: ClassVar[float] = 0.5
    courant: ClassVar[float] = 0.45
    halo: ClassVar[int] = 1
    profile: ClassVar[Constant] = Linear()
    stages: ClassVar[tuple[tuple[float, ...], ...]] = ((), (1.0,))
    stage_weights: ClassVar[tuple[float, ...]] = (0.5, 0.5)

    def edge(self, u: Sequence[Values], cells: int) -> Values:
        return u[1] + limited_slope(*u) / 2
