"""The diffusive flux −ε ∂ρ/∂x, with a prescribed density taken on the boundary itself."""

from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.backend.views import part
from nlcl_jax.model.boundaries import Prescribed
from nlcl_jax.model.equations import BalanceLaw, Equations
from nlcl_jax.model.functions import pointwise
from nlcl_jax.numerics.mesh.ghost_cells import Mesh, Padded
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import Values

# The cell beside a prescribed end is half a cell from its value, which makes it so much stiffer than the others.
AT_PRESCRIBED_END = 1.5


def diffusion_rate(equations: Equations, grids: tuple[Grid, ...], at_ends: bool) -> Array | None:
    """The greatest Σ 2ε/h² of a species, or None with no diffusion. `at_ends` counts the prescribed ends too."""

    def rate(one: BalanceLaw) -> Array:
        stiffer = [at_ends and any(isinstance(side, Prescribed) for side in pair) for pair in one.sides]
        return one.diffusion * sum(
            2 * AT_PRESCRIBED_END**k / g.h**2 for k, g in zip(stiffer, grids, strict=True)
        )

    rates = [rate(one) for one in equations.species if one.diffusion is not None]
    return reduce(jnp.maximum if is_traced(rates) else max, rates) if rates else None


@cache
def _extrapolation(degree: int, count: int) -> list[list[float]]:
    """[k][m]: the share in ghost cell k of the value on the boundary (m = 0) and of inner cell m − 1.

    They continue the polynomial that has that value and the averages of the first `degree` cells.
    """
    powers = np.arange(1, degree + 2)
    mean = lambda cell: ((cell + 1.0) ** powers - float(cell) ** powers) / powers
    known = np.array([powers == 1, *map(mean, range(degree))], float)
    return (np.array([mean(-1 - k) for k in range(count)]) @ np.linalg.inv(known)).tolist()


def _on_boundary(mesh: Mesh, side: Prescribed, t: Array, axis: int, end: int) -> Values:
    """The prescribed density on one side, in each row of a padded array."""
    if not callable(side.value):
        return jnp.asarray(side.value, t.dtype)
    starts, shape = (
        [-m.left for m in mesh.margins],
        [n + m.taps for n, m in zip(mesh.cells, mesh.margins, strict=True)],
    )
    starts[axis], shape[axis] = 0, 1
    x, grid = list(mesh.points(None, starts, shape)), mesh.grids[axis]
    # Just outside, since a function may be written for the outside alone, as in `jnp.where(x < 0, a, b)`.
    rounding = 4 * float(jnp.finfo(t.dtype).eps) * max(abs(grid.position(0)), abs(grid.position(grid.cells)))
    x[axis] = jnp.full_like(x[axis], grid.position(end * grid.cells) + (2 * end - 1) * rounding)
    return mesh.mean(pointwise(side.value, t, tuple(x)), None)


def diffusive_flux(
    mesh: Mesh, one: BalanceLaw, padded: Padded, t: Array, axis: int, width: int, obstacles: bool
) -> Values:
    """On the faces across one axis, from `width` cells on each side."""
    rho, cells, margin = padded.rho, mesh.cells[axis], mesh.margins[axis]
    index = mesh.index(axis, -margin.left, rho.shape[axis])
    degree = 1 if obstacles or cells < 8 else max(mesh.profile.degree, 1)
    for end, side in enumerate(one.sides[axis]):
        if isinstance(side, Prescribed):
            # A ghost cell that held the prescribed value would put that value half a cell outside.
            inward = lambda k, end=end: cells - 1 - k if end else k
            inner = [part(padded.rho, margin.left + inward(k), 1, mesh.last(axis)) for k in range(degree)]
            value = _on_boundary(mesh, side, t, axis, end)
            for k, shares in enumerate(_extrapolation(degree, mesh.profile.halo // 2 * 2 + 1)):
                ghost = value + sum(share * (u - value) for share, u in zip(shares[1:], inner, strict=True))
                rho = jnp.where(index == inward(-1 - k), ghost, rho)
    around = mesh.around(Padded(rho, padded.blocked), axis, width)[0]
    return -jnp.asarray(one.diffusion / mesh.grids[axis].h, rho.dtype) * mesh.profile.change(around)
