"""A model read as a law of traffic: the speed at a density, and the density at a speed."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.bisection import bisect
from nlcl_jax.calibration.fits.models import Model, Real, as_system, kernel_of, terms
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.functions import pointwise, with_slope
from nlcl_jax.model.kernels import Dirac, Points
from nlcl_jax.model.system import Average, Species

EMPTY, PACKED = 1e-12, 1e12  # every density lies between these, in any unit
HALVINGS = 48
# Shares of the free speed. Below CRAWL a law that never stops would ask for an infinite density. Above KNEE a
# law may be flat. From FREE[0] to FREE[1] a measured speed goes from congested to possibly free.
CRAWL, KNEE, FREE = 1e-3, 0.98, (0.8, 0.95)


def _velocity(species: Species, t: Real, x: Real, rho: Real, c: dict[str, Real]) -> Real:
    rho = jnp.maximum(rho, EMPTY)
    pairs = zip(terms(species.flux), terms(species.speed), strict=True)
    return jnp.asarray(sum(flux(t, x, rho) / rho * speed(t, x, c) for flux, speed in pairs))


def _mass(average: Average) -> Scalar:
    """What the average makes of a field that is 1 everywhere."""
    if isinstance(kernel := kernel_of(average), Dirac) or average.gradient:
        return 0.0 if average.gradient else 1.0
    return kernel.cdf(jnp.asarray(kernel.support()[1], float))


def _sensed(average: Average, name: str) -> Callable[[Real, Real, Real], Real]:
    """J(t, x, ρ) of the one species."""
    return lambda t, x, rho: rho if average.sensed is None else average.sensed(t, x, {name: rho})


def steady_speed(model: Model) -> Callable[[Real, Real, Real], Real]:
    """The speed at (t, x) of traffic that has the density `rho` as far as drivers see."""
    system, name, species = as_system(model)
    seen = {key: (_mass(one), _sensed(one, name)) for key, one in system.averages.items()}
    c = lambda t, x, rho: {key: mass * sensed(t, x, rho) for key, (mass, sensed) in seen.items()}
    return lambda t, x, rho: _velocity(species, t, x, rho, c(t, x, rho))


def speeds(
    model: Model,
    t: Float[Array, " time"],
    x: Float[Array, " cells"],
    rho: Float[Array, "time cells"],
    at: slice,
) -> Float[Array, "time at"]:
    """The speed, flow over density, in the cells `at`. The first and the last cell go on for ever."""
    system, name, species = as_system(model)
    t, faces = t[:, None], (x[1:] + x[:-1]) / 2

    def convolved(average: Average) -> Float[Array, "time at"]:
        values = pointwise(_sensed(average, name), t, x[None], rho)
        if isinstance(kernel := kernel_of(average), Dirac):
            return values[:, at]
        response = kernel.density if average.gradient else kernel.cdf  # to a unit jump
        weights = pointwise(response, x[None, at] - faces[:, None])
        return _mass(average) * values[:, :1] + jnp.matmul(jnp.diff(values), weights, precision="highest")

    c = {key: convolved(average) for key, average in system.averages.items()}
    velocity = lambda t, x, rho, *seen: _velocity(species, t, x, rho, dict(zip(c, seen, strict=True)))
    return pointwise(velocity, t, x[None, at], rho[:, at], *c.values())


def _inverse(law: Callable[[Real], Real], speed: Real) -> Real:
    """The density at which a falling law has this speed, with its derivatives in all that the law holds."""

    def is_light(log_rho: Real) -> Bool[Array, ""]:
        value, slope = with_slope(law, jnp.exp(log_rho))
        # Past the jam a law may be NaN, or rise again. Both count as too dense.
        return (value > speed) & (slope * jnp.exp(log_rho) < 1e-4 * value)

    lowest, width = (jnp.full_like(speed, math.log(size)) for size in (EMPTY, PACKED / EMPTY))
    rho = jnp.exp(bisect(is_light, lowest, width, HALVINGS))
    value, slope = with_slope(law, rho)
    slope, miss = jax.lax.stop_gradient(slope), value - speed
    return rho - (miss - jax.lax.stop_gradient(miss)) / jnp.where(slope < 0, slope, -jnp.inf)


def density_at(model: Model, t: Points, x: Points, speed: Points, measured: Points | None) -> Points:
    """The density at which steady traffic has the measured speed, elementwise.

    Where the law is flat, as a triangular one is in free flow, speed says only that the density is below the
    knee. There the `measured` density, if any, says how far.
    """
    steady = steady_speed(model)

    def point(t: Real, x: Real, speed: Real, measured: Real) -> Real:
        law = lambda rho: steady(t, x, rho)
        free = law(jnp.full_like(speed, EMPTY))
        wanted = jnp.stack([jnp.clip(speed, CRAWL * free, KNEE * free), KNEE * free])
        rho, knee = jax.vmap(lambda speed: _inverse(law, speed))(wanted)
        freedom = jnp.clip((speed / free - FREE[0]) / (FREE[1] - FREE[0]), 0, 1)
        return rho - freedom * jnp.maximum(knee - jnp.maximum(measured, 0), 0)

    return pointwise(point, t, x, speed, jnp.full_like(speed, PACKED) if measured is None else measured)
