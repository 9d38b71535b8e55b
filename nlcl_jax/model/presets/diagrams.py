"""The usual fundamental diagrams, each as the `speed` of a problem whose flux is `rho`.

With `Dirac()` the flow is ρ·V(ρ). With a kernel, drivers take the speed V of the density that they see. Every
argument may be traced, and each law and its derivatives are finite from vacuum to beyond the jam.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from nlcl_jax.model.checks import Scalar, positive

__all__ = ["drake", "greenberg", "greenshields", "newell", "pipes", "smulders", "triangular", "underwood"]

Density = Float[Array, "*points"]
SpeedLaw = Callable[[Density], Density]


def _law(formula: Callable[..., Density], **parameters: Scalar) -> SpeedLaw:
    """The parameters become leaves of the problem, so that laws of one kind share a compilation."""
    return Partial(formula, **{name: positive(value, name) for name, value in parameters.items()})


def _greenshields(r: Density, vmax: Scalar, rho_max: Scalar) -> Density:
    return vmax * jnp.maximum(1 - r / rho_max, 0)


def greenshields(vmax: Scalar, rho_max: Scalar) -> SpeedLaw:
    """V = vmax·(1 − r/ρmax): the flow is a parabola."""
    return _law(_greenshields, vmax=vmax, rho_max=rho_max)


def _triangular(r: Density, vmax: Scalar, w: Scalar, rho_max: Scalar) -> Density:
    return w * jnp.maximum(rho_max / jnp.maximum(r, rho_max * w / (vmax + w)) - 1, 0)


def triangular(vmax: Scalar, w: Scalar, rho_max: Scalar) -> SpeedLaw:
    """V = min(vmax, w·(ρmax/r − 1)): every wave in a jam travels upstream at the speed w."""
    return _law(_triangular, vmax=vmax, w=w, rho_max=rho_max)


def _smulders(r: Density, vmax: Scalar, w: Scalar, rho_max: Scalar) -> Density:
    return jnp.maximum(rho_max - r, 0) * w / jnp.maximum(r, rho_max * w / vmax)


def smulders(vmax: Scalar, w: Scalar, rho_max: Scalar) -> SpeedLaw:
    """V = min(vmax·(1 − r/ρmax), w·(ρmax/r − 1)): Greenshields in free flow, and triangular in a jam."""
    return _law(_smulders, vmax=vmax, w=w, rho_max=rho_max)


def _greenberg(r: Density, vmax: Scalar, w: Scalar, rho_max: Scalar) -> Density:
    return jnp.clip(-w * jnp.log(jnp.maximum(r / rho_max, 1e-12)), 0, vmax)


def greenberg(vmax: Scalar, w: Scalar, rho_max: Scalar) -> SpeedLaw:
    """V = min(vmax, w·log(ρmax/r))."""
    return _law(_greenberg, vmax=vmax, w=w, rho_max=rho_max)


def _newell(r: Density, vmax: Scalar, w: Scalar, rho_max: Scalar) -> Density:
    gap = jnp.maximum(1 / jnp.maximum(r / rho_max, 1e-6) - 1, 0)
    return -vmax * jnp.expm1(-w / vmax * gap)


def newell(vmax: Scalar, w: Scalar, rho_max: Scalar) -> SpeedLaw:
    """V = vmax·(1 − exp(−w/vmax·(ρmax/r − 1))), of Newell and Franklin: the triangle with its corner rounded."""
    return _law(_newell, vmax=vmax, w=w, rho_max=rho_max)


def _pipes(r: Density, vmax: Scalar, rho_max: Scalar, power: Scalar) -> Density:
    return vmax * jnp.maximum(1 - jnp.maximum(r / rho_max, 1e-15) ** power, 0)


def pipes(vmax: Scalar, rho_max: Scalar, power: Scalar) -> SpeedLaw:
    """V = vmax·(1 − (r/ρmax)^power), of Pipes and Munjal."""
    return _law(_pipes, vmax=vmax, rho_max=rho_max, power=power)


def _underwood(r: Density, vmax: Scalar, rho_c: Scalar) -> Density:
    return vmax * jnp.exp(-r / rho_c)


def underwood(vmax: Scalar, rho_c: Scalar) -> SpeedLaw:
    """V = vmax·exp(−r/ρc). The flow peaks at ρc, and traffic never quite stops."""
    return _law(_underwood, vmax=vmax, rho_c=rho_c)


def _drake(r: Density, vmax: Scalar, rho_c: Scalar) -> Density:
    return vmax * jnp.exp(-((r / rho_c) ** 2) / 2)


def drake(vmax: Scalar, rho_c: Scalar) -> SpeedLaw:
    """V = vmax·exp(−(r/ρc)²/2). The flow peaks at ρc, and traffic never quite stops."""
    return _law(_drake, vmax=vmax, rho_c=rho_c)
