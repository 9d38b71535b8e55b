"""Integrals of a kernel over the cells of its window, leftmost cell first.

They are taken for a point that lies `offset` cells past a face. Across each cell s runs from −1/2 to 1/2.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.decisions import decided
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import PlaneKernel, Radial
from nlcl_jax.model.quadrature import gauss_rule, mean_over
from nlcl_jax.numerics.mesh.grid import Window

Offset = float | Float[Array, ""]
_NODES = 5  # each way, on each smooth piece of a cell of the plane


def _edges(window: Window, offset: Offset) -> Float[Array, " edges"]:
    """The window's cell edges, counted in cells to the right of the point."""
    return jnp.arange(-window.left, window.right + 1, dtype=float) - offset


def cell_moments(
    kernel: Kernel, h: float, window: Window, degree: int, offset: Offset = 0.0
) -> list[Float[Array, " taps"]]:
    """∫ η(x − ξ) sᵖ dξ over each cell, for p = 0 to `degree`. The first is equation (2.7) of the paper.

    By parts they need only the kernel's antiderivative. That is integrated piece by piece between cell
    edges and the kernel's own knots, so a jump in η costs no accuracy.
    """
    edges = _edges(window, offset)
    weights = -jnp.diff(kernel.cdf(-h * edges))
    if degree == 0:
        return [weights]
    cuts = jnp.sort(jnp.concatenate([edges, jnp.clip(-kernel.knots() / h, edges[0], edges[-1])]))
    lo, hi = cuts[:-1], cuts[1:]
    cell = jnp.clip(jnp.floor((lo + hi) / 2 + offset).astype(int) + window.left, 0, window.taps - 1)
    left_edge = edges[cell][None]

    def integrands(y: Float[Array, "nodes pieces 1"]) -> Float[Array, "nodes pieces degree"]:
        mass_so_far, s = kernel.cdf(-h * left_edge) - kernel.cdf(-h * y[..., 0]), y[..., 0] - left_edge - 0.5
        return jnp.stack([p * s ** (p - 1) * mass_so_far for p in range(1, degree + 1)], axis=-1)

    pieces = mean_over(integrands, lo[:, None], hi[:, None]) * (hi - lo)[:, None]
    sums = jax.ops.segment_sum(pieces, cell, window.taps)
    return [weights, *(weights * 0.5**p - sums[:, p - 1] for p in range(1, degree + 1))]


def _line(
    kernel: Kernel, h: float, window: Window, degree: int, offset: Offset, slope: bool
) -> Float[Array, "p taps"]:
    """The moments, or with `slope` their derivatives in x, which follow from them by parts."""
    found = cell_moments(kernel, h, window, degree, offset)
    if slope:
        eta = decided(kernel.density(-h * _edges(window, offset)))  # it may jump on an edge
        found = [eta[:-1] * (-0.5) ** p - eta[1:] * 0.5**p + p * found[p - 1] / h for p in range(degree + 1)]
    return jnp.stack(found)


def _arcsin(z: Array) -> Array:
    """Constant beyond ±1, with a finite derivative there."""
    inside = jnp.abs(z) < 1
    return jnp.where(inside, jnp.arcsin(jnp.where(inside, z, 0.0)), jnp.sign(z) * math.pi / 2)


def _disc(
    kernel: Radial, h: tuple[float, ...], windows: tuple[Window, ...], degree: int, offset: Float[Array, "2"]
) -> Float[Array, "p q wx wy"]:
    """The moments of a radial kernel. The rim bounds each integral, so a jump there costs no accuracy."""
    x, y = ((h[k] * _edges(windows[k], offset[k]) + kernel.center[k]) / kernel.radius for k in range(2))
    x0, x1, y0, y1 = x[None, :-1, None], x[None, 1:, None], y[None, None, :-1], y[None, None, 1:]
    # With x = sin θ the rim is at y = ±cos θ. A cell is cut where the rim crosses its lower and its upper edge.
    crossings = [jax.lax.stop_gradient(math.pi / 2 - _arcsin(jnp.abs(edge))) for edge in (y0, y1)]
    inner, outer = jnp.minimum(*crossings), jnp.maximum(*crossings)
    cuts = jnp.concatenate([jnp.full_like(outer, -2), -outer, -inner, inner, outer, jnp.full_like(outer, 2)])
    cuts = jnp.clip(cuts, _arcsin(x0), _arcsin(x1))
    nodes, weights = (rule.tolist() for rule in gauss_rule(_NODES))
    powers = lambda s, terms: jnp.stack([terms * s**p for p in range(degree + 1)])

    def column(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
        theta = cuts[:-1] + rule[0] * jnp.diff(cuts, axis=0)
        at, rim = jnp.sin(theta), jnp.cos(theta)
        lo, hi = jnp.clip(y0, -rim, rim), jnp.clip(y1, -rim, rim)
        area = rule[1] * jnp.diff(cuts, axis=0) * rim * (hi - lo)
        along = [lo + node * (hi - lo) for node in nodes]
        in_y = sum(
            powers((v - y0) / (y1 - y0) - 0.5, weight * area * kernel.shape(at**2 + v**2))
            for v, weight in zip(along, weights, strict=True)
        )
        return total + powers(((at - x0) / (x1 - x0) - 0.5)[None], in_y).sum(axis=2), None

    blank = jnp.zeros((degree + 1, degree + 1, windows[0].taps, windows[1].taps))
    total = jax.lax.scan(jax.checkpoint(column), blank, (jnp.array(nodes), jnp.array(weights)))[0]
    return total / total[0, 0].sum()


def moments(
    kernel: Kernel | PlaneKernel,
    h: tuple[float, ...],
    windows: tuple[Window, ...],
    degree: int,
    offsets: Float[Array, "points axes"],
    along: int | None,
) -> Float[Array, "points ..."]:
    """The moments for each offset, indexed by the power on each axis and then by the cell on each axis.

    With `along`, they are those of the kernel's derivative along that axis.
    """
    if isinstance(kernel, Radial):
        disc = partial(_disc, kernel, h, windows, degree)
        slope = lambda offset: jax.jvp(disc, (offset,), (jnp.eye(2)[along] / h[along or 0],))[1]
        return jax.lax.map(disc if along is None else slope, offsets)

    def one(offset: Array) -> Array:
        factors: Any = getattr(kernel, "factors", (kernel,) * len(h))
        found = [_line(factors[k], h[k], windows[k], degree, offset[k], along == k) for k in range(len(h))]
        return found[0] if len(h) == 1 else found[0][:, None, :, None] * found[1][None, :, None, :]

    return jax.vmap(one)(offsets)
