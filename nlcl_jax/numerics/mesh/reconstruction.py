"""The shape that a scheme supposes inside each cell: for convolutions, sources, diffusion and quadrature."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.backend import views
from nlcl_jax.model.quadrature import gauss_rule

Values = Float[Array, "..."]  # one for each cell, or for each face
Densities = tuple[Values, ...]  # one for each species
larger = views.larger  # the elementwise maximum, for a signal speed


def limited_slope(before: Values, u: Values, after: Values) -> Values:
    """The change across the cells with averages u, by the monotonised central (MC) limiter."""
    back, ahead = u - before, after - u
    rising = jnp.maximum(2 * jnp.minimum(back, ahead), 0)
    falling = jnp.minimum(2 * jnp.maximum(back, ahead), 0)
    central = (back + ahead) / 2
    return jnp.where(central >= rising, rising, jnp.where(central <= falling, falling, central))


@dataclass(frozen=True)
class Constant:
    """First order: the average itself."""

    degree: ClassVar[int] = 0
    halo: ClassVar[int] = 0  # how many cells it reads on each side
    spread: ClassVar[int] = 0  # by how many cells `filters` widens a kernel on each side
    sloped: ClassVar[bool] = False  # whether a limited slope along each axis is convolved too
    points: ClassVar[int] = 1  # of Gauss quadrature across a cell

    def filters(self, moments: Float[Array, "*powers_and_taps"]) -> list[Float[Array, "*taps"]]:
        """From the kernel's moments, the weights of the averages and then those of any slopes."""
        return [moments[(0,) * (moments.ndim // 2)]]

    def at_nodes(self, *u: Values) -> list[Values]:
        """The values at the Gauss points of the middle one of 2·halo + 1 cells."""
        return [u[self.halo]]

    def change(self, u: Sequence[Values]) -> Values:
        """h·∂ρ/∂x on the face in the middle of an even number of cells."""
        return u[len(u) // 2] - u[len(u) // 2 - 1]


class Linear(Constant):
    """Second order: a line of limited slope."""

    degree, halo, sloped = 1, 1, True

    def filters(self, moments: Float[Array, "*powers_and_taps"]) -> list[Float[Array, "*taps"]]:
        return [*super().filters(moments), *(moments[tuple(p)] for p in np.eye(moments.ndim // 2, dtype=int))]


# _QUARTIC[p, m] is the share of cell m − 2 in the coefficient of sᵖ, for the quartic with five given averages.
_POWERS, _OFFSETS = np.arange(1, 6)[None, :], np.arange(-2, 3)[:, None]
_QUARTIC = np.linalg.inv(((_OFFSETS + 0.5) ** _POWERS - (_OFFSETS - 0.5) ** _POWERS) / _POWERS)


class Quartic(Constant):
    """Fifth order: the quartic with the averages of five cells. It folds into the kernel's weights."""

    degree, halo, spread, points = 4, 2, 2, 3

    def filters(self, moments: Float[Array, "*powers_and_taps"]) -> list[Float[Array, "*taps"]]:
        for axis in range(-(moments.ndim // 2), 0):
            shares = jnp.tensordot(jnp.asarray(_QUARTIC.T, moments.dtype), moments, 1, precision="highest")
            moments = reduce(jnp.add, (jnp.roll(shares[m], m - 2, axis) for m in range(5)))
        return [moments]

    def at_nodes(self, *u: Values) -> list[Values]:
        a, b, c, d, e = u
        rises = [
            sum(share * (v - c) for share, v in zip(row, u, strict=True))
            for row in (np.vander(gauss_rule(3)[0] - 0.5, 5, increasing=True) @ _QUARTIC).tolist()
        ]
        # A smooth quartic varies less in its cell than the data do on either side. Beside a jump it is flattened.
        tiny = float(jnp.finfo(c.dtype).tiny) ** 0.45
        room = jnp.minimum(jnp.abs(c - b) + jnp.abs(b - a), jnp.abs(d - c) + jnp.abs(e - d)) + tiny
        share = room / reduce(jnp.maximum, map(jnp.abs, rises), room)
        return [c + share * rise for rise in rises]

    def change(self, u: Sequence[Values]) -> Values:
        k = len(u) // 2
        return (245 * (u[k] - u[k - 1]) - 25 * (u[k + 1] - u[k - 2]) + 2 * (u[k + 2] - u[k - 3])) / 180
