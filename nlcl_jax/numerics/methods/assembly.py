"""Laying a finite-volume scheme out on its grid: all that stays fixed through a run."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.backend.convolution.banded import Banded
from nlcl_jax.backend.convolution.line import Shifts
from nlcl_jax.model.equations import PLACE, Equations
from nlcl_jax.model.functions import with_fields
from nlcl_jax.model.initial import Steps
from nlcl_jax.model.plane_kernels import supports
from nlcl_jax.numerics.mesh.cell_data import data_points, initial_cells, solid_cells
from nlcl_jax.numerics.mesh.ghost_cells import Location, Mask, Mesh, Point
from nlcl_jax.numerics.mesh.grid import Window
from nlcl_jax.numerics.mesh.kernel_weights import cell_moments
from nlcl_jax.numerics.mesh.reconstruction import Constant, Densities
from nlcl_jax.numerics.methods.base import Inputs, Layout
from nlcl_jax.numerics.methods.finite_volume import CellState, FiniteVolumeMethod
from nlcl_jax.numerics.methods.flux_scheme import FluxScheme
from nlcl_jax.numerics.methods.local_stage import with_mirrors
from nlcl_jax.numerics.methods.right_hand_side import RightHandSide
from nlcl_jax.numerics.operators import sources
from nlcl_jax.numerics.operators.averages import FieldAverages, margins, steady
from nlcl_jax.numerics.operators.bounds import Bounds, kept_bounds
from nlcl_jax.numerics.operators.extrapolation import TimeExtrapolation
from nlcl_jax.numerics.operators.faces import open_points
from nlcl_jax.numerics.operators.history import Recall
from nlcl_jax.numerics.operators.laws import Laws
from nlcl_jax.numerics.operators.transport import Transport
from nlcl_jax.numerics.operators.varying_averages import VaryingAverages, kernel_fault
from nlcl_jax.numerics.status import Code, first_fault

_STENCIL = 3  # the most cells on one side of a face that any flux reads


def _fields(
    scheme: FluxScheme, inputs: Inputs, layout: Layout, start: Array, profile: Constant, shown: bool = False
) -> tuple[FieldAverages, ...]:
    given = inputs.equations, inputs.kernels, layout.grids, profile, scheme.reweigh, layout.dtype
    return tuple(
        VaryingAverages(plan, *given, start) if plan.method is Banded else FieldAverages(plan, *given)
        for plan in scheme.plans(inputs.equations, layout, profile, shown)
    )


def _mesh(scheme: FluxScheme, inputs: Inputs, layout: Layout, fields: Sequence[FieldAverages]) -> Mesh:
    """With the ghost cells that the scheme's flux and these fields read."""
    grids, axes = layout.grids, len(layout.grids)
    ends = jnp.array([[(0.0, 0.0)] * axes, *(supports(kernel, axes) for kernel in inputs.kernels)])
    seen = jax.lax.stop_gradient(jnp.stack([ends[..., 1], -ends[..., 0]], -1).max(axis=0))
    farthest = jnp.ceil(seen / jnp.array([[grid.h] for grid in grids])) + _STENCIL
    ghosts = margins(fields, grids, scheme.profile, max(scheme.halo, scheme.profile.halo) + 1)
    rings = tuple(map(inputs.equations.periodic, range(axes)))
    return Mesh(grids, ghosts, rings, scheme.profile, farthest.astype(layout.dtype))


def _points(equations: Equations, mesh: Mesh, solid: Mask) -> tuple[Point | None, ...]:
    """As `RightHandSide.points`."""
    sensed = any(field is not None and field.degree(PLACE) for field in equations.fields)

    def read(location: Location) -> bool:
        if location is None:
            return any(one.source and (sensed or one.source.degree(PLACE)) for one in equations.species)
        terms = (term for one in equations.species for term in one.terms[location])
        laws = [fn for term in terms for fn in (term.flux, term.speed)] + [
            one.diffusivity for one in equations.species
        ]
        return sensed or any(fn and fn.degree(PLACE) for fn in laws)

    locations = *range(len(mesh.grids)), None
    return tuple(open_points(equations, mesh, solid, one) if read(one) else None for one in locations)


def right_hand_side(
    scheme: FluxScheme,
    laws: Laws,
    mesh: Mesh,
    fields: tuple[FieldAverages, ...],
    solid: Mask,
    start: Array,
    dt: Array,
) -> RightHandSide:
    equations = laws.equations
    points = _points(equations, mesh, solid)
    transports = tuple(
        tuple(
            tuple(
                Transport.of(term, i, laws, scheme.riemann, points[axis] or mesh.points(axis))
                for term in along
            )
            for axis, along in enumerate(one.terms)
        )
        for i, one in enumerate(equations.species)
    )
    fixed = points[-1] is not None and not sources.pieces_move(equations)
    pieces = sources.pieces(equations, start, points[-1] or (), mesh) if fixed else None
    return RightHandSide(scheme, laws, mesh, fields, transports, None, dt, solid, points, pieces)


def _bounds(rhs: RightHandSide, inputs: Inputs, layout: Layout, rho: Densities, start: Array) -> list[Bounds]:
    weights = None
    plain = not any(one.gradient or one.varies or one.reads_past for one in inputs.equations.averages)
    if len(layout.grids) == len(inputs.kernels) == 1 and plain:
        window: Window = layout.windows[0][0]
        weights = cell_moments(inputs.kernels[0], layout.grids[0].h, window, 0)[0], window.left
    return [
        kept_bounds(rhs.laws, sum(own, ()), None if isinstance(datum, Steps) else u, start, rhs.mesh, weights)
        for own, datum, u in zip(rhs.transports, inputs.data, rho, strict=True)
    ]


def _allowed(rhs: RightHandSide, tolerance: float) -> list[Float[Array, ""]]:
    """The error that an extrapolation may add to each entry: what coarsening has left of the tolerance."""
    left = lambda field: tolerance - (0.0 if field.error is None else field.error)
    size = lambda field: jax.lax.stop_gradient(jnp.abs(rhs.laws.fields[field.plan.field]).max())
    return [left(field) * gain * size(field) for field in rhs.fields for gain in field.gains]


def assemble(
    scheme: FluxScheme, inputs: Inputs, layout: Layout, start: Array, dt: Array
) -> FiniteVolumeMethod:
    equations, grids, dtype = inputs.equations, layout.grids, layout.dtype
    solid = solid_cells(equations, grids, dtype)
    rho = initial_cells(inputs.data, grids, dtype, solid)
    slack = max(scheme.undershoot, 2 * layout.tolerance)
    laws = Laws(equations, start, *data_points(equations, grids, rho, solid, start[None]), slack)

    fields = _fields(scheme, inputs, layout, start, scheme.profile)
    plain = _fields(scheme, inputs, layout, start, Constant()) if scheme.fallback else ()
    shown = (
        _fields(scheme, inputs, layout, start, scheme.profile, shown=True) if layout.shown is not None else ()
    )
    wide = _mesh(scheme, inputs, layout, fields + plain)
    # A short sum costs no more than its extrapolation would.
    extrapolated = (
        layout.extrapolate and steady(equations) and any(one.plan.method is not Shifts for one in fields)
    )
    mesh = _mesh(scheme, inputs, layout, ()) if extrapolated else wide
    rhs, first_order = right_hand_side(scheme, laws, mesh, fields, solid, start, dt), None
    rhs = with_mirrors(rhs, start) if equations.local_systems else rhs
    if scheme.fallback:
        flat = with_fields(mesh, profile=Constant())
        points = _points(equations, flat, solid)
        first_order = with_fields(rhs, scheme=scheme.fallback, mesh=flat, fields=plain, points=points)
        rhs = with_fields(rhs, bounds=_bounds(rhs, inputs, layout, rho, start))

    entries = rhs.entries + [entry for field in shown for entry in field.plan.entries]
    recall = Recall.of(equations.averages, layout.buffers, entries, mesh, dt)
    coarse = [one.error for one in fields + shown if one.error is not None]
    missed = first_fault(*((error > layout.tolerance, Code.TOLERANCE_MISSED) for error in coarse))
    unreflected = [(one.unknown, Code.WALL_NOT_A_MIRROR) for along in rhs.mirrors for one in along if one]
    blank = lambda: [jnp.zeros(mesh.shape(entry.location), dtype) for entry in rhs.entries]
    # With diffusion the step shrinks as h², and soon changes a density by less than float32 can hold.
    minute = np.dtype(dtype) == np.float32 and any(one.diffuses for one in equations.species)
    minute |= layout.compensated
    return FiniteVolumeMethod(
        scheme=scheme,
        grids=grids,
        dt=dt,
        initial=CellState(
            rho,
            TimeExtrapolation.blank(blank()) if extrapolated else None,
            tuple(map(jnp.zeros_like, rho)) if minute else None,
            recall.blank(dt.dtype) if recall else None,
        ),
        fault=kernel_fault(
            fields + shown,
            first_fault(*unreflected, (True, missed)) if unreflected else missed,
        ),
        solid=solid,
        content=None,
        shown_names=layout.shown,
        rhs=rhs,
        first_order=first_order,
        wide=wide,
        blocked=tuple(mesh.blocked(one.sides, solid) for one in equations.species),
        allowed=_allowed(rhs, layout.tolerance) if extrapolated else None,
        shown_fields=shown,
        recall=recall,
        shown_mesh=None if layout.shown is None else _mesh(scheme, inputs, layout, shown),
    )
