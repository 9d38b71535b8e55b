"""Presets of crowds and swarms in the plane. The gallery has their equations and sources."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool

from nlcl_jax.model.boundaries import Obstacles, Outflow, Wall
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.kernels import Shaped
from nlcl_jax.model.plane_kernels import Radial
from nlcl_jax.model.presets.laws import Named, Number, Vector, density_of, linear, logistic
from nlcl_jax.model.system import Average, Species, System


def _dome(s: Number, power: int) -> Number:
    return (1 - s**2) ** power


def _sight(radius: Scalar) -> Radial:
    return Radial(partial(_dome, power=3), radius)


def _heap(x: Vector, height: Scalar, radius: float, center: tuple[float, float]) -> Number:
    squared = (x[0] - center[0]) ** 2 + (x[1] - center[1]) ** 2
    return height * jnp.maximum(1 - squared / radius**2, 0) ** 4


def _veering(heading: Vector, g: Vector, avoid: Scalar) -> Vector:
    """People keep their heading, but turn away from where it is more crowded."""
    return heading - avoid * g / jnp.sqrt(1 + g @ g)


def _walking(
    t: Number, x: Vector, c: Named, heading: tuple[float, float], avoid: Scalar, sees: str
) -> Vector:
    return _veering(jnp.array(heading, x.dtype), c[sees], avoid)


def _block(x: Vector, density: Scalar) -> Number:
    return jnp.where((x[0] > 0.5) & (x[0] < 3.5) & (jnp.abs(x[1]) < 0.6), density, 0.0)


def corridor(radius: Scalar = 0.7, avoid: Scalar = 0.4, density: Scalar = 0.6) -> System:
    """A block of `"people"` walks along a corridor and splits into lanes by t = 1. A smaller `radius` gives more."""
    speed = partial(_walking, heading=(1.0, 0.0), avoid=avoid, sees="g")
    return System(
        species={"people": Species(logistic, speed, partial(_block, density=density))},
        averages={"g": Average(_sight(radius), gradient=True)},
        domain=((0.0, 5.0), (-1.2, 1.2)),
        boundary=((Outflow(), Outflow()), (Wall(), Wall())),
    )


def _cone(x: Vector, angle: Scalar, radius: Scalar) -> Number:
    """It fades to zero at its sides and at its rim, so that it has derivatives in both."""
    r = jnp.sqrt(x[0] ** 2 + x[1] ** 2)
    return jnp.maximum(-x[0] / r - jnp.cos(angle), 0) * jnp.maximum(radius - r, 0)


def _watchful(t: Number, x: Vector, c: Named, avoid: Scalar) -> Vector:
    return _veering(jnp.stack([1 - c["seen"], jnp.zeros_like(c["seen"])]), c["g"], avoid)


def vision(angle: Scalar = 0.8, radius: Scalar = 0.7, avoid: Scalar = 0.4) -> System:
    """The `"people"` of `corridor` react only to those within `angle` radians of their heading, up to t = 1.5."""
    cone = Shaped(partial(_cone, angle=angle, radius=radius), (-radius, -radius), (radius, radius))
    return corridor().replace(
        species={"people": Species(logistic, partial(_watchful, avoid=avoid), partial(_block, density=0.6))},
        averages={"seen": Average(cone), "g": Average(cone, gradient=True)},
    )


def _leaving(t: Number, x: Vector, c: Named, avoid: Scalar, aim: Scalar) -> Vector:
    way = jnp.array([4.5 - x[0], aim - x[1]])
    return _veering(way / jnp.sqrt(way @ way), c["g"], avoid)


def _audience(x: Vector) -> Number:
    return jnp.where(x[0] < 1.5, 0.25 * jnp.sin(jnp.pi * x[0] / 1.5) ** 2, 0)


def _masonry(x: Vector, column: Scalar) -> Bool[Array, ""]:
    partition = (x[0] > 3) & (x[0] < 3.25) & (jnp.abs(x[1]) > 0.5)
    return partition | (jnp.maximum(jnp.abs(x[0] - 2), jnp.abs(x[1] - column)) < 0.125)


def room(avoid: Scalar = 0.6, aim: Scalar = 0.0, radius: Scalar = 0.5, column: Scalar = 0.25) -> System:
    """`"people"` leave a room past a column, through a door at x = 3. They head for the point (4.5, `aim`).

    The column is centred at (2, `column`); like any obstacle, it has no derivative in its place. With a multiple
    of 8 cells to the unit, the edges of the walls lie on faces.
    """
    speed = partial(_leaving, avoid=avoid, aim=aim)
    return System(
        species={"people": Species(logistic, speed, _audience, diffusion=0.01)},
        averages={"g": Average(_sight(radius), gradient=True)},
        domain=((0.0, 4.0), (-1.0, 1.0)),
        boundary=((Wall(1.0), Outflow()), (Wall(1.0), Wall(1.0))),
        obstacles=Obstacles(partial(_masonry, column=column), beyond=1.0),
    )


def crossing(avoid: Scalar = 0.5, radius: Scalar = 0.4, density: Scalar = 0.4) -> System:
    """One group walks `"east"` and one `"north"`, and each veers from the other as they cross, up to t = 2.5."""

    def group(heading: tuple[float, float], other: str) -> Species:
        speed = partial(_walking, heading=heading, avoid=avoid, sees=f"{other}_slope")
        initial = partial(_heap, height=density, radius=1.0, center=(-heading[0], -heading[1]))
        return Species(logistic, speed, initial, diffusion=0.01)

    return System(
        species={"east": group((1.0, 0.0), "north"), "north": group((0.0, 1.0), "east")},
        averages={
            f"{name}_slope": Average(_sight(radius), partial(density_of, name=name), gradient=True)
            for name in ("east", "north")
        },
        domain=((-2.0, 2.0), (-2.0, 2.0)),
        boundary=Outflow(),
    )


def _uphill(t: Number, x: Vector, c: Named, attraction: Scalar) -> Vector:
    return attraction * c["g"]


def aggregation(attraction: Scalar = 1.0, radius: Scalar = 1.25) -> System:
    """A `"swarm"` climbs the gradient of its own average, and contracts towards a point, up to t = 0.5."""
    initial = partial(_heap, height=10.0, radius=0.5, center=(0.0, 0.0))
    return System(
        species={"swarm": Species(linear, partial(_uphill, attraction=attraction), initial)},
        averages={"g": Average(Radial(partial(_dome, power=1), radius), gradient=True)},
        domain=((-1.0, 1.0), (-1.0, 1.0)),
        boundary=Wall(),
    )


def _potential(s: Number) -> Number:
    return jnp.log(s) / (2 * jnp.pi)


def _repelled(t: Number, x: Vector, c: Named, attraction: Scalar, repulsion: Scalar) -> Vector:
    return repulsion * c["g"] - attraction * x


def _two_heaps(x: Vector) -> Number:
    return _heap(x, 8.0, 0.4, (-0.5, -0.3)) + _heap(x, 8.0, 0.4, (0.5, 0.3))


def newtonian(attraction: Scalar = 1.0, repulsion: Scalar = 1.0) -> System:
    """A `"swarm"` with a Newtonian repulsion is drawn to the origin, and by t = 4 is a uniform disc.

    Its density there is 2·attraction/repulsion.
    """
    speed = partial(_repelled, attraction=attraction, repulsion=repulsion)
    return System(
        species={"swarm": Species(linear, speed, _two_heaps)},
        averages={"g": Average(Radial(_potential, 2.0, normalize=False), gradient=True)},
        domain=((-1.0, 1.0), (-1.0, 1.0)),
        boundary=Wall(),
    )
