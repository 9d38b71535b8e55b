"""Laying a finite-volume scheme out on its grid: all that stays fixed through a run."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.convolution.line import Shifts
from nlcl_jax.model.boundaries import Inflow
from nlcl_jax.model.functions import with_fields
from nlcl_jax.model.initial import Steps
from nlcl_jax.model.plane_kernels import supports
from nlcl_jax.numerics.mesh.cell_data import data_points, initial_cells, solid_cells
from nlcl_jax.numerics.mesh.ghost_cells import Mesh
from nlcl_jax.numerics.mesh.grid import Window
from nlcl_jax.numerics.mesh.kernel_weights import cell_moments
from nlcl_jax.numerics.mesh.reconstruction import Constant, Densities
from nlcl_jax.numerics.methods.base import Inputs, Layout
from nlcl_jax.numerics.methods.finite_volume import CellState, FiniteVolumeMethod
from nlcl_jax.numerics.methods.right_hand_side import RightHandSide
from nlcl_jax.numerics.operators.averages import FieldAverages, margins, steady
from nlcl_jax.numerics.operators.bounds import Bounds, kept_bounds
from nlcl_jax.numerics.operators.extrapolation import TimeExtrapolation
from nlcl_jax.numerics.operators.laws import Laws
from nlcl_jax.numerics.operators.transport import Transport
from nlcl_jax.numerics.status import Code, first_fault

if TYPE_CHECKING:
    from nlcl_jax.numerics.schemes.finite_volume import FiniteVolume

_STENCIL = 3  # the most cells on one side of a face that any flux reads


def _fields(
    scheme: "FiniteVolume", inputs: Inputs, layout: Layout, profile: Constant
) -> tuple[FieldAverages, ...]:
    return tuple(
        FieldAverages(
            plan, inputs.equations, inputs.kernels, layout.grids, profile, scheme.reweigh, layout.dtype
        )
        for plan in scheme.plans(inputs.equations, layout, profile)
    )


def _mesh(scheme: "FiniteVolume", inputs: Inputs, layout: Layout, fields: Sequence[FieldAverages]) -> Mesh:
    """With the ghost cells that the scheme's flux and these fields read."""
    grids, axes = layout.grids, len(layout.grids)
    ends = jnp.array([[(0.0, 0.0)] * axes, *(supports(kernel, axes) for kernel in inputs.kernels)])
    seen = jax.lax.stop_gradient(jnp.stack([ends[..., 1], -ends[..., 0]], -1).max(axis=0))
    farthest = jnp.ceil(seen / jnp.array([[grid.h] for grid in grids])) + _STENCIL
    ghosts = margins(fields, grids, scheme.profile, max(scheme.halo, scheme.profile.halo) + 1)
    rings = tuple(map(inputs.equations.periodic, range(axes)))
    return Mesh(grids, ghosts, rings, scheme.profile, farthest.astype(layout.dtype))


def _transports(laws: Laws, mesh: Mesh, riemann: bool) -> tuple[tuple[tuple[Transport, ...], ...], ...]:
    return tuple(
        tuple(
            tuple(Transport.of(term, i, laws, riemann, mesh.points(axis)) for term in along)
            for axis, along in enumerate(one.terms)
        )
        for i, one in enumerate(laws.equations.species)
    )


def _bounds(
    stage: RightHandSide, inputs: Inputs, layout: Layout, rho: Densities, start: Array
) -> list[Bounds]:
    weights = None
    if len(layout.grids) == len(inputs.kernels) == 1 and not inputs.equations.averages[0].gradient:
        window: Window = layout.windows[0][0]
        weights = cell_moments(inputs.kernels[0], layout.grids[0].h, window, 0)[0], window.left
    return [
        kept_bounds(
            stage.laws, sum(own, ()), None if isinstance(datum, Steps) else u, start, stage.mesh, weights
        )
        for own, datum, u in zip(stage.transports, inputs.data, rho, strict=True)
    ]


def _allowed(stage: RightHandSide, tolerance: float) -> list[Float[Array, ""]]:
    """The error that an extrapolation may add to each entry: what coarsening has left of the tolerance."""
    left = lambda field: tolerance - (0.0 if field.error is None else field.error)
    size = lambda field: jax.lax.stop_gradient(jnp.abs(stage.laws.fields[field.plan.field]).max())
    return [left(field) * gain * size(field) for field in stage.fields for gain in field.gains]


def assemble(
    scheme: "FiniteVolume", inputs: Inputs, layout: Layout, start: Array, dt: Array
) -> FiniteVolumeMethod:
    equations, grids, dtype = inputs.equations, layout.grids, layout.dtype
    solid = solid_cells(equations, grids, dtype)
    rho = initial_cells(inputs.data, grids, dtype, solid)
    slack = max(scheme.undershoot, 2 * layout.tolerance)
    laws = Laws(equations, start, *data_points(equations, grids, rho, solid, start[None]), slack)

    fields = _fields(scheme, inputs, layout, scheme.profile)
    plain = _fields(scheme, inputs, layout, Constant()) if scheme.fallback else ()
    wide = _mesh(scheme, inputs, layout, fields + plain)
    # A short sum costs no more than its extrapolation would.
    extrapolation = (
        layout.extrapolate and any(field.plan.method is not Shifts for field in fields) and steady(equations)
    )
    mesh = _mesh(scheme, inputs, layout, ()) if extrapolation else wide
    stage = RightHandSide(scheme, laws, mesh, fields, _transports(laws, mesh, scheme.riemann), None, dt)
    first_order = None
    if scheme.fallback:
        flat = with_fields(mesh, profile=Constant())
        first_order = with_fields(stage, scheme=scheme.fallback, mesh=flat, fields=plain)
        stage = with_fields(stage, bounds=_bounds(stage, inputs, layout, rho, start))

    critical = [one.critical for own in stage.transports for along in own for one in along if one.critical]
    fault = first_fault(
        *(
            (field.error > layout.tolerance, Code.TOLERANCE_MISSED)
            for field in fields
            if field.error is not None
        ),
        *((found.too_many.any(), Code.FLUX_TOO_WAVY) for found in critical),
    )
    fed = any(isinstance(side, Inflow) for one in equations.species for pair in one.sides for side in pair)
    memory = (
        TimeExtrapolation.blank([jnp.zeros(mesh.shape(r.location), dtype) for r in stage.entries])
        if extrapolation
        else None
    )
    return FiniteVolumeMethod(
        scheme=scheme,
        grids=grids,
        dt=dt,
        initial=CellState(rho, jnp.zeros((), jnp.int32) if fed else None, memory),
        fault=fault,
        solid=solid,
        content=None,
        stage=stage,
        first_order=first_order,
        wide=wide,
        blocked=tuple(mesh.blocked(one.sides, solid) for one in equations.species),
        allowed=_allowed(stage, layout.tolerance) if extrapolation else None,
    )
