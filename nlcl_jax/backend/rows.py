"""Reading and writing one row of a large array in a loop, at the cost of that row, in reverse mode too."""

import jax
import jax.numpy as jnp

from nlcl_jax.backend.views import between_zeros, part


def read_row(rows: jax.Array, index: jax.Array) -> jax.Array:
    """A gather. XLA adds its transpose to the other cotangents in place, which it does not for that of a slice."""
    return jnp.take(rows, index, axis=0, mode="clip")


def _in_memory_both_ways(u: jax.Array) -> jax.Array:
    """As `materialise`, whose transpose XLA would fuse away. That of a `part` is a join again."""
    return part(between_zeros(u, 0, u.shape[-1] + 1), 0, u.shape[-1])


@jax.custom_jvp
def write_row(rows: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0)


@write_row.defjvp
def _write_row_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    # JAX's own transpose reads the row and clears it in no fixed order, so XLA copies the whole array between the
    # two. Here the row is cleared by subtracting what was read.
    index, (rows, _, row) = primals[1], tangents
    change = _in_memory_both_ways(row - read_row(rows, index))
    return write_row(*primals), rows.at[index].add(change, mode="promise_in_bounds")
