"""Where particles start, and the convolution of the step function between them."""

import math

import jax
import jax.numpy as jnp

from nlcl_jax.backend.tracing import batch_max
from nlcl_jax.model.initial import Datum
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.numerics.mesh.grid import Grid

_TILE = 16  # neighbouring points share one stretch of jumps
_CHUNK = 32  # jumps taken at a time


def place(datum: Datum, periodic: bool, grid: Grid, intervals: int) -> tuple[jax.Array, jax.Array]:
    """The positions of `intervals + 1` particles, and the density between them.

    A particle sits on each known jump of the datum, and the rest are spread evenly over the pieces between
    jumps; an empty piece gets a single interval. Past an open end, the density at that end continues for one
    domain length, to feed any inflow.
    """
    length = grid.hi - grid.lo
    jumps = datum.jumps()
    # Too many jumps would leave no particles for the stretches between them.
    known = (jumps.size > 0) & (jnp.sum((grid.lo < jumps) & (jumps < grid.hi)) + 3 <= intervals // 2)
    jumps = jnp.where(known, jumps, grid.lo)
    margin = 0.0 if periodic else length
    ends = jnp.array([grid.lo - margin, grid.lo, grid.hi, grid.hi + margin])
    knots = jnp.sort(jnp.concatenate([ends, jnp.clip(jumps, grid.lo, grid.hi)]))
    widths = jnp.diff(knots)
    tiny = max(1e-9, 256 * float(jnp.finfo(knots.dtype).eps)) * length
    real = widths > tiny

    def mean(lo: jax.Array, hi: jax.Array) -> jax.Array:
        """The datum's mean on each [lo, hi]; outside the domain, its value at the nearer end."""
        lo = jnp.clip(lo, grid.lo, None)
        hi = jnp.clip(hi, None, grid.hi)
        lo, hi = (
            jnp.where(lo > grid.hi - tiny, grid.hi - tiny, lo),
            jnp.where(hi < grid.lo + tiny, grid.lo + tiny, hi),
        )
        hi = jnp.where(hi > lo, hi, lo + tiny)
        return datum.averages(lo, hi)

    # Without known jumps, a zero mean does not show that the domain is empty.
    occupied = (mean(knots[:-1], knots[1:]) != 0) | (
        ~known & (knots[:-1] >= grid.lo) & (knots[1:] <= grid.hi)
    )
    weight = jax.lax.stop_gradient(jnp.where(real, widths * jnp.where(occupied, 1.0, 1e-9), 0.0))
    spare = jnp.round((intervals - real.sum()).astype(float) * jnp.cumsum(weight) / weight.sum()).astype(int)
    until = jnp.cumsum(real) + spare
    counts = jnp.diff(until, prepend=0)
    index = jnp.arange(intervals)
    piece = jnp.searchsorted(until, index, side="right")
    x = knots[piece] + widths[piece] * (index - (until - counts)[piece]).astype(float) / counts[piece].astype(
        float
    )
    x = jnp.append(x, knots[-1])
    return x, mean(x[:-1], x[1:])


def staircase_convolution(kernel: Kernel, edges: jax.Array, levels: jax.Array, at: jax.Array) -> jax.Array:
    """η ∗ u at the increasing points `at`, for u = levels[i] between edges[i − 1] and edges[i].

    It is a sum of jumps times the kernel's antiderivative. Only jumps within the kernel's support are visited.
    """
    dtype = at.dtype
    cdf = lambda x: kernel.cdf(x.astype(float)).astype(dtype)
    a, b = jax.lax.stop_gradient(kernel.support())
    tiles = jnp.pad(at, (0, -at.size % _TILE), mode="edge").reshape(-1, _TILE)
    sources, targets = jax.lax.stop_gradient((edges.astype(float), tiles.astype(float)))
    # One more jump on each side, so that a jump on the very end of the support has its derivative.
    first = jnp.maximum(jnp.searchsorted(sources, targets[:, 0] - b) - 1, 0)
    needed = batch_max(jnp.max(jnp.searchsorted(sources, targets[:, -1] - a) + 1 - first))
    jumps = jnp.append(jnp.diff(levels), jnp.zeros(1, dtype))

    @jax.checkpoint
    def chunk(offset: jax.Array) -> jax.Array:
        def terms() -> jax.Array:
            index = first[None, :].astype(int) + offset + jnp.arange(_CHUNK)[:, None]
            edge, jump = edges.at[index].get(mode="clip"), jumps.at[index].get(mode="clip")
            return jnp.sum(jump[:, :, None] * cdf(tiles[None] - edge[:, :, None]), axis=0)

        return jax.lax.cond(offset < needed.astype(int), terms, lambda: jnp.zeros_like(tiles))

    behind = jnp.broadcast_to(levels[first][:, None] * cdf(jnp.asarray(b + (b - a))), tiles.shape)
    offsets = _CHUNK * jnp.arange(math.ceil(edges.size / _CHUNK))
    total, _ = jax.lax.scan(lambda total, offset: (total + chunk(offset), None), behind, offsets)
    return total.ravel()[: at.size]
