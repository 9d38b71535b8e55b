"""Integrals of the kernel over the cells of its window, leftmost cell first."""

import jax
import jax.numpy as jnp

from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.quadrature import mean_over
from nlcl_jax.numerics.grid import Window


def _edges(window: Window) -> jax.Array:
    """The window's cell edges, counted in cells to the right of its face."""
    return jnp.arange(-window.left, window.right + 1, dtype=float)


def cell_weights(kernel: Kernel, h: float, window: Window) -> jax.Array:
    """∫ η(x − ξ) dξ over each cell, for a face x: equation (2.7) of the paper, exact for cell averages."""
    return -jnp.diff(kernel.cdf(-h * _edges(window)))


def cell_moments(kernel: Kernel, h: float, window: Window, degree: int) -> list[jax.Array]:
    """∫ η(x − ξ) sᵖ dξ over each cell for p = 0 to `degree`, where s runs from −1/2 to 1/2 across the cell.

    By parts they need only the kernel's antiderivative. That is integrated piece by piece between cell
    edges and the kernel's own knots, so a jump in η costs no accuracy.
    """
    edges = _edges(window)
    cuts = jnp.sort(jnp.concatenate([edges, jnp.clip(-kernel.knots() / h, edges[0], edges[-1])]))
    lo, hi = cuts[:-1], cuts[1:]
    cell = jnp.clip(jnp.floor((lo + hi) / 2).astype(int) + window.left, 0, window.taps - 1)
    left_edge = edges[cell][None]
    weights = cell_weights(kernel, h, window)

    def moment(p: int) -> jax.Array:
        def integrand(y: jax.Array) -> jax.Array:
            mass_so_far = kernel.cdf(-h * left_edge) - kernel.cdf(-h * y)
            return p * (y - left_edge - 0.5) ** (p - 1) * mass_so_far

        pieces = mean_over(integrand, lo, hi) * (hi - lo)
        return weights * 0.5**p - jax.ops.segment_sum(pieces, cell, window.taps)

    return [weights, *map(moment, range(1, degree + 1))]
