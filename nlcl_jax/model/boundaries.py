"""What lies outside the domain, for the flux and for the kernel alike."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.functions import Function, Printed, as_pytree, pointwise

Inside = Float[Array, " cells"]
Outside = Float[Array, " ghosts"]


class Boundary(Printed, Tree):
    """One end of the domain. A new boundary needs only `outside`."""

    closed: ClassVar[bool] = False  # True if the scheme's flux does not cross it

    @abc.abstractmethod
    def outside(self, rho: Inside, t: Float[Array, ""], x: Outside, left: bool) -> Outside:
        """The density in the cells just past this end, whose centres are the increasing points `x`."""


Ends = tuple[Boundary, Boundary]
Boundaries = (
    Boundary | Sequence[Boundary | Sequence[Boundary]]
)  # one for all sides, or nested as the domain is


class Outflow(Boundary):
    """An open end: the end cell is repeated."""

    def outside(self, rho: Inside, t: Float[Array, ""], x: Outside, left: bool) -> Outside:
        return jnp.broadcast_to(rho[:1] if left else rho[-1:], x.shape)


class Periodic(Boundary):
    """A ring: past one end lies the other."""

    def outside(self, rho: Inside, t: Float[Array, ""], x: Outside, left: bool) -> Outside:
        laps = jnp.tile(rho, -(-x.size // rho.size))
        return laps[laps.size - x.size :] if left else laps[: x.size]


class Prescribed(Boundary):
    """A given density outside the domain: a number, or a function of (t, x)."""

    value: Scalar | Function

    def __init__(self, value: Scalar | Function) -> None:
        name = "Prescribed: value"
        self.value = as_pytree(value, name) if callable(value) else checks.scalar(value, name)

    def outside(self, rho: Inside, t: Float[Array, ""], x: Outside, left: bool) -> Outside:
        if callable(self.value):
            return pointwise(self.value, t, x)
        return jnp.full(x.shape, self.value, rho.dtype)


class Wall(Boundary):
    """A closed end: nothing crosses it, and the kernel sees the density `beyond` behind it."""

    closed: ClassVar[bool] = True
    beyond: Scalar

    def __init__(self, beyond: Scalar = 0.0) -> None:
        self.beyond = checks.scalar(beyond, "Wall: beyond")

    def outside(self, rho: Inside, t: Float[Array, ""], x: Outside, left: bool) -> Outside:
        return jnp.full(x.shape, self.beyond, rho.dtype)


class Inflow(Boundary):
    """An end through which mass enters at `rate`, a number or a function of t; in the plane, per unit length.

    A negative rate draws mass out. The kernel sees the density `beyond` behind it.
    """

    closed: ClassVar[bool] = True
    rate: Scalar | Function
    beyond: Scalar

    def __init__(self, rate: Scalar | Function, beyond: Scalar = 0.0) -> None:
        self.rate = as_pytree(rate, "Inflow: rate") if callable(rate) else checks.scalar(rate, "Inflow: rate")
        self.beyond = checks.scalar(beyond, "Inflow: beyond")

    def outside(self, rho: Inside, t: Float[Array, ""], x: Outside, left: bool) -> Outside:
        return jnp.full(x.shape, self.beyond, rho.dtype)


class Obstacles(Printed):
    """Cells whose centre has `inside(x)` true, or positive, are solid.

    They hold no mass, and nothing crosses their faces. Kernels see the density `beyond` there.
    """

    inside: Function
    beyond: Scalar

    def __init__(self, inside: Function, beyond: Scalar = 0.0) -> None:
        self.inside = as_pytree(inside, "Obstacles: inside")
        self.beyond = checks.scalar(beyond, "Obstacles: beyond")


def checked_obstacles(obstacles: object) -> Obstacles | None:
    if obstacles is not None and not isinstance(obstacles, Obstacles):
        raise TypeError(f"obstacles must be Obstacles(inside), got {obstacles!r}.")
    return obstacles


def _pair(given: object) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, tuple | list) else (given, given)


def sides_by_axis(boundary: object, axes: int) -> tuple[Ends, ...]:
    """The checked (left, right) pair, and in the plane (bottom, top) after it."""
    pairs = [_pair(pair) for pair in (_pair(boundary) if axes == 2 else [boundary])]
    flat = axes == 2 and isinstance(boundary, tuple | list) and isinstance(boundary[0], Boundary)
    if (
        flat
        or len(pairs) != axes
        or not all(len(p) == 2 and all(isinstance(s, Boundary) for s in p) for p in pairs)
    ):
        nested = "a (left, right) pair" if axes == 1 else "((left, right), (bottom, top))"
        raise TypeError(
            "boundary must be Outflow(), Periodic(), Prescribed(value), Wall(), Inflow(rate), or "
            f"{nested} of them; got {boundary!r}."
        )
    if any(isinstance(first, Periodic) != isinstance(last, Periodic) for first, last in pairs):
        raise ValueError(
            "boundary: Periodic() joins the two ends, so it must be on both sides or on neither."
        )
    return tuple(pairs)


def checked_sides(boundary: object, axes: int) -> Any:
    """The (left, right) pair on the line, or ((left, right), (bottom, top)) in the plane."""
    pairs = sides_by_axis(boundary, axes)
    return pairs[0] if axes == 1 else pairs
