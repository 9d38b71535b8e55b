"""Keeping a density or an average inside the domain of the laws that read it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.model.functions import with_fields
from nlcl_jax.numerics.mesh.reconstruction import Values


def rounding_share(dtype: DTypeLike) -> float:
    """How much of a value the rounding of a whole run may change."""
    return 16 * float(jnp.finfo(dtype).eps) ** (2 / 3)


def just_below(top: Values) -> Values:
    """Where to try a law in place of the top of the data, which rounding may have taken past a jam."""
    return top - rounding_share(top.dtype) * jnp.abs(top)


class Guard(Tree):
    """Moves a value that has only just left the domain of a law back inside. One far outside still fails.

    Rounding makes c slightly negative in vacuum, where 1 − r^1.5 is NaN and min(1, 1/r − 1) is hugely negative. Calling
    the guard mends that. Rounding also makes c slightly more than one in a jam, where (1 − r)^1.5 is NaN. A jam can
    move with t, x and the other species, so that is mended inside the formula, with the help of `nudged`.
    """

    size: Float[Array, ""]  # of the values; "only just" is a share of it
    floor: Float[Array, ""]  # what stands for zero, so that a root has a finite slope there
    below: Float[Array, ""]  # the share of `size` by which a value may be negative, and still be vacuum
    slack: Float[Array, ""]  # the share by which it may be past a jam
    passes: Float[
        Array, ""
    ]  # 0 for a law with a root at zero; 1 for another, which keeps its derivative there

    @classmethod
    def of(
        cls,
        laws: Callable[[Values], Values],
        denominators: Callable[[Values], Values],
        data: Float[Array, "2"],
        undershoot: float,
    ) -> "Guard":
        """The guard for some laws.

        Args:
            laws: gives all laws at some values, as [law, value].
            denominators: the same for all that the laws divide by.
            data: the least and the greatest value in the data.
            undershoot: how far the scheme may leave a bound, as a share of the data's size.
        """
        least, top = jax.lax.stop_gradient(data)
        size, rounding = jnp.maximum(top, -least), rounding_share(top.dtype)
        unit = jnp.where(size > 0, size, 1.0)
        near = jnp.array([-rounding, rounding], top.dtype) * unit
        nan = jnp.isnan(jax.lax.stop_gradient(laws(near)))
        root = (nan[:, 0] & ~nan[:, 1]).any()
        signs = jnp.sign(jax.lax.stop_gradient(denominators(near)))
        pole: Bool[Array, ""] = (signs[:, 0] * signs[:, 1] < 0).any() & (least >= -rounding * size)
        slack = jnp.asarray(max(rounding, undershoot), top.dtype)
        # Rounding below zero goes even where a law allows it: r^p is defined there for a whole p, but its
        # derivative in p is not.
        below = jnp.where(root | pole, slack, rounding)
        return cls(size, float(jnp.finfo(top.dtype).eps) ** 2 * unit, below, slack, (~root).astype(top.dtype))

    def covering(self, values: Values) -> "Guard":
        """The guard for a solution that may have outgrown its data, and now has these values."""
        return with_fields(self, size=jnp.maximum(self.size, jnp.abs(jax.lax.stop_gradient(values)).max()))

    def __call__(self, value: Values) -> Values:
        floor = self.floor + self.passes * (value - jax.lax.stop_gradient(value))
        return jnp.where(value < -self.below * self.size, value, jnp.where(value < self.floor, floor, value))

    def nudged(self, value: Values) -> Values:
        """The value, lowered by as much as it may have strayed past a jam."""
        return self(jax.lax.stop_gradient(value) - self.slack * self.size)
