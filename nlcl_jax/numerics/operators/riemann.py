"""The Godunov flux of any function g of ρ: its minimum between the two states if they rise, else its maximum."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import keep, larger, smaller
from nlcl_jax.model.functions import with_slope
from nlcl_jax.numerics.mesh.reconstruction import Values

Elementwise = Callable[[Values], Values]

_PARTS = 8  # the search looks for an extremum in this many equal parts of each jump
_HALVINGS = 12
_INSIDE = 512  # samples of a law across the data, when its turns are found once for all
_OUTSIDE = np.geomspace(1e-6, 1e6, 512)  # and beyond them, in units of their size


def affine_flux(g: Elementwise, left: Values, right: Values) -> tuple[Values, Values]:
    """The flux and the wave speed, for a g that is affine in ρ."""
    offset, slope = with_slope(g, jnp.zeros_like(left))
    half = jnp.where(slope > 0, left, jnp.where(slope < 0, right, (left + right) * 0.5))
    return offset + slope * half, jnp.abs(slope)


@jax.custom_jvp
def _lower_end(left: Values, right: Values, wind: Values, lo: Values, hi: Values) -> Values:
    """The lesser of the costs of two states. `wind` is positive if waves go to the right."""
    return jnp.where(left <= right, left, right)


@_lower_end.defjvp
def _lower_end_jvp(primals: tuple[Values, ...], tangents: tuple[Values, ...]) -> tuple[Values, Values]:
    # Between states equal to rounding, the costs cannot say which side is upwind, but derivatives need it.
    left, right, wind, lo, hi = primals
    from_left = jnp.where(_close(lo, hi), wind >= 0, left <= right)
    return _lower_end(*primals), jnp.where(from_left, tangents[0], tangents[1])


def _close(lo: Values, hi: Values) -> Bool[Array, "..."]:
    return hi - lo <= float(jnp.finfo(lo.dtype).eps) ** 0.5 * (jnp.abs(lo) + jnp.abs(hi))


class CriticalPoints(Tree):
    """The maxima and minima of a function φ of ρ alone, found once. They serve every multiple of it."""

    at: Float[Array, "turns ..."]  # infinite where there are fewer than `most`
    values: Float[Array, "turns ..."]
    steepest: Float[Array, "*faces"]  # the slope inside the data, if that is steeper than at either end
    too_many: Bool[Array, "*faces"]

    def __init__(self, phi: Elementwise, data: Float[Array, "2"], most: int) -> None:
        lo, hi = stop_gradient(data)
        size = jnp.maximum(hi, -lo)
        beyond = jnp.where(size > 0, size, 1.0) * jnp.asarray(_OUTSIDE, lo.dtype)
        share = np.linspace(0, 1, _INSIDE, dtype=lo.dtype)
        u = jnp.concatenate([lo - beyond[::-1], lo + (hi - lo) * share, hi + beyond])
        value, slope = stop_gradient(with_slope(phi, u))
        inside = jnp.nan_to_num(jnp.abs(slope[beyond.size : -beyond.size]), posinf=0)
        self.steepest = jnp.where(
            inside.max() > (1 + 1e-3) * jnp.maximum(inside[0], inside[-1]), inside.max(), 0
        )
        # Along a plateau the slope is rounding, and its sign means nothing.
        clear = jnp.abs(slope) * (jnp.abs(u) + beyond[0]) > 64 * float(jnp.finfo(u.dtype).eps) * jnp.abs(
            value
        )
        clear &= jnp.isfinite(slope)
        previous = jax.lax.cummax(jnp.where(clear, jnp.arange(u.size), -1))[:-1]
        turn = clear[1:] & (previous >= 0) & ((slope[1:] > 0) != (slope[previous] > 0))
        count = jnp.cumsum(turn)
        index = jnp.argmax(count[None, :] > jnp.arange(most)[:, None], axis=1)
        found, self.too_many = jnp.arange(most) < count[-1], count[-1] > most

        # Places that hold no turn take the top of the data, where the law and its derivatives are numbers.
        a, b = jnp.where(found, u[previous[index]], hi), jnp.where(found, u[index + 1], hi)
        sign = jnp.where(slope[index + 1] > 0, 1.0, -1.0).astype(u.dtype)
        cost = lambda u: sign * phi(u)
        a = _bisect(cost, a, width := b - a)
        value, where = _minimum(cost, a, a + width / 2**_HALVINGS)
        self.at, self.values = jnp.where(found, stop_gradient(where), jnp.inf), sign * value

    def flux(
        self, factor: Values, left: Values, right: Values, phi: Iterable[Iterable[Values]]
    ) -> tuple[Values, Values]:
        """The flux of `factor`·φ, and the wave speed. `phi` has the value and the slope of φ at each state."""
        (phi_left, slope_left), (phi_right, slope_right) = phi
        sign = jnp.where((left <= right) == (factor >= 0), 1.0, -1.0).astype(left.dtype)
        lo, hi = stop_gradient((smaller(left, right), larger(left, right)))
        best = _lower_end(sign * phi_left, sign * phi_right, factor * (slope_left + slope_right), lo, hi)
        for at, value in zip(self.at, self.values, strict=True):
            best = smaller(best, jnp.where(lo < at, jnp.where(at < hi, sign * value, jnp.inf), jnp.inf))
        wave = larger(larger(jnp.abs(slope_left), jnp.abs(slope_right)), self.steepest)
        return factor * sign * best, jnp.abs(factor) * wave


def general_flux(g: Elementwise, left: Values, right: Values) -> tuple[Values, Values]:
    """The flux and the largest wave speed between the states, by a search on each face. It serves any g."""
    sign = jnp.where(left <= right, 1.0, -1.0).astype(left.dtype)
    cost = lambda u: sign * g(u)  # the flux is sign · min(cost)
    (g_left, slope_left), (g_right, slope_right) = with_slope(g, left), with_slope(g, right)
    between = stop_gradient((jnp.minimum(left, right), jnp.maximum(left, right)))
    ends = _lower_end(sign * g_left, sign * g_right, slope_left + slope_right, *between)
    *bracket, steepest = _bracket(cost, *between)
    lo, hi, found = keep(bracket)
    inner = _minimum(cost, lo, hi)[0]
    return sign * jnp.where(found & ~_close(*between) & (inner < ends), inner, ends), steepest


def _bracket(cost: Elementwise, lo: Values, hi: Values) -> tuple[Array, ...]:
    """A tiny interval around the lowest interior minimum, whether there is one, and the steepest slope seen."""
    part = (hi - lo) / _PARTS
    sample = lambda u: stop_gradient(with_slope(cost, u))

    def visit(k: int, carry: tuple[Values, ...]) -> tuple[Values, ...]:
        last_value, last_slope, lowest, where, steepest = carry
        u = jnp.minimum(lo + jnp.asarray(k, lo.dtype) * part, hi)
        value, slope = sample(u)
        depth = jnp.minimum(value, last_value)
        better = (last_slope < 0) & (slope >= 0) & (depth < lowest)
        lowest, where = jnp.where(better, depth, lowest), jnp.where(better, jnp.maximum(u - part, lo), where)
        return value, slope, lowest, where, jnp.fmax(steepest, jnp.abs(slope))

    value, slope = sample(lo)
    start = value, slope, jnp.full_like(lo, jnp.inf), lo, jnp.abs(slope)
    _, _, lowest, where, steepest = jax.lax.fori_loop(1, _PARTS + 1, visit, start, unroll=True)
    a = _bisect(cost, where, part)
    return a, jnp.minimum(a + part / 2**_HALVINGS, hi), jnp.isfinite(lowest), steepest


def _bisect(cost: Elementwise, lo: Values, width: Values) -> Values:
    """The left end of a much narrower interval in which the cost stops falling."""

    def halve(k: int, a: Values) -> Values:
        middle = a + width * jnp.exp2(-jnp.asarray(k, a.dtype))
        return jnp.where(stop_gradient(with_slope(cost, middle)[1]) < 0, middle, a)

    return jax.lax.fori_loop(1, _HALVINGS + 1, halve, lo)


def _minimum(cost: Elementwise, lo: Values, hi: Values) -> tuple[Values, Values]:
    """The minimum in a tiny bracket, with right first and second derivatives in what `cost` holds, and its place."""
    jet = lambda u: with_slope(partial(with_slope, cost), u)
    ((value_lo, slope_lo), (_, bend_lo)), ((value_hi, slope_hi), (_, bend_hi)) = jet(lo), jet(hi)
    down, up, bend_lo, bend_hi = stop_gradient((slope_lo, slope_hi, bend_lo, bend_hi))
    turn, width = jnp.where(up > down, up - down, 1.0), hi - lo
    share = jnp.clip(up / turn, 0.0, 1.0)

    # A kink is where the two branches meet. This blend of them is level there, so it has their second derivative.
    meeting = (value_lo - value_hi + slope_hi * width) / jnp.where(up > down, slope_hi - slope_lo, 1.0)
    offset = meeting + stop_gradient(jnp.clip(meeting, 0.0, width) - meeting)
    branch = lambda value, slope, bend, z: value + z * (slope + z * bend / 2)
    kink = share * branch(value_lo, slope_lo, bend_lo, offset)
    kink += (1 - share) * branch(value_hi, slope_hi, bend_hi, offset - width)

    # A smooth minimum is where the slope vanishes. The drift term is zero, and flat, but it carries the
    # second derivative that comes from the minimum moving.
    value, slope = with_slope(cost, level := share * lo + (1 - share) * hi)
    bend, drift = share * bend_lo + (1 - share) * bend_hi, slope - stop_gradient(slope)
    smooth = (bend > 0) & (up - down <= 2 * bend * width)
    value -= drift**2 / (2 * jnp.where(smooth, bend, 1.0))
    return jnp.where(smooth, value, kink), jnp.where(smooth, level, lo + offset)
