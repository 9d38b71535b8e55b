"""What lies outside the domain, for the flux and for the kernel alike."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.functions import as_pytree, pointwise, trace_pointwise, with_fields


class Boundary(eqx.Module):
    """One end of the domain. A new boundary needs only `outside`."""

    closed: ClassVar[bool] = False  # True if nothing crosses it

    @abc.abstractmethod
    def outside(self, rho: jax.Array, t: jax.Array, x: jax.Array, left: bool) -> jax.Array:
        """The density in the cells just past this end, whose centres are the increasing points `x`."""

    def traced(self, dtype: Any) -> Self:
        """The same boundary with any Python function replaced by its `TracedFunction`."""
        return self


class Outflow(Boundary):
    """An open end: the end cell is repeated."""

    def outside(self, rho: jax.Array, t: jax.Array, x: jax.Array, left: bool) -> jax.Array:
        return jnp.broadcast_to(rho[:1] if left else rho[-1:], x.shape)


class Periodic(Boundary):
    """A ring: past one end lies the other."""

    def outside(self, rho: jax.Array, t: jax.Array, x: jax.Array, left: bool) -> jax.Array:
        laps = jnp.tile(rho, -(-x.size // rho.size))
        return laps[laps.size - x.size :] if left else laps[: x.size]


class Prescribed(Boundary):
    """A given density outside the domain: a number, or a function of (t, x)."""

    value: Scalar | Callable[[jax.Array, jax.Array], jax.Array]

    def __init__(self, value: Scalar | Callable[..., Any]) -> None:
        name = "Prescribed: value"
        self.value = as_pytree(value, name) if callable(value) else checks.scalar(value, name)

    def outside(self, rho: jax.Array, t: jax.Array, x: jax.Array, left: bool) -> jax.Array:
        return (
            pointwise(self.value, t, x) if callable(self.value) else jnp.full(x.shape, self.value, rho.dtype)
        )

    def traced(self, dtype: Any) -> Self:
        if not callable(self.value):
            return self
        return with_fields(self, value=trace_pointwise(self.value, "the boundary's value(t, x)", dtype))


class Wall(Boundary):
    """A closed end: nothing crosses it, and the kernel sees the density `beyond` behind it."""

    closed: ClassVar[bool] = True
    beyond: Scalar

    def __init__(self, beyond: Scalar = 0.0) -> None:
        self.beyond = checks.scalar(beyond, "Wall: beyond")

    def outside(self, rho: jax.Array, t: jax.Array, x: jax.Array, left: bool) -> jax.Array:
        return jnp.full(x.shape, self.beyond, rho.dtype)


def boundary_pair(boundary: Any) -> tuple[Boundary, Boundary]:
    """Check one boundary, or a (left, right) pair, and return the pair."""
    pair = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary, boundary)
    if len(pair) != 2 or not all(isinstance(side, Boundary) for side in pair):
        raise TypeError(
            "boundary must be Outflow(), Periodic(), Prescribed(value), Wall(), or a (left, right) pair "
            f"of them; got {boundary!r}."
        )
    if isinstance(pair[0], Periodic) != isinstance(pair[1], Periodic):
        raise ValueError(
            "boundary: Periodic() joins the two ends, so it must be on both sides or on neither."
        )
    return pair[0], pair[1]
