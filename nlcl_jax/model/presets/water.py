"""Presets of shallow water, which is a local system. The gallery has their equations."""

from functools import partial

import jax.numpy as jnp

from nlcl_jax.model.boundaries import Obstacles, Wall
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.initial import Steps
from nlcl_jax.model.kernels import Dirac
from nlcl_jax.model.presets.laws import Named, Number, Vector, linear
from nlcl_jax.model.system import Average, Species, System


def _one(t: Number, x: Number | Vector, rho: Number) -> float:
    return 1.0


def _read(t: Number, x: Number, c: Named, name: str) -> Number:
    return c[name]


def _per_depth(t: Number, x: Number | Vector, rho: Named, name: str) -> Number:
    return rho[name] / rho["h"]


def _pressure(t: Number, x: Number | Vector, rho: Named, gravity: Scalar) -> Number:
    return gravity * rho["h"] ** 2 / 2


def dam_break(left: Scalar = 2.0, right: Scalar = 1.0, gravity: Scalar = 1.0) -> System:
    """A dam between water of the depths `left` and `right` breaks, in a closed tank, up to t = 1.5.

    The species are the depth `"h"` and the discharge `"q"`. Either depth may be 0. With the defaults no wave reaches
    a wall before t = 0.7.
    """
    carried, pushed = partial(_read, name="u"), partial(_read, name="p")
    return System(
        species={
            "h": Species(linear, carried, Steps((-1.0, 0.0, left), (0.0, 1.0, right))),
            "q": Species((linear, _one), (carried, pushed), 0.0),
        },
        averages={
            "u": Average(Dirac(), partial(_per_depth, name="q")),
            "p": Average(Dirac(), partial(_pressure, gravity=gravity)),
        },
        domain=(-1.0, 1.0),
        boundary=Wall(),
    )


def _flow(t: Number, x: Vector, c: Named) -> Vector:
    return jnp.stack([c["u"], c["v"]])


def _push(t: Number, x: Vector, c: Named, axis: int) -> Vector:
    return jnp.stack([c["p"] if k == axis else jnp.zeros_like(c["p"]) for k in range(2)])


def _hump(x: Vector, height: Scalar) -> Number:
    return 1 + height * jnp.exp(-20 * ((x[0] + 0.4) ** 2 + x[1] ** 2))


def _pier(x: Vector) -> Number:
    return jnp.maximum(jnp.abs(x[0] - 0.4), jnp.abs(x[1])) < 0.2


def basin(height: Scalar = 1.0, gravity: Scalar = 1.0) -> System:
    """A hump of water spreads in a square basin, and meets a pier and the walls, up to t = 0.9.

    The species are the depth `"h"` and the discharges `"qx"` and `"qy"`.
    """
    discharge = lambda axis: Species((linear, _one), (_flow, partial(_push, axis=axis)), 0.0)
    return System(
        species={
            "h": Species(linear, _flow, partial(_hump, height=height)),
            "qx": discharge(0),
            "qy": discharge(1),
        },
        averages={
            "u": Average(Dirac(), partial(_per_depth, name="qx")),
            "v": Average(Dirac(), partial(_per_depth, name="qy")),
            "p": Average(Dirac(), partial(_pressure, gravity=gravity)),
        },
        domain=((-1.0, 1.0), (-1.0, 1.0)),
        boundary=Wall(),
        obstacles=Obstacles(_pier),
    )
