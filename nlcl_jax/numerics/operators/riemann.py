"""The Godunov flux of any function g of ρ: its minimum between the two states if they rise, else its maximum."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.bisection import bisect
from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import keep, larger, smaller
from nlcl_jax.model.functions import with_slope
from nlcl_jax.numerics.mesh.reconstruction import Values

Elementwise = Callable[[Values], Values]

_PARTS = 8  # the search looks for an extremum in this many equal parts of each jump
_HALVINGS = 12
ABOVE = 640  # trial densities above the data


class RiemannSolution(NamedTuple):
    flux: Values
    wave: Values  # the speed of its fastest wave


def affine_flux(g: Elementwise, left: Values, right: Values) -> RiemannSolution:
    """The solution for a g that is affine in ρ."""
    offset, slope = with_slope(g, jnp.zeros_like(left))
    half = jnp.where(slope > 0, left, jnp.where(slope < 0, right, (left + right) * 0.5))
    return RiemannSolution(offset + slope * half, jnp.abs(slope))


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


def trial_densities(data: Float[Array, "2"]) -> Float[Array, " samples"]:
    """Increasing densities at which to try a law: close together among the data, and on to any size beyond them.

    A run may start from rest, or from data that are tiny beside those that arrive later. So the samples reach 10¹⁵
    whatever the data are, and begin no later than a millionth of the data's size from them.
    """
    lo, hi = stop_gradient(data)
    bottom, top = jnp.minimum(lo, 0), jnp.maximum(hi, 0)
    even = lambda a, b, count: a + (b - a) * np.linspace(0, 1, count, dtype=lo.dtype)
    size = jnp.log(jnp.maximum(jnp.maximum(top, -bottom), 1e-9))
    away = lambda count: jnp.exp(
        even(size - math.log(1e6), jnp.maximum(size, math.log(1e9)) + math.log(1e6), count)
    )
    inside = even(bottom, lo, 128), even(lo, hi, 384), even(hi, top, 128)
    return jnp.concatenate([bottom - away(256)[::-1], *inside, top + away(ABOVE)])


def _sign_changes(values: Values, clear: Bool[Array, " samples"]) -> tuple[Bool[Array, " samples"], Array]:
    """Which samples have another sign than the last `clear` one before them, and for each sample that one's index."""
    last = jax.lax.cummax(jnp.where(clear, jnp.arange(values.size, dtype=jnp.int32), -1))
    previous = jnp.concatenate([last[:1] * 0 - 1, last[:-1]])
    return clear & (previous >= 0) & ((values > 0) != (values[previous] > 0)), previous


def _first(
    marked: Bool[Array, " samples"], upward: Bool[Array, " samples"], most: int
) -> tuple[Array, Array]:
    """The indices of `most` marked samples, or −1; and which are left over. Those `upward` come first, from below."""
    index = jnp.arange(marked.size, dtype=jnp.int32)
    none = 3 * marked.size
    rank = jnp.where(marked, jnp.where(upward, index, 2 * marked.size - index), none)
    following = lambda last, _: (jnp.where(rank > last, rank, none).min(),) * 2
    last, ranks = jax.lax.scan(following, jnp.int32(-1), length=most)
    return jnp.where(ranks < marked.size, ranks, 2 * marked.size - ranks).clip(-1), marked & (rank > last)


class CriticalPoints(Tree):
    """The extrema of a function φ of ρ alone, and those of its slope, found once. They serve every multiple of it."""

    at: Float[Array, "most ..."]  # infinite where there are fewer than `most`
    values: Float[Array, "most ..."]
    steep_at: Float[Array, "peaks ..."]  # where |φ′| has its maxima, likewise
    steep: Float[Array, "peaks ..."]
    complete: Float[Array, "2 ..."]  # between these densities no extremum has been left out

    def __init__(self, phi: Elementwise, data: Float[Array, "2"], most: int, peaks: int) -> None:
        u, eps = trial_densities(data), float(jnp.finfo(data.dtype).eps)
        value, slope = stop_gradient(with_slope(phi, u))
        top, upward = stop_gradient(data[1]), u >= jnp.minimum(stop_gradient(data[0]), 0)

        # Along a plateau the slope is rounding, and its sign means nothing.
        clear = jnp.isfinite(slope) & (jnp.abs(slope * u) >= 64 * eps * jnp.abs(value)) & (slope != 0)
        turn, previous = _sign_changes(slope, clear)
        index, left_out = _first(turn, upward, most)
        self.complete = jnp.stack(
            [
                jnp.where(left_out & ~upward, u[previous], -jnp.inf).max(),
                jnp.where(left_out & upward, u, jnp.inf).min(),
            ]
        )
        # Entries that hold no extremum take the top of the data, where the law and its derivatives are numbers.
        a, b = (jnp.where(index >= 0, u[k], top) for k in (previous[index], index))
        sign = jnp.where(slope[index] > 0, 1.0, -1.0).astype(u.dtype)
        cost = lambda u: sign * phi(u)
        a = _falling_until(cost, a, width := b - a)
        value, where = _minimum(cost, a, a + width / 2**_HALVINGS)
        self.at, self.values = jnp.where(index >= 0, stop_gradient(where), jnp.inf), sign * value

        self.steep_at = self.steep = u[:0]
        if peaks:
            speed = jnp.abs(slope)
            rise = jnp.diff(speed, prepend=speed[:1])
            turn, previous = _sign_changes(rise, jnp.isfinite(rise) & (jnp.abs(rise) > 64 * eps * speed))
            index = _first(turn & (rise < 0), upward, peaks)[0]
            # A peak may be narrower than the gaps between the samples, so it is looked at again between them.
            a, b = (u[(previous[index] + side).clip(0, u.size - 1)] for side in (-1, 1))
            near = a[None] + (b - a)[None] * np.linspace(0, 1, 65, dtype=u.dtype)[:, None]
            speed = jnp.abs(stop_gradient(with_slope(phi, near)[1]))
            self.steep_at = jnp.where(index >= 0, u[previous[index]], jnp.inf)
            self.steep = jnp.where(jnp.isfinite(speed), speed, 0.0).max(axis=0)

    def solved(
        self, factor: Values, left: Values, right: Values, phi: Iterable[Iterable[Values]]
    ) -> RiemannSolution:
        """For the flux `factor`·φ. `phi` has the value and the slope of φ at each state."""
        (phi_left, slope_left), (phi_right, slope_right) = phi
        sign = jnp.where((left <= right) == (factor >= 0), 1.0, -1.0).astype(left.dtype)
        lo, hi = stop_gradient((smaller(left, right), larger(left, right)))
        between = lambda at, inside, outside: jnp.where(lo < at, jnp.where(at < hi, inside, outside), outside)
        best = _lower_end(sign * phi_left, sign * phi_right, factor * (slope_left + slope_right), lo, hi)
        for at, value in zip(self.at, self.values, strict=True):
            best = smaller(best, between(at, sign * value, jnp.inf))
        wave = larger(jnp.abs(slope_left), jnp.abs(slope_right))
        for at, steep in zip(self.steep_at, self.steep, strict=True):
            wave = larger(wave, between(at, steep, 0.0))
        return RiemannSolution(factor * sign * best, jnp.abs(factor) * wave)


def general_flux(g: Elementwise, left: Values, right: Values) -> RiemannSolution:
    """The solution by a search on each face. It serves any g."""
    sign = jnp.where(left <= right, 1.0, -1.0).astype(left.dtype)
    cost = lambda u: sign * g(u)  # the flux is sign · min(cost)
    (g_left, slope_left), (g_right, slope_right) = with_slope(g, left), with_slope(g, right)
    between = stop_gradient((jnp.minimum(left, right), jnp.maximum(left, right)))
    ends = _lower_end(sign * g_left, sign * g_right, slope_left + slope_right, *between)
    *bracket, steepest = _bracket(cost, *between)
    lo, hi, found = keep(bracket)
    inner = _minimum(cost, lo, hi)[0]
    return RiemannSolution(
        sign * jnp.where(found & ~_close(*between) & (inner < ends), inner, ends), steepest
    )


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
    a = _falling_until(cost, where, part)
    return a, jnp.minimum(a + part / 2**_HALVINGS, hi), jnp.isfinite(lowest), steepest


def _falling_until(cost: Elementwise, lo: Values, width: Values) -> Values:
    """The left end of a much narrower interval in which the cost stops falling."""
    return bisect(lambda u: stop_gradient(with_slope(cost, u)[1]) < 0, lo, width, _HALVINGS)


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
