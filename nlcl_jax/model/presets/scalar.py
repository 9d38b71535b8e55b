"""Presets of one density on a line: the three tests of the paper, roads and a suspension."""

import math
from functools import partial

import jax.numpy as jnp

from nlcl_jax.model.boundaries import Outflow, Periodic, Prescribed, Wall
from nlcl_jax.model.checks import Scalar, known
from nlcl_jax.model.initial import Steps
from nlcl_jax.model.kernels import Bump, LookAhead
from nlcl_jax.model.presets.laws import Number, linear, logistic
from nlcl_jax.model.problem import Problem


def _falling(r: Number, vmax: Scalar) -> Number:
    return vmax * (1 - r)


def traffic(a: Scalar = -0.25, b: Scalar = 0.0, vmax: Scalar = 1.0) -> Problem:
    """The paper's section 3.1: three groups of cars join a queue, up to t = 10.

    Drivers look ahead by default, and back with `a=0, b=0.25`.
    """
    return Problem(
        flux=logistic,
        speed=partial(_falling, vmax=vmax),
        kernel=Bump(a, b),
        initial=Steps((-2.8, -1.8, 0.5), (-1.2, -0.2, 0.75), (0.6, 1.0, 0.75), (1.5, math.inf, 1.0)),
        domain=(-4.0, 3.0),
    )


def _room(r: Number) -> Number:
    return 1 - r


def total_variation(a: Scalar = 0.0, b: Scalar = 0.2) -> Problem:
    """The paper's section 3.2: the maximum principle fails and the total variation grows, up to t = 1."""
    return Problem(
        flux=linear,
        speed=_room,
        kernel=Bump(a, b),
        initial=Steps((-1.35, -0.95, 0.25), (-0.85, -0.25, 1.0), (-0.15, 0.25, 0.75)),
        domain=(-2.0, 2.0),
    )


def _cubic(r: Number) -> Number:
    return jnp.maximum(1 - r, 0) ** 3


def local_limit(a: Scalar = 0.25) -> Problem:
    """The paper's section 3.3: a kernel on [−a, a] and a non-convex local flux, up to t = 0.5.

    Later the front leaves the domain; to follow it to t = 2, use `.replace(domain=(-2, 2))`.
    """
    return Problem(
        flux=linear,
        speed=_cubic,
        kernel=Bump(-a, a),
        initial=Steps((-1.8, -1.3, 0.75), (-1.3, -0.8, 1.0)),
        domain=(-2.0, 0.0),
    )


def _wave(x: Number) -> Number:
    return 0.5 + 0.4 * jnp.sin(jnp.pi * x)


def look_ahead(length: Scalar = 0.1, shape: str = "constant", vmax: Scalar = 1.0) -> Problem:
    """A ring road on which speed falls linearly with the mean density ahead."""
    return Problem(
        flux=linear,
        speed=partial(_falling, vmax=vmax),
        kernel=LookAhead(length, shape),
        initial=_wave,
        domain=(-1.0, 1.0),
        boundary=Periodic(),
    )


def _itself(r: Number) -> Number:
    return r


def _parabolic(rho: Number, vmax: Scalar) -> Number:
    return vmax * (1 - rho**2)


def mean_velocity(length: Scalar = 0.1, shape: str = "constant", vmax: Scalar = 1.0) -> Problem:
    """The same ring road, with drivers who adopt the mean of the speeds vmax·(1 − ρ²) ahead."""
    return look_ahead(length, shape).replace(speed=_itself, sensed=partial(_parabolic, vmax=vmax))


def _limited(t: Number, x: Number, rho: Number, drop: Scalar) -> Number:
    return (1 - drop * jnp.sin(jnp.pi * t / 2) ** 2 * jnp.exp(-((x / 0.2) ** 2))) * rho


def speed_limit(length: Scalar = 0.1, drop: Scalar = 0.6, inflow: Scalar = 0.3) -> Problem:
    """An open road whose limit near x = 0 dips by the fraction `drop` at t = 1 and is back at t = 2."""
    return Problem(
        flux=partial(_limited, drop=drop),
        speed=_room,
        kernel=LookAhead(length, "linear"),
        initial=Steps((-math.inf, math.inf, inflow)),
        domain=(-1.0, 1.0),
        boundary=(Prescribed(inflow), Outflow()),
    )


def _in_fog(t: Number, x: Number, length: Scalar, thickness: Scalar, drift: Scalar) -> LookAhead:
    return LookAhead(length * (1 - thickness * jnp.cos(jnp.pi * (x - drift * t) / 2) ** 8), "linear")


def fog(length: Scalar = 0.4, thickness: Scalar = 0.85, drift: Scalar = 0.2) -> Problem:
    """A ring road on which a drifting bank of fog takes the share `thickness` of the drivers' sight, up to t = 2.

    The kernel depends on t and x, so a run needs `reach=(-length, 0)`.
    """
    return look_ahead().replace(
        speed=_room, kernel=partial(_in_fog, length=length, thickness=thickness, drift=drift)
    )


def _hindered(r: Number) -> Number:
    return (1 - r) ** 4


def sedimentation(a: Scalar = 0.05, concentration: Scalar = 0.2) -> Problem:
    """A suspension settles in a closed vessel, hindered by its concentration within a distance `a`.

    x is depth. The kernel sees clear liquid above the surface and packed solid below the floor.
    """
    return Problem(
        flux=logistic,
        speed=_hindered,
        kernel=Bump(-a, a),
        initial=Steps((-math.inf, math.inf, concentration)),
        domain=(0.0, 1.0),
        boundary=(Wall(0.0), Wall(1.0)),
    )


def _compressive(t: Number, x: Number, rho: Number, gel: Scalar, stiffness: Scalar) -> Number:
    return jnp.where(rho > gel, stiffness, 0.0)


def compression(
    a: Scalar = 0.05, concentration: Scalar = 0.2, gel: Scalar = 0.3, stiffness: Scalar = 0.005
) -> Problem:
    """`sedimentation` of flocs that touch above the concentration `gel`, and then resist compression.

    The diffusion is `stiffness` in that sediment, and zero in the suspension above it.
    """
    return sedimentation(a, concentration).replace(
        diffusion=partial(_compressive, gel=gel, stiffness=stiffness)
    )


def _ripple(x: Number) -> Number:
    return 0.5 + 0.1 * jnp.exp(-((x / 0.1) ** 2))


def reaction_time(delay: Scalar = 0.4, memory: Scalar = 0.0, length: Scalar = 0.15) -> Problem:
    """A ring road whose drivers react to what they saw `delay` ago. A ripple grows into a jam.

    With `memory` they react to a fading mean of the past. A traced `delay` may be up to 1.
    """
    return look_ahead(length).replace(
        flux=logistic,
        initial=_ripple,
        delay=delay,
        memory=memory,
        max_delay=max(1.0, float(delay)) if known(delay) else 1.0,
    )
