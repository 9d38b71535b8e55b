"""Laws that jump in a density or an average. No step resolves such a flux, and no derivative sees it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.backend.compiling import once
from nlcl_jax.backend.derivatives import warn_on_derivative
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.formulas.jumps import ROUNDING, jumps_along
from nlcl_jax.backend.formulas.piecewise import pieces
from nlcl_jax.backend.formulas.sampling import Path
from nlcl_jax.backend.formulas.stand_ins import members
from nlcl_jax.backend.internals import may_have_derivative
from nlcl_jax.backend.tracing import eagerly, is_traced
from nlcl_jax.model.boundaries import Inflow
from nlcl_jax.model.equations import AVERAGES, STATE, Equations
from nlcl_jax.model.functions import pointwise, with_fields
from nlcl_jax.model.initial import Datum, PlaneProfile
from nlcl_jax.numerics.mesh.cell_data import data_points, initial_cells, solid_cells
from nlcl_jax.numerics.mesh.grid import Grid, cell_count
from nlcl_jax.numerics.mesh.reconstruction import Densities
from nlcl_jax.numerics.methods.base import Inputs, Layout

_VISIBLE = (
    1e-4  # the least size of a jump that matters to a run. Constants written to four digits leave less.
)
_VACUUM = 1e-4  # below this share of the data's size, a comparison is taken for a guard against 0/0
_GUARD = 1e-7  # and below this value, if the data have no known size
_GROWTH = 1e3  # by how much a run may exceed its data


class DataRange(NamedTuple):
    rho: Densities  # the datum on the cells
    extents: np.ndarray  # the least and the greatest of each density, and then of each sensed field


class _Reading(NamedTuple):
    """One state in one law."""

    name: str
    fn: TracedFunction
    path: Path
    extent: int | None  # its row of `DataRange.extents`. The data do not bound a gradient.
    transported: bool  # whether it is part of a local flux, which a jump makes infinitely fast


@once(2, cell_count)
def _range(
    equations: Equations, data: Sequence[Datum | PlaneProfile], grids: tuple[Grid, ...], times: jax.Array
) -> tuple[Densities, jax.Array]:
    solid = solid_cells(equations, grids, times.dtype)
    x, met = data_points(
        equations, grids, rho := initial_cells(data, grids, times.dtype, solid), solid, times
    )
    sensed = [sum(met) if fn is None else pointwise(fn, times[0], x, met) for fn in equations.fields]
    return rho, jnp.array([[jnp.nanmin(u), jnp.nanmax(u)] for u in (*met, *sensed)])


def data_ranges(inputs: Inputs, layout: Layout, start: float, end: float) -> list[DataRange]:
    """For each member of a batch whose data are known. The laws are left out, so they may be traced."""
    bare = tuple(
        with_fields(one, terms=(), source=None, diffusion=None, diffusivity=None)
        for one in inputs.equations.species
    )
    known = [
        own
        for own in members((with_fields(inputs.equations, species=bare), inputs.data))
        if not is_traced(own)
    ]
    times = np.linspace(start, end, 65, dtype=layout.dtype)
    with eagerly(), jax.debug_nans(False):
        return [DataRange(*jax.device_get(_range(*own, layout.grids, times))) for own in known]


def _readings(equations: Equations) -> Iterator[_Reading]:
    species = range(len(equations.species))
    averages = [
        ((k, e), None if one.gradient else len(species) + one.field, one.dirac)
        for k, one in enumerate(equations.averages)
        for e in range(one.entries)
    ]
    for i, one in enumerate(equations.species):
        for term in (term for along in one.terms for term in along):
            yield _Reading("flux", term.flux, (STATE,), i, True)
            yield from (
                _Reading("speed", term.speed, (STATE, *at), row, local) for at, row, local in averages
            )
        # A jump at which the diffusive flux cuts its integral does no harm.
        if (fn := one.diffusivity) and pieces(fn, STATE).within.jumps(fn.slots(STATE)):
            yield _Reading("diffusion", fn, (STATE,), i, False)
        if one.source is not None:
            yield from (_Reading("source", one.source, (STATE, j), j, False) for j in species)
            yield from (
                _Reading("source", one.source, (AVERAGES, *at), row, False) for at, row, _ in averages
            )
    for average in equations.averages:
        if (fn := equations.fields[average.field]) is not None:
            yield from (_Reading("sensed", fn, (STATE, j), j, average.dirac) for j in species)


def _within(at: float, extent: np.ndarray | None, growth: float) -> bool:
    """Whether a run whose data have this extent can pass the value `at`."""
    if math.isnan(at):
        return True
    if extent is None or not (size := np.abs(extent).max()) > 0:
        return at > _GUARD
    least, top = extent if growth == 1 else (-growth * size * (extent[0] < 0), growth * size)
    return bool(least + _VACUUM * size < at < top - _VACUUM * size)


def _met(
    readings: list[_Reading],
    inputs: Inputs,
    layout: Layout,
    span: tuple[float, float],
    growth: float,
    surely: bool,
) -> Iterator[tuple[str, str]]:
    """The name of each law that jumps where the run can go, and the words for that place."""
    ranges = None
    for name, fn, path, row, _ in readings:
        for at in dict.fromkeys(jumps_along(fn, path, _VISIBLE if surely else ROUNDING, surely)):
            if row is not None and ranges is None:
                ranges = data_ranges(inputs, layout, *span)
            if row is None or any(
                _within(at, e, growth) for e in [own.extents[row] for own in ranges or ()] or [None]
            ):
                what = "gradient" if row is None else "density"
                yield (
                    name,
                    f"a {what} that a traced number sets" if math.isnan(at) else f"the {what} {at:.6g}",
                )
                break


def jumping_fluxes(inputs: Inputs, layout: Layout, start: float, end: float) -> Iterator[str]:
    equations = inputs.equations
    fed = any(isinstance(side, Inflow) for one in equations.species for pair in one.sides for side in pair)
    readings = [one for one in _readings(equations) if one.transported]
    for name, place in _met(
        readings, inputs, layout, (start, end), _GROWTH if fed or equations.has_source else 1, True
    ):
        yield (
            f"{name} jumps at {place}. Its waves are then infinitely fast, and no time step resolves them. Make it "
            "continuous, with a steep ramp in place of the jump."
        )


def watch_density_jumps(inputs: Inputs, layout: Layout) -> Inputs:
    """`inputs`, made to warn of any derivative if a law jumps in a state. Every number moves the states."""
    readings = [one for one in _readings(inputs.equations) if one.fn.may_jump(one.path)]
    if not (readings and any(map(may_have_derivative, jax.tree.leaves(inputs)))):
        return inputs
    if (found := next(_met(readings, inputs, layout, (0.0, 0.0), _GROWTH, False), None)) is None:
        return inputs
    message = (
        f"a derivative is taken through a run whose {found[0]} jumps at {found[1]}. If the solution passes that "
        "value, each number moves a jump, which the derivative misses, so it is wrong. Smooth the switch with "
        "jnp.tanh, or write a kink with jnp.minimum or jnp.maximum."
    )
    return jax.tree.map(
        lambda leaf: warn_on_derivative(leaf, message) if may_have_derivative(leaf) else leaf, inputs
    )
