"""Bisection, for many brackets at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Points = Float[Array, "..."]


def bisect(holds: Callable[[Points], Bool[Array, "..."]], lo: Points, width: Points, halvings: int) -> Points:
    """The last point found at which a condition holds, given that it holds at `lo` and not at `lo + width`.

    The condition changes within `width / 2**halvings` after that point, which has no derivative.
    """
    lo, width = jax.lax.stop_gradient((lo, width))

    def halve(k: int, last: Points) -> Points:
        middle = last + width * jnp.exp2(-jnp.asarray(k, last.dtype))
        return jnp.where(holds(middle), middle, last)

    return jax.lax.fori_loop(1, halvings + 1, halve, lo) if halvings else lo
