"""c[j] = Σₖ w[k, j]·u[j + k], in which each output has weights of its own."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp

from nlcl_jax.backend.convolution.line import Convolution
from nlcl_jax.backend.views import larger

_GROUP = 8  # diagonals in one pass of the loop


class Banded(Convolution):
    """A banded matrix, held by its diagonals."""

    def __init__(self, weights: jax.Array, outputs: int) -> None:
        self.taps, self.outputs = len(weights), outputs
        self.operator = jnp.pad(weights, ((0, -self.taps % _GROUP), (0, 0))).reshape(-1, _GROUP, outputs)

    @property
    def inputs(self) -> int:
        return self.outputs + self.taps + -self.taps % _GROUP - 1

    def sizes(self) -> tuple[jax.Array, jax.Array]:
        """The largest |w|, and the largest sum of them for one output. XLA's own reduction is ten times as slow."""
        groups = jax.lax.stop_gradient(self.operator)

        def folded(combine: Callable[[jax.Array, jax.Array], jax.Array]) -> jax.Array:
            add_group = lambda total, group: (reduce(combine, jnp.abs(group), total), None)
            return jax.lax.scan(add_group, jnp.zeros_like(groups[0, 0]), groups)[0].max()

        return folded(larger), folded(jnp.add)

    def weigh(self, transformed: jax.Array) -> jax.Array:
        @jax.checkpoint
        def add_group(total: jax.Array, group: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            first, weights = group
            u = jax.lax.dynamic_slice_in_dim(transformed, first, self.outputs + _GROUP - 1)
            return reduce(jnp.add, (weights[k] * u[k : k + self.outputs] for k in range(_GROUP)), total), None

        firsts = _GROUP * jnp.arange(len(self.operator), dtype=jnp.uint32)
        return jax.lax.scan(add_group, jnp.zeros_like(transformed[: self.outputs]), (firsts, self.operator))[
            0
        ]
