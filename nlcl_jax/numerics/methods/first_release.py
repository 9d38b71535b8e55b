"""Calls a scheme's reconstruction and flux, also if it is written in the manner of version 0.1.

There a scheme gave `face_values(cells, padded)` or `flux(cells, padded, t)`, for one density on the line.
"""

import inspect
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators.transport import Face


def _cells(row: Sequence[Values], grid: Grid, **more: Any) -> SimpleNamespace:
    middle = len(row) // 2
    return SimpleNamespace(
        grid=grid, stencil=lambda _, width: list(row[middle - width : middle + width]), **more
    )


def edges(scheme: Any, row: Sequence[Values], grid: Grid) -> list[Values]:
    """ρ just before and just after the faces in the middle of a row of cells."""
    if hasattr(scheme, "face_values"):
        return list(scheme.face_values(_cells(row, grid), None))
    return [scheme.edge(row[:-1], grid.cells), scheme.edge(row[:0:-1], grid.cells)]


def flux(scheme: Any, face: Face, row: Sequence[Values], grid: Grid, at: Any) -> tuple[Values, Values]:
    """The numerical flux, and the signal speed."""
    if len(inspect.signature(scheme.flux).parameters) == 1:
        return scheme.flux(face), scheme.signal(face)
    laws, t, x, c = at
    ((term,),) = laws.equations.species[0].terms
    f = lambda t: lambda rho: laws.flux(term.flux, 0, t, x, rho)
    speed = lambda c: laws.speed(term.speed, t, x, ((c,),))
    cells = _cells(row, grid, f=f, speed=speed, lam=face.lam, dt=face.lam * grid.h)
    convolved = (
        c[0][0] if hasattr(c[0][0], "shape") else laws.sensed(0, t, x, ((face.left + face.right) / 2,))
    )
    own = SimpleNamespace(
        **{name: getattr(scheme, name) for name in dir(scheme) if not name.startswith("__")}
    )
    own.average = lambda *_: convolved
    own.face_values = lambda *_: (face.left, face.right)
    return type(scheme).flux(own, cells, None, t)
