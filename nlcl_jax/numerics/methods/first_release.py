"""Schemes written in the manner of version 0.1, given the methods of today's when their class is made.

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


def _flux_and_signal(former: Any, scheme: Any, face: Face) -> tuple[Values, Values]:
    laws, t, x, c = face._at
    ((term,),) = laws.equations.species[0].terms
    f = lambda t: lambda rho: laws.flux(term.flux, 0, t, x, rho)
    speed = lambda c: laws.speed(term.speed, t, x, ((c,),))
    cells = _cells(face._stencil, face._grid, f=f, speed=speed, lam=face.lam, dt=face.lam * face._grid.h)
    convolved = (
        c[0][0] if hasattr(c[0][0], "shape") else laws.sensed(0, t, x, ((face.left + face.right) / 2,))
    )
    own = SimpleNamespace(
        **{name: getattr(scheme, name) for name in dir(scheme) if not name.startswith("__")}
    )
    own.average = lambda *_: convolved
    own.face_values = lambda *_: (face.left, face.right)
    return former(own, cells, None, t)


def adapt(scheme: Any) -> None:
    """Change a new class of scheme, if it is written in the old manner."""
    if hasattr(scheme, "face_values"):
        scheme.edges = lambda self, row, grid: list(self.face_values(_cells(row, grid), None))
    if len(inspect.signature(former := scheme.flux).parameters) > 2:
        scheme.flux = lambda self, face: _flux_and_signal(former, self, face)[0]
        scheme.signal = lambda self, face: _flux_and_signal(former, self, face)[1]
