"""The discrete entropy inequality of the paper's scheme."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.compiling import compiled
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.functions import pointwise, with_fields
from nlcl_jax.model.problem import Problem
from nlcl_jax.numerics.mesh.grid import GivenReach
from nlcl_jax.numerics.methods.finite_volume import FiniteVolumeMethod
from nlcl_jax.numerics.planning.arguments import plan_run
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.studies.inputs import check_papers_form


def entropy_residual(
    problem: Problem,
    rho: ArrayLike,
    k: ArrayLike,
    *,
    dt: float,
    t: Scalar = 0.0,
    blend: Scalar = 0.0,
    reach: GivenReach = None,
) -> Float[Array, "*levels cells"]:
    """The left side of the entropy inequality in each cell, for one step of `LaxFriedrichs(blend)` from `rho` at `t`.

    Under the CFL condition it is at most zero, to rounding, for every level `k`. For an array of levels the
    result has the shape `k.shape + rho.shape`. It works under `jit` and `vmap`; `dt` and `reach` are as in `solve`.
    """
    check_papers_form(problem, "The entropy inequality")
    rho = checks.vector(rho, "rho", checks.intervals(problem.domain))
    plan = plan_run(with_fields(problem, initial=rho), LaxFriedrichs(blend), rho.size, reach, "auto", None)
    cells = plan.sound_method(0.0, checks.time_step(dt))
    dtype = plan.layout.dtype
    return _residual(cells, jnp.asarray(k, dtype), jnp.asarray(checks.scalar(t, "t"), dtype))


@compiled()
def _residual(
    cells: FiniteVolumeMethod, levels: Float[Array, "*levels"], t: Float[Array, ""]
) -> Float[Array, "*levels cells"]:
    (rho,), lam, mesh = cells.initial.rho, cells.dt / cells.grids[0].h, cells.wide
    (after,) = cells.advance(cells.initial, t, jnp.ones_like(t)).state.rho
    beside, closed = mesh.around(cells.padded(mesh, (rho,), t)[0], 0, 1)
    sides, v = jnp.stack(beside), cells.face_speeds(cells.initial, t)[0][0][0]
    v = v if closed is None else jnp.where(closed, 0, v)

    def g(u: Float[Array, "#faces"]) -> Float[Array, " faces"]:
        return pointwise(cells.equations.species[0].terms[0][0].flux, t, mesh.points(0), u) * v

    def flux(u: Float[Array, "2 faces"]) -> Float[Array, " faces"]:  # equation (2.6), with c held fixed
        return (g(u[0]) + g(u[1])) / 2 - (u[1] - u[0]) / (6 * lam)

    def residual(k: Float[Array, ""]) -> Float[Array, " cells"]:
        entropy_flux = flux(jnp.maximum(sides, k)) - flux(jnp.minimum(sides, k))
        source = jnp.sign(after - k) * jnp.diff(g(k))  # the paper prints this term without its factors v(c)
        return jnp.abs(after - k) - jnp.abs(rho - k) + lam * (jnp.diff(entropy_flux) + source)

    residuals = jax.vmap(residual)(levels.ravel()).reshape(*levels.shape, rho.size)
    return jnp.where(cells.fault == 0, residuals, jnp.nan)
