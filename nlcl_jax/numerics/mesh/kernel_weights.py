"""Integrals of a kernel over the cells of its window, leftmost cell first.

They are taken for a point that lies `offset` cells past a face. Across each cell s runs from −1/2 to 1/2, and the
*moments* of a cell are ∫ η(x − ξ) sᵖ dξ over it. The first is the cell's weight, equation (2.7) of the paper.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import PlaneKernel, Product
from nlcl_jax.model.quadrature import gauss_rule, mean_over
from nlcl_jax.numerics.mesh.grid import Offset, Window
from nlcl_jax.numerics.mesh.plane_weights import PlaneMoments

_SAMPLED = (
    2.5,
    4.0,
)  # cells under a smooth kernel's hump: below the first it is never sampled, past the second always


def cell_moments(
    kernel: Kernel, h: float, window: Window, degree: int, offset: Offset = 0.0, points: int | None = None
) -> list[Float[Array, " taps"]]:
    """The moments for p = 0 to `degree`, on the line.

    By parts they need only the kernel's antiderivative. That is integrated piece by piece between cell edges and the
    kernel's own knots, so a jump in η costs no accuracy. With `points`, one Gauss rule of so many serves for each
    cell's part of the support, which is cheaper.
    """
    edges = window.edges(offset)
    below = kernel.cdf(-h * edges)
    weights = -jnp.diff(below)
    if degree == 0:
        return [weights]

    def integrands(y: Array, edge: Array, start: Array) -> list[Array]:
        """p·sᵖ⁻¹ times the mass so far, at y in a cell that begins at `edge`, where the cdf is `start`."""
        mass_so_far, s = start - kernel.cdf(-h * y), y - edge - 0.5
        return [p * s ** (p - 1) * mass_so_far for p in range(1, degree + 1)]

    if (own := kernel.polynomial_degree()) is not None:
        points = (own + degree) // 2 + 1  # exact
    if points is not None:
        a, b = kernel.support()
        lo, hi = (jnp.clip(-end / h, edges[:-1], edges[1:]) for end in (b, a))
        found = [weights * (hi - edges[:-1] - 0.5) ** p for p in range(1, degree + 1)]
        for node, weight in np.transpose(
            gauss_rule(points)
        ).tolist():  # written out, XLA makes one loop of them
            terms = integrands(lo + node * (hi - lo), edges[:-1], below[:-1])
            found = [moment - weight * (hi - lo) * term for moment, term in zip(found, terms, strict=True)]
        return [weights, *found]
    cuts = jnp.sort(jnp.concatenate([edges, jnp.clip(-kernel.knots() / h, edges[0], edges[-1])]))
    lo, hi = cuts[:-1], cuts[1:]
    cell = jnp.clip(jnp.floor((lo + hi) / 2 + offset).astype(int) + window.left, 0, window.taps - 1)
    stacked = lambda y: jnp.stack(integrands(y[..., 0], edges[cell][None], below[cell][None]), axis=-1)
    sums = jax.ops.segment_sum(
        mean_over(stacked, lo[:, None], hi[:, None]) * (hi - lo)[:, None], cell, window.taps
    )
    return [weights, *(weights * 0.5**p - sums[:, p - 1] for p in range(1, degree + 1))]


def _on_edges(means: Array, samples: Callable[[], Array], smooth_cells: Scalar | None) -> Array:
    """The values of η that meet the jumps of a profile at the cell edges, in the gradient of an average.

    Samples of η are exact for the profile. But they miss a kernel that lies between two edges, are infinite at a
    singularity, and do not move with a jump of η. So each jump of the profile is spread over one cell, and meets the
    mean of η there, which is consistent for every kernel: a narrow one gives a difference quotient. Only a smooth
    kernel that is several cells wide is sampled, which is a little more accurate.
    """
    if smooth_cells is None:
        return means
    share = jnp.clip((smooth_cells - _SAMPLED[0]) / (_SAMPLED[1] - _SAMPLED[0]), 0.0, 1.0)
    return means + share**2 * (3 - 2 * share) * (samples() - means)


def _by_parts(found: Float[Array, "p taps ..."], eta: Float[Array, "edges ..."], h: float) -> Array:
    """The derivatives in x of moments, from the moments and from η on the edges."""
    sides = [eta[:-1] * (-0.5) ** p - eta[1:] * 0.5**p for p in range(len(found))]
    return jnp.stack([side + p * found[p - 1] / h if p else side for p, side in enumerate(sides)])


def line_moments(
    kernel: Kernel,
    h: float,
    window: Window,
    degree: int,
    offset: Offset,
    slope: bool,
    points: int | None = None,
) -> Float[Array, "p taps"]:
    """The moments on the line, or with `slope` their derivatives in x."""
    found = jnp.stack(cell_moments(kernel, h, window, degree, offset, points))
    if not slope:
        return found
    means = -jnp.diff(kernel.cdf(-h * Window(window.left, window.right + 1).edges(offset + 0.5))) / h
    width = kernel.smooth_width()
    samples = lambda: kernel.density(-h * window.edges(offset))
    return _by_parts(found, _on_edges(means, samples, None if width is None else width / h), h)


def _plane_slopes(
    plane: PlaneMoments, offsets: np.ndarray, along: Sequence[int]
) -> Float[Array, "points ..."]:
    """For each offset, the derivatives of the moments along its axis. One cubature serves them all."""
    shifted = offsets + np.eye(2)[list(along)] / 2  # the cells of these are centred on the edges of those
    needed = np.concatenate([shifted, offsets]) if plane.degree else shifted
    distinct, index = np.unique(needed, axis=0, return_inverse=True)
    found, scales = (each[index.ravel()] for each in plane(distinct))
    width = plane.kernel.smooth_width()

    def slopes(axis: int, offset: Array, around: Array, own: Array, scale: Array) -> Array:
        order = (
            (0, 2, 1, 3) if axis == 0 else (1, 3, 0, 2)
        )  # the power and the cell along the axis come first
        h, means = plane.h[axis], jnp.pad(around.transpose(order)[0], ((0, 1), (0, 0), (0, 0)))
        samples = lambda: scale * plane.on_edges(offset, axis)
        eta = _on_edges(means / h, samples, None if width is None else width / h)
        return _by_parts(own.transpose(order), eta, h).transpose(np.argsort(order))

    groups = {axis: np.flatnonzero(np.equal(along, axis)) for axis in dict.fromkeys(along)}
    around, own = found[: len(offsets)], found[-len(offsets) :]
    parts = [
        jax.vmap(partial(slopes, axis))(
            jnp.asarray(offsets[rows], float), around[rows], own[rows], scales[rows]
        )
        for axis, rows in groups.items()
    ]
    return jnp.concatenate(parts)[np.argsort(np.concatenate(list(groups.values())))]


def moments(
    kernel: Kernel | PlaneKernel,
    h: tuple[float, ...],
    windows: tuple[Window, ...],
    degree: int,
    offsets: Float[np.ndarray, "points axes"],
    along: Sequence[int] | None,
) -> Float[Array, "points ..."]:
    """The moments for each offset, indexed by the power on each axis and then by the cell on each axis.

    With `along`, an axis for each offset, they are those of the kernel's derivative along that axis. The window must
    then end a cell past the support.
    """
    if kernel.planar and not isinstance(kernel, Product):
        plane = PlaneMoments(kernel, h, windows, degree)
        return plane(offsets)[0] if along is None else _plane_slopes(plane, offsets, along)
    factors: Any = getattr(kernel, "factors", (kernel,) * len(h))

    def factor(k: int) -> Float[Array, "points p taps"]:
        sloped = np.equal(along or [-1] * len(offsets), k)
        one = lambda slope: jax.vmap(lambda at: line_moments(factors[k], h[k], windows[k], degree, at, slope))
        found = {slope: one(slope)(jnp.asarray(offsets[:, k], float)) for slope in set(sloped.tolist())}
        return (
            jnp.where(sloped[:, None, None], found[True], found[False])
            if len(found) > 1
            else found[sloped[0]]
        )

    return factor(0) if len(h) == 1 else factor(0)[:, :, None, :, None] * factor(1)[:, None, :, None, :]
