"""A function on a box of the plane, made ready for Gauss rules: it may jump, and may be singular at the origin."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nlcl_jax.model.quadrature import Points, gauss_rule, mean_at_origin, usable

_GRADING = np.cumprod([1.0] + [0.5] * 5 + [0.25] * 4)  # knots toward the origin, in units of the even spacing
_WORST_ERROR = 0.03  # between two rules, as a share of ∫|f|


class Patch:
    """`fn(x, y)` on the box from the corner `lo` to `hi`, which `panels` equal panels divide on each axis.

    The knots move with the box, so that a derivative in a corner is that of the rule itself. If the function `jumps`
    they stay, or the derivative would carry the jump along with them.
    """

    def __init__(
        self,
        fn: Callable[[Points, Points], Points],
        lo: Float[Array, "2"],
        hi: Float[Array, "2"],
        panels: int = 64,
        jumps: bool = False,
    ) -> None:
        self.fn, self.lo, self.hi, self.panels = fn, lo, hi, panels
        corners = lo, (hi - lo) / panels
        self.first_knot, self.spacing = jax.lax.stop_gradient(corners) if jumps else corners
        self.core = self.spacing * float(_GRADING[-1])  # the half-widths of the rectangle around the origin
        self.core_means, errors = mean_at_origin(self._rim, 2, lo.dtype)
        within = jnp.stack([lo < 0, hi > 0]) & ((lo <= 0) & (hi >= 0))[None]
        self.core_error = jnp.where(within[:, :1] & within[None, :, 1], errors, 0.0).sum() * self.core.prod()

    def _value(self, x: Points, y: Points) -> Points:
        """`fn`, called neither outside the box, nor on its sides, nor on an axis."""
        eps = float(jnp.finfo(x.dtype).eps)
        margin = jax.lax.stop_gradient(jnp.maximum(-self.lo, self.hi)) * (4 * eps)
        first = self.lo + jnp.where(self.lo == 0, eps * self.spacing, margin)
        last = self.hi - jnp.where(self.hi == 0, eps * self.spacing, margin)
        off_axis = (u + jnp.where(u == 0, eps * self.spacing[k], 0.0) for k, u in enumerate((x, y)))
        return self.fn(*(jnp.clip(u, first[k], last[k]) for k, u in enumerate(off_axis)))

    def _rim(self, scales: Float[Array, " scales"]) -> Float[Array, "scales 2 2"]:
        """The mean on the two far sides of the core in each quadrant, with the negative side of each axis first."""
        nodes, weights = gauss_rule(8)
        signs, ones = np.array([-1.0, 1.0]), np.ones_like(nodes)
        x = signs[None, :, None, None] * np.r_[nodes, ones] * np.ones((1, 1, 2, 1))
        y = signs[None, None, :, None] * np.r_[ones, nodes] * np.ones((1, 2, 1, 1))
        at = (
            scales.reshape(-1, 1, 1, 1) * self.core[k] * u.astype(scales.dtype) for k, u in enumerate((x, y))
        )
        return (self._value(*at) * np.tile(weights / 2, (1, 1, 1, 2)).astype(scales.dtype)).sum(axis=-1)

    def knots(self, axis: int) -> Float[Array, " knots"]:
        """Points that cut one axis into pieces for a Gauss rule, in no order. Some may lie outside the box."""
        graded = self.spacing[axis] * jnp.asarray(np.r_[-_GRADING, 0, _GRADING], self.lo.dtype)
        even = self.spacing[axis] * jnp.arange(1, self.panels, dtype=self.lo.dtype)
        return jnp.concatenate([graded, self.first_knot[axis] + even])

    def integrand(self, x: Points, y: Points) -> Points:
        """The function; in the core, its mean over each quadrant of that."""
        left, right = (jnp.where(y < 0, below, above) for below, above in self.core_means)
        in_core = (jnp.abs(x) < self.core[0]) & (jnp.abs(y) < self.core[1])
        return jnp.where(in_core, jnp.where(x < 0, left, right), self._value(x, y))

    def density(self, x: Points, y: Points) -> Points:
        """The function, and zero outside the box."""
        inside = (self.lo[0] <= x) & (x <= self.hi[0]) & (self.lo[1] <= y) & (y <= self.hi[1])
        return jnp.where(inside, self._value(x, y), 0.0)

    def masses(self, points: int = 4) -> Float[Array, "x y"]:
        """The terms of a Gauss rule for the whole integral."""
        nodes, weights = (jnp.asarray(rule, self.lo.dtype)[:, None] for rule in gauss_rule(points))

        def along(k: int) -> tuple[Array, Array]:
            inner = jnp.clip(jnp.sort(self.knots(k)), self.lo[k], self.hi[k])
            cuts = jnp.concatenate([self.lo[k, None], inner, self.hi[k, None]])[None]
            return (cuts[:, :-1] + nodes * jnp.diff(cuts)).ravel(), (weights * jnp.diff(cuts)).ravel()

        (x, dx), (y, dy) = along(0), along(1)
        return self.integrand(x[:, None], y[None]) * dx[:, None] * dy[None]

    def valid(self, normalize: bool) -> Bool[Array, ""]:
        """Whether the box is one, and the function can be integrated on it and, if asked, scaled to unit mass."""
        masses = self.masses()
        error = jnp.abs(masses.sum() - self.masses(3).sum()) + self.core_error
        sound = usable(masses, normalize) & (error <= _WORST_ERROR * jnp.abs(masses).sum())
        return sound & (self.lo < self.hi).all()
