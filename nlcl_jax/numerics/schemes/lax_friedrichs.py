"""The scheme of Amorim, Colombo and Teixeira."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.functions import with_slope
from nlcl_jax.numerics.mesh.grid import Grid
from nlcl_jax.numerics.mesh.reconstruction import larger
from nlcl_jax.numerics.methods.base import Norms, step_for
from nlcl_jax.numerics.operators.transport import Face
from nlcl_jax.numerics.schemes.finite_volume import FiniteVolume


class LaxFriedrichs(FiniteVolume):
    """The paper's scheme: first order, with numerical viscosity h²/(6·dt), so a smaller step smears more.

    With g(ρ) = f(t, x, ρ)·v(c), the flux is (g(ρ(j)) + g(ρ(j+1)))/2 − (ρ(j+1) − ρ(j))·h/(6·dt): equation (2.6) of
    Amorim, Colombo and Teixeira, "A Numerical Approach to Scalar Nonlocal Conservation Laws". It is stable while
    dt/h times the wave speed is at most 1/3.

    The convolution takes ρ(k+1/2) = (1 − blend)·ρ(k) + blend·ρ(k+1). The default is exact for cell averages;
    any other value shifts the kernel by blend·h.
    """

    limit: ClassVar[float] = 1 / 3
    riemann: ClassVar[bool] = False
    blend: Scalar

    def __init__(self, blend: Scalar = 0.0) -> None:
        self.blend = checks.scalar(blend, "LaxFriedrichs: blend")
        if checks.known(blend) and not 0 <= float(blend) <= 1:
            raise ValueError(f"LaxFriedrichs: blend must lie between 0 and 1, got {blend}.")

    def flux(self, face: Face) -> Float[Array, "*faces"]:
        """Equation (2.6) of the paper."""
        return (face.flux(face.left) + face.flux(face.right)) / 2 - (face.right - face.left) * (
            1 / (6 * face.lam)
        )

    def signal(self, face: Face) -> Float[Array, "*faces"]:
        left, right = (with_slope(face.flux, rho)[1] for rho in (face.left, face.right))
        # A kernel within a cell or two acts like the local law, which is stable while λ·|∂(f·v)/∂ρ| ≤ 1/√3.
        # Each pull is min(2·weight, 1)·speed, written so that a GPU launches nothing for the weight alone.
        pulls = (
            jnp.clip(weight * (speed + speed), -jnp.abs(speed), jnp.abs(speed))
            for weight, speed in face.feedback
        )
        local = (left + right) / 2 + sum(pulls)
        return larger(larger(jnp.abs(left), jnp.abs(right)), jnp.abs(local) * (1 / math.sqrt(3)))

    def default_dt(self, norms: Norms, grid: Grid, local: bool) -> float:
        return step_for(grid.h / 6, (1 + 2 * norms.df) * norms.v)  # the CFL condition (2.4)

    def room(self, axes: int) -> float:
        return 1 - axes / 3  # its own viscosity takes a third on each axis

    def valid(self) -> Bool[Array, ""]:
        return jnp.logical_and(self.blend >= 0, self.blend <= 1)

    def spread(self) -> int:
        return int(not checks.known(self.blend) or float(self.blend) != 0)

    def reweigh(self, weights: Float[Array, "*taps"]) -> Float[Array, "*taps"]:
        for axis in range(weights.ndim):
            weights = (1 - self.blend) * weights + self.blend * jnp.roll(weights, 1, axis)
        return weights
