"""Keeping a density or an average inside the domain of the laws that read it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlcl_jax.backend.tree import Tree
from nlcl_jax.numerics.mesh.reconstruction import Values


def _share(value: Values) -> float:
    """How much of a value the rounding of a whole run may change."""
    return 16 * float(jnp.finfo(value.dtype).eps) ** (2 / 3)


def just_below(top: Values) -> Values:
    """Where to try a law in place of the top of the data, which rounding may have taken past a jam."""
    return top - _share(top) * jnp.abs(top)


class Guard(Tree):
    """Moves a value that has only just left the domain of a law back inside. One far outside still fails.

    Rounding makes c slightly negative in vacuum, where 1 − r^1.5 is NaN and min(1, 1/r − 1) is hugely negative,
    and slightly more than one in a jam, where (1 − r)^1.5 is NaN.

    Args:
        laws: gives all laws at some values, as [law, value].
        data: the least and the greatest value in the data.
        undershoot: how far the scheme may leave a bound, as a share of the data's size.
    """

    # What lies in [ends[0], ends[1]) becomes ends[1], and what lies in (ends[2], ends[3]] becomes ends[2].
    ends: Float[Array, "4"]
    passes: Float[
        Array, ""
    ]  # 0 for a law with a root at zero; 1 for another, which keeps its derivative there

    def __init__(self, laws: Callable[[Values], Values], data: Float[Array, "2"], undershoot: float) -> None:
        at = lambda *values: jax.lax.stop_gradient(laws(jnp.stack(values)))
        least, top = jax.lax.stop_gradient(data)
        eps, scale = float(jnp.finfo(top.dtype).eps), jnp.maximum(top, -least)
        scale = jnp.where(scale > 0, scale, 1.0)
        rounding, inside = _share(top) * scale, just_below(top)
        slack, floor, far = jnp.maximum(rounding, undershoot * scale), eps**2 * scale, top + 1e3 * scale
        below, at_floor, above, at_inside, at_far = at(-rounding, floor, rounding, inside, far).T
        root = (jnp.isnan(below) & ~jnp.isnan(above)).any()
        jumps = jnp.abs(below - at_floor) > 1e3 * jnp.abs(above - at_floor) + 1e-3 * jnp.abs(at_floor)
        self.passes = (~root).astype(top.dtype)
        broken = root | (jumps.any() & (least >= 0))

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            outside = (jnp.isnan(at(middle)[:, 0]) & ~jnp.isnan(at_inside)).any()
            return jnp.where(outside, ends[0], middle), jnp.where(outside, middle, ends[1])

        end = jax.lax.fori_loop(0, 66, halve, (inside, far))[0]
        end = jnp.where((jnp.isnan(at_far) & ~jnp.isnan(at_inside)).any(), end, jnp.inf)
        # Strictly inside, so that a root has a finite slope. Rounding below zero goes even where a law allows it:
        # r^p is defined there for a whole p, but its derivative in p is not.
        self.ends = jnp.stack([-jnp.where(broken, slack, rounding), floor, end * (1 - eps), end + slack])

    def __call__(self, value: Values) -> Values:
        floor = self.ends[1] + self.passes * (value - jax.lax.stop_gradient(value))
        held = jnp.where(value < self.ends[1], floor, jnp.where(value > self.ends[2], self.ends[2], value))
        return jnp.where(value < self.ends[0], value, jnp.where(value > self.ends[3], value, held))
