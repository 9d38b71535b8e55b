"""The method inside a stepper that version 0.2 pickled, laid out again as today's.

Such a pickle has the equations, the mesh and the kernels' weights. All else is found again from those.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax.numpy as jnp

from nlcl_jax.model.functions import with_fields
from nlcl_jax.numerics.mesh.cell_data import data_points
from nlcl_jax.numerics.methods.assembly import right_hand_side
from nlcl_jax.numerics.methods.base import Method
from nlcl_jax.numerics.methods.finite_volume import CellState, FiniteVolumeMethod
from nlcl_jax.numerics.operators.laws import Laws


class Former(SimpleNamespace):
    """Stands for each class of that version whose fields have changed since."""


class FormerState(NamedTuple):
    rho: Any
    fault: Any
    forecast: Any


def renewed(old: Any) -> Method:
    """`old` itself, if it is of today."""
    if not (isinstance(old, Former) or isinstance(vars(old).get("laws"), Former)):
        return old
    start = jnp.zeros_like(old.dt)
    if not isinstance(old, Former):  # particles
        x = old.grids[0].origin + old.initial.x
        laws = Laws(old.laws.equations, start, (x[1:],), (old.masses / jnp.diff(old.initial.x),), 0.0)
        return with_fields(old, laws=laws, shown_names=None)

    equations, rho = old.stage.laws.equations, old.initial.rho
    slack = max(
        [old.scheme.undershoot, *(2 * float(one.error) for one in old.stage.banks if one.error is not None)]
    )
    laws = Laws(equations, start, *data_points(equations, old.grids, rho, old.solid, start[None]), slack)

    def rhs(stage: Former) -> Any:
        new = right_hand_side(stage.scheme, laws, stage.frame, stage.banks, old.solid, start, old.dt)
        return with_fields(new, bounds=stage.bounds)

    kept = {
        name: getattr(old, name)
        for name in ("scheme", "grids", "dt", "fault", "solid", "content", "wide", "blocked")
    }
    return FiniteVolumeMethod(
        initial=CellState(rho, None, None),
        rhs=rhs(old.stage),
        first_order=old.first_order and rhs(old.first_order),
        allowed=None,
        shown_names=None,
        shown_fields=(),
        shown_mesh=None,
        **kept,
    )
