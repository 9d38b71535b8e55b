"""Averages extrapolated in time, between exact convolutions that check the extrapolation and set its pace."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.conditional import conditional_update
from nlcl_jax.backend.tracing import batch_max
from nlcl_jax.backend.views import materialise
from nlcl_jax.numerics.mesh.reconstruction import Values

_NODES = 4  # of the polynomial, a cubic
_LONGEST = 48  # the most steps between two convolutions
_SAFETY = 0.1  # the share of the allowed error that the pace aims at


class TimeExtrapolation(NamedTuple):
    """Newton's polynomial through the last exact values. Time is counted in steps since the latest."""

    differences: list[list[Values]]  # [entry][order]
    nodes: Float[Array, " nodes"]
    age: Float[Array, ""]
    stride: Float[Array, ""]  # the age at which the next exact convolution is due
    missed: Bool[Array, ""]

    @classmethod
    def blank(cls, like: list[Values]) -> "TimeExtrapolation":
        dtype = like[0].dtype
        one, zeros = jnp.ones((), dtype), [[jnp.zeros(c.shape, dtype) for _ in range(_NODES)] for c in like]
        return cls(zeros, -jnp.arange(_NODES, dtype=dtype), one, one, jnp.asarray(False))

    def values(self) -> list[Values]:
        term = lambda total, pair: pair[0] + (self.age - pair[1]) * total
        return [reduce(term, list(zip(d, self.nodes, strict=True))[-2::-1], d[-1]) for d in self.differences]

    def error(self, exact: list[Values], allowed: list[Array]) -> Float[Array, ""]:
        """How far the extrapolation is off, as a share of what is allowed."""
        gaps = zip(exact, self.values(), allowed, strict=True)
        return jax.lax.stop_gradient(
            reduce(jnp.maximum, (jnp.abs(c - guess).max() / most for c, guess, most in gaps))
        )

    def _corrected(self, exact: list[Values], allowed: list[Array]) -> "TimeExtrapolation":
        error = self.error(exact, allowed)
        nodes = jnp.concatenate([jnp.zeros_like(self.nodes[:1]), self.nodes[:-1] - self.age])
        differences = [[c] for c in exact]
        for new, old in zip(differences, self.differences, strict=True):
            for k in range(1, _NODES):
                new.append((old[k - 1] - new[-1]) * (1 / nodes[k]))
        # The error grows as the product of the distances to the nodes.
        strides = jnp.arange(1, _LONGEST + 1, dtype=nodes.dtype)
        expected = error * jnp.prod(strides[:, None] - nodes[None], axis=1) / jnp.prod(self.age - self.nodes)
        stride = jnp.where((expected <= _SAFETY) & (strides <= self.age + 1), strides, 1).max()
        failed = ~jnp.isfinite(exact[0].ravel()[0])  # such a run must not slow the others in its batch
        stride = -batch_max(-jnp.where(failed, _LONGEST, stride))
        return TimeExtrapolation(
            differences, nodes, jnp.zeros_like(stride), stride, self.missed | ((self.age > 1) & (error > 1))
        )

    def now(
        self, exact: Callable[[], list[Values]], allowed: list[Array]
    ) -> tuple["TimeExtrapolation", list[Values]]:
        """The extrapolation, corrected if that is due, and the averages at its age."""
        extrapolation = conditional_update(
            self.age >= self.stride, lambda own: own._corrected(exact(), allowed), self
        )
        return extrapolation, [materialise(c) for c in extrapolation.values()]
