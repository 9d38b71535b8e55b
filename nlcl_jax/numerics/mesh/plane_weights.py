"""The moments of a kernel of the plane that is no product: one on a disc, or one on a box."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nlcl_jax.model.plane_kernels import Radial
from nlcl_jax.model.quadrature import gauss_rule
from nlcl_jax.numerics.mesh.grid import Window

_NODES = 5  # each way, on each smooth piece of a cell


class _Pieces(NamedTuple):
    """The cells of one axis, cut at the kernel's knots."""

    lo: Float[Array, " pieces"]
    hi: Float[Array, " pieces"]
    centre: Float[Array, " pieces"]  # of the cell that holds each
    cell: Int[Array, " pieces"] | None  # out of range beyond the window; None if no cell is cut


def _cut(edges: Array, knots: Array | None) -> _Pieces:
    centres = (edges[:-1] + edges[1:]) / 2
    if knots is None:
        return _Pieces(edges[:-1], edges[1:], centres, None)
    cuts = jnp.concatenate([edges, knots])
    order = jnp.argsort(jax.lax.stop_gradient(cuts))  # counting edges in it settles a tie with a knot
    cell = jnp.cumsum(order[:-1] < edges.size) - 1
    return _Pieces(cuts[order[:-1]], cuts[order[1:]], centres[cell.clip(0, centres.size - 1)], cell)


def _arcsin(z: Array) -> Array:
    """Constant beyond ±1, with a finite derivative there."""
    inside = jnp.abs(z) < 1
    return jnp.where(inside, jnp.arcsin(jnp.where(inside, z, 0.0)), jnp.sign(z) * math.pi / 2)


class PlaneMoments:
    """Gauss rules on each cell's part of the support. Its rim bounds each integral, so a jump there costs no accuracy.

    Positions are those of the cells as the observer sees them: minus the kernel's argument, and for a disc measured
    from its centre in radii.
    """

    def __init__(self, kernel: Any, h: tuple[float, ...], windows: tuple[Window, ...], degree: int) -> None:
        self.kernel, self.h, self.windows, self.degree = kernel, h, windows, degree
        self.disc, self.patch = isinstance(kernel, Radial), kernel.patch()
        self.center: Any = kernel.center if self.disc else (0.0, 0.0)
        self.unit: Any = kernel.radius if self.disc else 1.0

    def _edges(self, offset: Float[Array, "2"], axis: int) -> Float[Array, " edges"]:
        return (self.h[axis] * self.windows[axis].edges(offset[axis]) + self.center[axis]) / self.unit

    def _powers(self, u: Array, centre: Array, axis: int) -> Array:
        """sᵖ, with p along a new first axis."""
        s = (u - centre) * (self.unit / self.h[axis])
        return jnp.stack([s**p for p in range(self.degree + 1)])

    def _columns(self, x: Array, lo: Array, hi: Array, centre: Array, axis: int) -> Float[Array, "q ..."]:
        """∫ η sᵠ along an axis, from `lo` to `hi`, at the place `x` on the other one."""
        shape = (_NODES,) + (1,) * lo.ndim
        nodes, weights = (jnp.asarray(rule, lo.dtype).reshape(shape) for rule in gauss_rule(_NODES))
        x, y = x[None], lo[None] + nodes * (hi - lo)[None]
        values = self.kernel.shape(x**2 + y**2) if self.patch is None else self.patch.integrand(-x, -y)
        terms = (weights * (hi - lo)[None] * values)[None] * self._powers(y, centre[None], axis)
        return terms.sum(axis=1)

    def _integrals(self, offset: Float[Array, "2"]) -> Float[Array, "p q wx wy"]:
        x, y = (_cut(self._edges(offset, k), self.patch and -self.patch.knots(k)) for k in range(2))
        x0, x1, y0, y1 = x.lo[None, :, None], x.hi[None, :, None], y.lo[None, None], y.hi[None, None]
        if self.disc:
            # With x = sin θ the rim is at y = ±cos θ. A piece is cut where the rim crosses its lower and upper edge.
            crossings = [jax.lax.stop_gradient(math.pi / 2 - _arcsin(jnp.abs(edge))) for edge in (y0, y1)]
            inner, outer = jnp.minimum(*crossings), jnp.maximum(*crossings)
            cuts = jnp.concatenate(
                [jnp.full_like(outer, -2), -outer, -inner, inner, outer, jnp.full_like(outer, 2)]
            )
            cuts = jnp.clip(cuts, _arcsin(x0), _arcsin(x1))
        else:
            cuts = jnp.clip(jnp.concatenate([x0, x1]), -self.patch.hi[0], -self.patch.lo[0])

        def add_node(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
            at, width = cuts[:-1] + rule[0] * jnp.diff(cuts, axis=0), rule[1] * jnp.diff(cuts, axis=0)
            if self.disc:
                at, top = jnp.sin(at), jnp.cos(at)
                width, bottom = width * top, -top
            else:
                bottom, top = -self.patch.hi[1], -self.patch.lo[1]
            columns = self._columns(
                at, jnp.clip(y0, bottom, top), jnp.clip(y1, bottom, top), y.centre[None, None], 1
            )
            across = width[None] * self._powers(at, x.centre[None, :, None], 0)
            return total + (across[:, None] * columns[None]).sum(axis=2), None

        blank = jnp.zeros((self.degree + 1, self.degree + 1, x.lo.size, y.lo.size))
        total = jax.lax.scan(jax.checkpoint(add_node), blank, tuple(map(jnp.asarray, gauss_rule(_NODES))))[0]
        for pieces, window in zip((y, x), self.windows[::-1], strict=True):
            total = jnp.moveaxis(total, -1, 0)
            total = total if pieces.cell is None else jax.ops.segment_sum(total, pieces.cell, window.taps)
        return total.transpose(2, 3, 0, 1)

    def __call__(
        self, offsets: np.ndarray
    ) -> tuple[Float[Array, "points p q wx wy"], Float[Array, " points"]]:
        """The moments for each offset, and the factor that gave them the kernel's mass."""
        found = jax.lax.map(self._integrals, jnp.asarray(offsets, float))
        totals = found[:, 0, 0].sum(axis=(1, 2))
        if self.kernel.normalize:
            scales = 1 / jnp.where(totals > 0, totals, 1.0)
        elif self.disc:  # the mass of a profile of one sign is known to rounding, from its own quadrature
            rings = self.kernel.rings().masses
            known = ((rings.min() >= 0) | (rings.max() <= 0)) & (totals != 0)
            scales = self.unit**2 * jnp.where(known, rings.sum() / jnp.where(known, totals, 1.0), 1.0)
        else:
            scales = jnp.ones_like(totals)
        return found * scales.reshape(-1, 1, 1, 1, 1), scales

    def on_edges(self, offset: Float[Array, "2"], axis: int) -> Float[Array, "edges q cells"]:
        """For a smooth disc, ∫ η sᵠ along each cell's edges across an axis, to be scaled as the moments are."""
        x, y = self._edges(offset, axis)[:, None], self._edges(offset, 1 - axis)[None]
        inside = jnp.abs(x) < 1
        rim = jnp.where(inside, jnp.sqrt(jnp.where(inside, 1 - x**2, 1.0)), 0.0)
        lo, hi = jnp.clip(y[:, :-1], -rim, rim), jnp.clip(y[:, 1:], -rim, rim)
        return self._columns(x, lo, hi, (y[:, :-1] + y[:, 1:]) / 2, 1 - axis).swapaxes(0, 1) / self.unit
