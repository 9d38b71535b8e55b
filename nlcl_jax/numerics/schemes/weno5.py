"""A fifth-order scheme for smooth solutions."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp

from nlcl_jax.numerics.mesh.reconstruction import Constant, Quartic, Values
from nlcl_jax.numerics.schemes.finite_volume import FiniteVolume
from nlcl_jax.numerics.schemes.godunov import Godunov


class Weno5(Godunov):
    """Fifth order in space, third in time: for fifth order overall, take dt ∝ h^(5/3).

    The convolution integrates a quartic in each cell, partial_maximum into the weights, so jumps in the kernel lose no
    order. Where a step would leave a bound that the equation keeps, its fluxes are drawn toward first order.
    """

    order: ClassVar[int] = 5
    courant: ClassVar[float] = 0.5
    halo: ClassVar[int] = 2
    profile: ClassVar[Constant] = Quartic()
    stages: ClassVar[tuple[tuple[float, ...], ...]] = ((), (1.0,), (0.25, 0.25))
    stage_weights: ClassVar[tuple[float, ...]] = (1 / 6, 1 / 6, 2 / 3)
    fallback: ClassVar[FiniteVolume | None] = Godunov()
    undershoot: ClassVar[float] = 0.25

    def room(self, axes: int) -> float:
        return 0.8  # sixth-order diffusion is half as stiff again, and the time steps bear a quarter more

    def edge(self, u: Sequence[Values], cells: int) -> Values:
        """The WENO-Z value."""
        a, b, c, d, e = u
        roughness = [
            13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4,
            13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4,
            13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4,
        ]
        rises = [(2 * a - 7 * b + 5 * c) / 6, (-b - c + 2 * d) / 6, (-4 * c + 5 * d - e) / 6]
        # A floor of order h² keeps fifth order at extrema; scaling it with ρ makes the units of ρ irrelevant.
        floor = (b**2 + c**2 + d**2) / cells**2 + float(jnp.finfo(c.dtype).tiny) ** 0.2
        contrast = jnp.abs(roughness[0] - roughness[2])
        weights = [
            ideal * (1 + contrast / (rough + floor))
            for ideal, rough in zip((0.1, 0.6, 0.3), roughness, strict=True)
        ]
        return c + sum(weight * rise for weight, rise in zip(weights, rises, strict=True)) / sum(weights)
