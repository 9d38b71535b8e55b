"""The bounds that an equation keeps, found from its laws and its data."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.bisection import bisect
from nlcl_jax.backend.views import neighbours
from nlcl_jax.model.boundaries import Outflow, Periodic, Prescribed, Wall
from nlcl_jax.model.equations import PLACE, STATE, TIME
from nlcl_jax.model.functions import with_slope
from nlcl_jax.numerics.mesh.ghost_cells import Mesh
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators.laws import Laws
from nlcl_jax.numerics.operators.riemann import ABOVE, trial_densities
from nlcl_jax.numerics.operators.transport import Transport

Bounds = Float[Array, "2"]  # infinite where there is none


def _peak(rho: Values, rings: tuple[bool, ...]) -> Float[Array, ""]:
    """The greatest value of the profile with these averages: a smooth crest rises above them, a plateau does not."""
    rise: Array | float = 0.0
    for axis in range(-rho.ndim, 0):
        widths = [(2, 2) if k == axis else (0, 0) for k in range(-rho.ndim, 0)]
        a, b, c, d, e = neighbours(jnp.pad(rho, widths, "wrap" if rings[axis] else "edge"), 5, axis)
        bends = [2 * b - a - c, 2 * c - b - d, 2 * d - c - e]
        crest = (reduce(jnp.minimum, bends) > bends[1] / 2) & (bends[1] > 0) & (c >= b) & (c >= d)
        rise += jnp.where(crest, (d - b) ** 2 / (8 * jnp.where(crest, bends[1], 1.0)) + bends[1] / 24, 0.0)
    return (rho + rise).max()


def _roots(laws: Laws, terms: Sequence[Transport], t: Array, mesh: Mesh) -> Bounds:
    """The nearest densities beyond the data at which every flux vanishes: vacuum, and a jam."""
    species = terms[0].species
    least, top = laws.densities[species]
    eps, uniform = float(jnp.finfo(top.dtype).eps), lambda term: term.shape is not None and not term.placed

    def phi(term: Transport, u: Values, combine: Callable[..., Values] = jnp.mean) -> Values:
        if uniform(term):
            return term.phi(laws, (0.0,) * len(mesh.grids), u)
        x = tuple(axis[None] for axis in mesh.points(0))
        values = laws.flux(term.term.flux, species, t, x, u.reshape(-1, *[1] * x[0][0].ndim))
        return combine(values.reshape(len(u), -1), axis=1)

    u = trial_densities(laws.densities[species])[-ABOVE - 1 :]  # from the top of the data on
    u = u if uniform(terms[0]) else u[::4]
    before = phi(terms[0], jnp.where(u[:1] > 0, 0.9 * u[:1], u[1:2]))
    positive = lambda u: phi(terms[0], u) * jnp.sign(before) > 4 * eps * jnp.abs(before)
    index = jnp.argmin(positive(u) | (u == 0))
    start, end = u[jnp.maximum(index - 1, 0)][None], u[index][None]
    inside = bisect(positive, start, end - start, 56)
    jam = jnp.minimum(inside * (1 + eps), end)
    value, slope = with_slope(partial(phi, terms[0]), inside)
    slope = jax.lax.stop_gradient(jnp.where(jnp.abs(slope) > 0, slope, jnp.inf))
    levels = jnp.concatenate([jnp.zeros_like(jam), jam - (value - jax.lax.stop_gradient(value)) / slope])
    scale = jax.lax.stop_gradient(jnp.where(jam > 0, jam, 1.0))
    nearby = jnp.concatenate([levels, levels + jnp.array([0.01, -0.01], top.dtype) * scale])
    sizes = [jnp.abs(phi(term, nearby, lambda values, axis: jnp.abs(values).max(axis))) for term in terms]
    vanish = reduce(jnp.logical_and, (size[:2] <= 1e3 * eps * size[2:] for size in sizes))
    # A jam density that moves is no bound.
    fixed = all(term.shape is not None or not term.term.flux.degree(TIME) for term in terms)
    holds = vanish & jnp.stack([least >= 0, (jam[0] > 0) & fixed])
    return jnp.where(holds, levels, jnp.array([-jnp.inf, jnp.inf], top.dtype))


def _yields_to_what_it_sees(
    laws: Laws, term: Transport, weights: Values, left: int, t: Array
) -> Bool[Array, ""]:
    """Whether drivers look only the way they go, with fading attention, and slow down for more traffic."""
    least, top = jax.lax.stop_gradient(laws.densities[0])
    u, x = least + (top - least) * jnp.linspace(0, 1, 65, dtype=top.dtype), (0.0,)
    f = laws.flux(term.term.flux, 0, t, x, u)
    v = laws.speed(term.term.speed, t, x, ((laws.sensed(0, t, x, (u,)),),))
    pull = (f[1:] + f[:-1]) * jnp.diff(v)
    noise = 16 * float(jnp.finfo(weights.dtype).eps)

    def one_way(ahead: Values, behind: Values, pull: Values) -> Bool[Array, ""]:
        fading = (jnp.diff(ahead, append=jnp.zeros_like(ahead[:1])) <= noise).all()
        return fading & (jnp.abs(behind) <= noise).all() & (pull <= 0).all()

    return one_way(weights[left:], weights[:left], pull) | one_way(
        weights[:left][::-1], weights[left:], -pull
    )


def kept_bounds(
    laws: Laws,
    terms: Sequence[Transport],
    rho: Values | None,
    t: Array,
    mesh: Mesh,
    weights: tuple[Values, int] | None,
) -> Bounds:
    """The bounds of one species, whose datum is `rho`, or None if that is known to have no smooth crest.

    On the line, `weights` are those of the only kernel.
    A flux that vanishes at some density keeps the solution from passing it. A law that is the same everywhere
    also keeps the range of its data, if it is local or its drivers only look ahead.
    """
    equations = laws.equations
    own, (least, top) = equations.species[terms[0].species], laws.densities[terms[0].species]
    bounds = _roots(laws, terms, t, mesh)
    sides = [side for pair in own.sides for side in pair]
    steady = lambda side: (
        isinstance(side, Outflow | Periodic | Wall)
        or (isinstance(side, Prescribed) and not callable(side.value))
    )
    uniform = not any(fn.degree(PLACE) for _, fn in equations.functions()) and equations.obstacles is None
    if own.source is not None or not uniform or not all(map(steady, sides)):
        return bounds
    averaged = [
        k
        for k in range(len(equations.averages))
        for term in terms
        if k not in term.local and term.term.speed.degree((STATE, k))
    ]
    if not averaged:
        ranged = jnp.asarray(True)
    elif weights is not None and len(equations.species) == len(terms) == 1:
        ranged = _yields_to_what_it_sees(laws, terms[0], *weights, t)
    else:
        return bounds
    rings = tuple(isinstance(pair[0], Periodic) for pair in own.sides)
    crests = (least, top) if rho is None else (-_peak(-rho, rings), _peak(rho, rings))
    ends = jnp.stack([jnp.minimum(least, crests[0]), jnp.maximum(top, crests[1])])
    stops = jnp.zeros(2, bool)  # whether the traffic stands still at each end of the range
    if averaged:
        u = jax.lax.stop_gradient(least + (top - least) * jnp.linspace(0, 1, 9, dtype=top.dtype))
        flux = jnp.abs(terms[0].value(laws, t, (0.0,), ((laws.sensed(0, t, (0.0,), (u,)),),), u))
        stops = flux[::8] <= float(jnp.finfo(u.dtype).eps) ** 0.5 * flux.max()
    ends = jnp.where(stops, jnp.stack([least, top]), ends)
    tighter = jnp.stack([jnp.maximum(bounds[0], ends[0]), jnp.minimum(bounds[1], ends[1])])
    # Against a wall mass piles up, or drains, until it stands still.
    return jnp.where(ranged & (stops | (not any(isinstance(side, Wall) for side in sides))), tighter, bounds)


def held(value: Values, mean: Values, bounds: Bounds) -> Values:
    """A value inside a cell, kept within the bounds as far as the cell's own average is."""
    lo, hi = jnp.where(mean < bounds[0], mean, bounds[0]), jnp.where(mean > bounds[1], mean, bounds[1])
    return jnp.where(value < lo, lo, jnp.where(value > hi, hi, value))
