"""Zalesak's limiter, on a whole step, which makes a scheme of high order keep the bounds.

Each face takes as much of its high-order flux as leaves both of its cells within the bounds, and for the rest the
first-order flux. Each cell does the same with its sources. Away from the bounds nothing changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.views import join, materialise, neighbours, part, smaller
from nlcl_jax.model.boundaries import Periodic
from nlcl_jax.model.equations import Sides
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.operators.bounds import Bounds


def _positive(u: Values) -> Values:
    return jnp.where(u > 0, u, 0.0)


@dataclass
class Correction:
    """What the high-order step of one species adds to its first-order step.

    Attributes:
        low: the density after the first-order step.
        extra: for each axis, λ times what the high-order flux adds.
        added: dt times what the high-order source adds, if there is a source.
        size: that of the density.
    """

    low: Values
    extra: Sequence[Values]
    added: Values | None
    bounds: Bounds
    size: Float[Array, ""]
    sides: Sides

    def _allowed(self, sign: int, bound: Array) -> Values:
        finfo = jnp.finfo(self.low.dtype)
        push = 0.0 if self.added is None else _positive(sign * self.added)
        for axis, flux in enumerate(self.extra, -self.low.ndim):
            before, after = neighbours(flux, 2, axis)
            push += _positive(sign * before) + _positive(-sign * after)
        room = sign * (jnp.where(jnp.isfinite(bound), bound, 0.0) - self.low)
        # Where a source or the boundary takes even the first-order step across the bound, it does not apply.
        binds = (
            jnp.isfinite(bound) & (room >= -(float(finfo.eps) ** 0.5) * self.size) & (push > _positive(room))
        )
        return materialise(jnp.where(binds, _positive(room) / (push + float(finfo.tiny) ** 0.45), 1.0))

    @cached_property
    def _room(self) -> tuple[Values, Values]:
        """The share that each cell can take of all that would raise it, and of all that would lower it."""
        return self._allowed(1, self.bounds[1]), self._allowed(-1, self.bounds[0])

    @property
    def source_share(self) -> Values:
        """The most of `added` that each cell can take."""
        return jnp.ones_like(self.low) if self.added is None else jnp.where(self.added > 0, *self._room)

    @cached_property
    def face_shares(self) -> list[Values]:
        """The share of `extra` that each face takes."""

        def shares(axis: int) -> Values:
            def beside(u: Values) -> list[Values]:
                ends = [part(u, k, 1, axis) for k in (u.shape[axis] - 1, 0)]
                before, after = (
                    ends if isinstance(self.sides[axis][0], Periodic) else map(jnp.ones_like, ends)
                )
                return neighbours(join(before, u, after, axis=axis), 2, axis)

            (rise_left, rise_right), (fall_left, fall_right) = map(beside, self._room)
            onward = self.extra[axis] > 0
            giving, taking = (
                jnp.where(onward, fall_left, fall_right),
                jnp.where(onward, rise_right, rise_left),
            )
            return materialise(smaller(taking, giving))

        return list(map(shares, range(-self.low.ndim, 0)))

    def applied(self, source_share: Values) -> Values:
        """The density after the step. Rounding does not take it past a bound."""
        rho = self.low if self.added is None else self.low + source_share * self.added
        for axis, (share, flux) in enumerate(zip(self.face_shares, self.extra, strict=True), -rho.ndim):
            before, after = neighbours(share * flux, 2, axis)
            rho -= after - before
        excess = jax.lax.stop_gradient(rho - jnp.clip(rho, self.bounds[0], self.bounds[1]))
        return rho - jnp.where(
            jnp.abs(excess) <= 8 * float(jnp.finfo(rho.dtype).eps) * self.size, excess, 0.0
        )
