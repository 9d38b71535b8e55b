"""Sampled norms of f, v and S over the range of the data, from which a scheme takes its default step."""

import math
from collections.abc import Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nlcl_jax.backend.compiling import once
from nlcl_jax.backend.tracing import eagerly
from nlcl_jax.model.boundaries import Outflow
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.equations import AVERAGES, PLACE, STATE, TIME, Equations, Term
from nlcl_jax.model.functions import pointwise, with_fields, with_slope
from nlcl_jax.model.initial import Datum, PlaneProfile
from nlcl_jax.numerics.mesh.cell_data import data_points, initial_cells, solid_cells
from nlcl_jax.numerics.mesh.ghost_cells import Mask, Point
from nlcl_jax.numerics.mesh.grid import Grid, cell_count
from nlcl_jax.numerics.mesh.reconstruction import Densities
from nlcl_jax.numerics.methods.base import Norms
from nlcl_jax.numerics.operators.coupling import SourceJacobian
from nlcl_jax.numerics.operators.laws import Averages, Laws, extent, finite, with_entry
from nlcl_jax.numerics.operators.local_system import LocalSystem, Speeds
from nlcl_jax.numerics.operators.sources import saturating
from nlcl_jax.numerics.planning.obstacles import open_points, solid_mask

_STATES = 65


class Slopes(NamedTuple):
    """One entry of a gradient of an average, which the range of the data does not bound."""

    size: Float[Array, ""]
    peak: Float[Array, ""]  # as in `FieldAverages`
    gain: Float[Array, ""]


class _TermSamples(NamedTuple):
    """One product f·v on [time, point, state]. NumPy takes the suprema: each would be a loop for XLA to compile."""

    f: Any
    df: Any
    v: Any
    dv: Any  # along the averages that follow this density
    others: list[tuple[Any, Any]]  # for each other average ∂v/∂c, and how strongly c answers to the density


class _SystemSamples(NamedTuple):
    """The wave speeds of one local system on [time, point, state]."""

    frozen: Speeds  # with the other averages held fixed
    narrowed: Speeds | None  # if they were by `Dirac()` too


def _sup(values: np.ndarray) -> float:
    """Of the values that are finite."""
    if not math.isfinite(found := float(max(values.max(), -values.min()))):
        return float(np.abs(values[np.isfinite(values)]).max(initial=0))
    return found


def _term(
    laws: Laws,
    term: Term,
    i: int,
    t: Array,
    x: Point,
    c: Averages,
    sensitivities: dict[tuple[int, int], Array],
) -> _TermSamples:
    equations, (least, top) = laws.equations, laws.densities[i]
    share = np.linspace(0, 1, _STATES, dtype=t.dtype).reshape(1, 1, -1)
    rho = least * (1 - share) + top * share
    tied = [k for k, mean in enumerate(equations.averages) if (k, 0) not in sensitivities]

    def speed(rho: Array) -> Array:
        each = (rho,) * len(equations.species)  # a tied average that this speed reads senses no other
        own = reduce(
            lambda c, k: with_entry(c, k, 0, laws.sensed(equations.averages[k].field, t, x, each)), tied, c
        )
        return pointwise(lambda v, _: v, laws.speed(term.speed, t, x, own), rho)

    (f, df), (v, dv) = with_slope(partial(laws.flux, term.flux, i, t, x), rho), with_slope(speed, rho)
    others = []
    for (k, e), sensitivity in sensitivities.items():
        if term.speed.degree((STATE, k, e)):
            varied = lambda value, k=k, e=e: laws.speed(term.speed, t, x, with_entry(c, k, e, value))
            others.append((with_slope(varied, c[k][e])[1], sensitivity))
    return _TermSamples(f, df, v, dv, others)


def _diffusivity(laws: Laws, i: int, t: Array, faces: Sequence[Point]) -> list[Array]:
    """D on [time, point, state] for each axis, if it is a function."""
    fn, (least, top) = laws.equations.species[i].diffusivity, laws.densities[i]
    share = np.linspace(0, 1, _STATES, dtype=t.dtype).reshape(1, 1, -1)
    return [laws.flux(fn, i, t, x, least * (1 - share) + top * share) for x in faces] if fn else []


def _largest_diffusivity(values: np.ndarray) -> float:
    """A pole at an end of the range is left to the run's own check, since the run may never come near it."""
    everywhere, inside = (_sup(np.maximum(own, 0)) for own in (values, values[..., 1:-1]))
    return inside if everywhere > 1e4 * inside > 0 else everywhere


def _norms(term: _TermSamples, size: float, guarded: bool) -> Norms:
    """`size` is that of the density. A `guarded` speed may be infinitely steep in vacuum, which does not count."""
    f, df, v, dv, others = term
    steepest = _sup(dv[..., int(guarded) :]) + sum(_sup(slope[..., 1:]) * _sup(by) for slope, by in others)
    waves = df * v + f * np.where(np.isfinite(dv), dv, 0)
    return Norms(_sup(df), _sup(v), _sup(f) * steepest, _sup(waves), _sup(f * v) / size if size else 0.0)


def _waves(
    laws: Laws,
    grids: tuple[Grid, ...],
    cells: Densities,
    solid: Mask,
    boundary_times: Array,
    t: Array,
    faces: Sequence[Point],
) -> list[list[_SystemSamples]]:
    """For each local system and axis. What lies behind a closed face is for the kernels only, and makes no waves."""
    equations, means = laws.equations, list(enumerate(laws.equations.averages))
    opened = lambda one: tuple(
        tuple(Outflow() if side.closed else side for side in pair) for pair in one.sides
    )
    species = tuple(with_fields(one, sides=opened(one)) for one in equations.species)
    if solid is not None:
        cells = tuple(jnp.where(solid, u.ravel()[jnp.argmin(solid.ravel())], u) for u in cells)
    rho = data_points(
        with_fields(equations, species=species, obstacles=None), grids, cells, None, boundary_times
    )[1]
    rho = tuple(u[_some_of(rho)].reshape(1, 1, -1) for u in rho)
    dirac, plain = [k for k, mean in means if mean.dirac], [k for k, mean in means if not mean.gradient]

    def waves(members: tuple[int, ...], axis: int) -> _SystemSamples:
        x = faces[axis]
        c = tuple((0.0 if m.gradient else laws.sensed(m.field, t, x, rho),) * m.entries for _, m in means)
        u = jnp.broadcast_arrays(*(rho[i] for i in members), t, *x)[: len(members)]
        speeds = lambda local: LocalSystem(laws, members, local, axis, t, x, c).speeds(u)
        return _SystemSamples(speeds(dirac), None if plain == dirac else speeds(plain))

    return [[waves(members, axis) for axis in range(len(grids))] for members in equations.local_systems]


def _some_of(rho: Densities) -> Array:
    """The places in a row of data of each species' extremes, and some more spread evenly."""
    extremes = jnp.stack([pick(u) for u in rho for pick in (jnp.argmin, jnp.argmax)])
    return jnp.concatenate([extremes, np.linspace(0, rho[0].size - 1, _STATES).astype(extremes.dtype)])


def _system_norms(samples: _SystemSamples, closed: bool) -> Norms:
    """The states that waves make between the data can be faster than any in the data.

    Water at rest, with the wave speeds ±c, floods a dry bed at 2c. So there is room for as much again as the speeds
    differ among the data, up to half the distance between the slowest wave and the fastest. A `closed` face may
    stop the flow, so the mirror images of the data count too.
    """
    least, greatest = (np.where(np.isfinite(one), one, 0) for one in samples.frozen)
    differ = max(np.ptp(one, axis=-1).max() for one in (least, greatest))
    differ = max(differ, _sup(least + greatest)) if closed else differ
    speed = max(_sup(least), _sup(greatest)) + float(min(differ, (greatest - least).max() / 2))
    coupling = 0.0 if samples.narrowed is None else max(_sup(np.asarray(one)) for one in samples.narrowed)
    return Norms(1.0, speed, coupling, speed, speed)


def _summed(terms: list[Norms]) -> Norms:
    df, v, *rest = np.array(terms).T
    return Norms(
        float(df @ v / v.sum() if len(v) > 1 and v.any() else df.max()), *(float(n.sum()) for n in (v, *rest))
    )


def _require_bounded(name: str, values: np.ndarray, least: float, top: float) -> None:
    # A guard makes even 1/r finite in vacuum, but no step could follow it.
    if not (np.isfinite(values).all() and _sup(values) <= 1e4 * _sup(values[..., 1:-1])):
        raise ValueError(
            f"{name} is NaN or infinite for some density between {least:g} and {top:g}, "
            "the range of the data, so no time step is stable. Define it on that whole range."
        )


@once(2, cell_count)
def _sampled(
    equations: Equations,
    data: Sequence[Datum | PlaneProfile],
    grids: tuple[Grid, ...],
    t: Array,
    places: tuple[Point, ...],
    boundary_times: Array,
    gradients: dict[tuple[int, int], Slopes],
) -> PyTree[Array]:
    solid = solid_cells(equations, grids, t.dtype)
    cells = initial_cells(data, grids, t.dtype, solid)
    points, rho = data_points(equations, grids, cells, solid, boundary_times)
    laws = Laws(equations, t[0], points, rho, 0.0)
    # The samples are laid out as [time, point, state].
    along = lambda values, axis: values.reshape([-1 if k == axis else 1 for k in range(3)])
    t, (*faces, x) = along(t, 0), (tuple(along(values, 1) for values in own) for own in places)

    @cache
    def met() -> tuple[Point, Densities]:
        """Some of the data. Several species are sampled only so: a law may be undefined for other mixtures."""
        picked = _some_of(rho)
        return jax.tree.map(lambda values: along(values[picked], 2), (points, rho))

    def spread(ends: Array, order: int) -> Array:
        """Values across a range, each average's in another order, so that together they come near the corners."""
        share = (np.arange(_STATES) * (1, 31, 17, 49, 23, 41)[order % 6] % _STATES) / (_STATES - 1)
        return along(ends[0] + (ends[1] - ends[0]) * share.astype(t.dtype), 2)

    entries = [(k, e) for k, mean in enumerate(equations.averages) for e in range(mean.entries)]
    c: Averages = tuple((0.0,) * mean.entries for mean in equations.averages)
    at_states = c
    for order, (k, e) in enumerate(entries):
        field = equations.averages[k].field
        ends = (
            extent(jnp.array([-1, 1], t.dtype) * gradients[k, e].size)
            if (k, e) in gradients
            else laws.fields[field]
        )
        c = with_entry(c, k, e, spread(ends, order))
        if equations.has_source:
            sensed = laws.sensed(field, t[:1], *met())
            at_states = with_entry(at_states, k, e, 0 * sensed if (k, e) in gradients else sensed)

    def sensitivities(i: int) -> dict[tuple[int, int], Array]:
        """For each average that does not simply follow this density, how strongly it answers to it."""
        found = {}
        for k, e in entries:
            mean = equations.averages[k]
            if mean.gradient or not (mean.dirac or len(rho) == len(equations.averages) == 1):
                slope = jnp.asarray(laws.sensitivity(mean.field, i, t[:1], *met()), t.dtype)
                found[k, e] = slope * (8 * gradients[k, e].peak if mean.gradient else 1)
        return found

    found = [
        [
            [_term(laws, term, i, t, at, c, sensitivities(i)) for term in terms]
            for terms, at in zip(one.terms, faces, strict=True)
        ]
        if not any(i in members for members in equations.local_systems)
        else []
        for i, one in enumerate(equations.species)
    ]
    systems = _waves(laws, grids, cells, solid, boundary_times, t, faces) if equations.local_systems else []
    stiffness = jnp.zeros((), t.dtype)
    if equations.has_source:
        states = met()[1]
        sources = [one.source for one in equations.species if one.source]
        reads = lambda *arguments: any(source.degree(*arguments) for source in sources)
        shape = jnp.broadcast_shapes(
            states[0].shape, *(u.shape for u in (t,) * reads(TIME) + x * reads(PLACE))
        )
        full = partial(jax.tree.map, lambda u: jnp.broadcast_to(u, shape))
        gains = {
            (k, e): gradients[k, e].gain if (k, e) in gradients else 1.0
            for k, e in entries
            if reads((AVERAGES, k, e))
        }
        # A sink such as √ρ is steepest in the data's tails, where a step simply empties the cell.
        tails = {
            i: jnp.abs(states[i]) < 1e-3 * jnp.abs(laws.densities[i]).max()
            for i in saturating(equations, True)
        }
        counted = lambda j, pull: jnp.where(full(tails[j]), 0.0, pull) if j in tails else pull
        jacobian = SourceJacobian(laws, t, x, full(states), full(at_states), gains)
        stiffness = jnp.abs(finite(jacobian.stiffness(counted))).max()
    # What lies behind a wall or inside an obstacle is for the kernel alone.
    hidden = (
        jnp.zeros(rho[0].size, bool)
        if solid is None
        else jnp.pad(solid.ravel(), (0, rho[0].size - solid.size))
    )
    closed = [any(side.closed for pair in one.sides for side in pair) for one in equations.species]
    inside = jnp.arange(rho[0].size) < cell_count(grids)
    flowing = [
        extent(jnp.where(~hidden & (inside | (not own)), u, jnp.nan))
        for own, u in zip(closed, rho, strict=True)
    ]
    return (
        found,
        systems,
        stiffness,
        [_diffusivity(laws, i, t, faces) for i in range(len(rho))],
        laws.densities,
        jnp.stack(flowing),
        any(laws.average_guards),
        jnp.stack([jnp.isfinite(u).all() for u in rho]).all(),
    )


def sample_norms(
    equations: Equations,
    data: Sequence[Datum | PlaneProfile],
    grids: tuple[Grid, ...],
    t: np.ndarray,
    x: Sequence[np.ndarray],
    boundary_times: np.ndarray,
    gradients: dict[tuple[int, int], Slopes],
) -> tuple[list[list[Norms]], float, list[Scalar | None]]:
    """The norms of each species or local system by axis, how fast the sources act, and the largest D of each species.

    They are sampled at the times `t` and near `x`.
    """
    places = (tuple(own[:1] for own in x),) * (len(grids) + 1)
    if any(fn.degree(PLACE) for name, fn in equations.functions() if name != "boundary"):
        solid = None if equations.inside is None else solid_mask(equations.inside, grids, t.dtype)
        places = tuple(open_points(equations, grids, solid, x, axis) for axis in (*range(len(grids)), None))
    with eagerly(), jax.debug_nans(False):
        sampled = _sampled(equations, data, grids, t, places, boundary_times, gradients)
    found, systems, stiffness, diffusivities, ranges, flowing, guarded, numbers = jax.tree.map(
        np.asarray, sampled
    )
    if not numbers:
        raise ValueError(
            "initial or boundary gives NaN or infinity. Both must be finite wherever they are used."
        )
    norms = []
    for own, (least, top), (low, high) in zip(found, ranges.tolist(), flowing.tolist(), strict=True):
        tried, rounding = np.linspace(least, top, _STATES), 1e-6 * (top - least)
        met = (low - rounding <= tried) & (tried <= high + rounding)
        for term in (term for terms in own for term in terms):
            for name, values in (("flux", term.f), ("the slope of flux", term.df)):
                if met.sum() > 2:
                    _require_bounded(name, values[..., met], low, high)
            # Several averages are sampled in combinations that may never occur, so a speed need not be defined there.
            if len(equations.averages) < 2:
                _require_bounded("speed", term.v, least, top)
        with np.errstate(all="ignore"):
            norms.append(
                [_summed([_norms(term, max(top, -least), guarded) for term in terms]) for terms in own]
            )
    sides = [side for one in equations.species for pair in one.sides for side in pair]
    closed = equations.obstacles is not None or any(side.closed for side in sides)
    norms = [own for own in norms if own] + [[_system_norms(one, closed) for one in own] for own in systems]
    largest = [
        max(map(_largest_diffusivity, own), default=one.diffusion)
        for one, own in zip(equations.species, diffusivities, strict=True)
    ]
    return norms, float(stiffness), largest
