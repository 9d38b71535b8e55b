"""A fifth-order scheme for smooth solutions."""

from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar

import jax
import jax.numpy as jnp

from nlcl_jax.numerics.mesh.reconstruction import Constant, Quartic, Values
from nlcl_jax.numerics.methods.flux_scheme import FluxScheme
from nlcl_jax.numerics.schemes.godunov import Godunov


class Weno5(Godunov):
    """Fifth order in space, third in time: for fifth order overall, take dt ∝ h^(5/3).

    The flux is that of `Godunov`, between the WENO-Z values Σ ωₖ·qₖ, where qₖ are the three parabolas through three
    cells each, ωₖ ∝ dₖ·(1 + |β₀ − β₂|/βₖ), and βₖ measures the roughness of qₖ (Borges, Carmona, Costa and Don,
    J. Comput. Phys. 227, 2008). Time steps are the three-stage method of Shu and Osher (J. Comput. Phys. 77, 1988).
    It is stable while dt/h times the wave speed is at most 1.

    The convolution integrates a quartic in each cell, folded into the weights, so jumps in the kernel lose no
    order. Where a step would leave a bound that the equation keeps, its fluxes are drawn toward first order.
    """

    order: ClassVar[int] = 5
    courant: ClassVar[float] = 0.5
    halo: ClassVar[int] = 2
    profile: ClassVar[Constant] = Quartic()
    stages: ClassVar[tuple[tuple[float, ...], ...]] = ((), (1.0,), (0.25, 0.25))
    stage_weights: ClassVar[tuple[float, ...]] = (1 / 6, 1 / 6, 2 / 3)
    fallback: ClassVar[FluxScheme | None] = Godunov()
    undershoot: ClassVar[float] = 0.25

    def room(self, axes: int) -> float:
        return 0.8  # sixth-order diffusion is half as stiff again, and the time steps bear a quarter more

    def edge(self, u: Sequence[Values], cells: int) -> Values:
        """The WENO-Z value."""
        finfo = jnp.finfo(u[2].dtype)
        a, b, c, d = (after - before for before, after in pairwise(u))
        rises = [(5 * b - 2 * a) * (1 / 6), (b + 2 * c) * (1 / 6), (4 * c - d) * (1 / 6)]
        # The weights see the cells in units of their own size, so no unit of density is too small or too large.
        unit = 1 / jax.lax.stop_gradient(sum(map(jnp.abs, u)) + float(finfo.tiny) ** 0.5)
        a, b, c, d = (step * unit for step in (a, b, c, d))
        roughness = [
            13 / 12 * (b - a) ** 2 + (3 * b - a) ** 2 / 4,
            13 / 12 * (c - b) ** 2 + (b + c) ** 2 / 4,
            13 / 12 * (d - c) ** 2 + (d - 3 * c) ** 2 / 4,
        ]
        # A floor of order h² keeps fifth order at extrema.
        floor = sum((v * unit) ** 2 for v in u[1:4]) * (1 / cells**2) + float(finfo.eps) / 64
        contrast = jnp.abs(roughness[0] - roughness[2])
        weights = [
            ideal * (1 + contrast / (rough + floor))
            for ideal, rough in zip((0.1, 0.6, 0.3), roughness, strict=True)
        ]
        return u[2] + sum(weight * rise for weight, rise in zip(weights, rises, strict=True)) / sum(weights)
