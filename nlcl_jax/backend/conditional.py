"""A branch that is seldom taken, at no cost when it is not."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from nlcl_jax.backend.tracing import batch_max

T = TypeVar("T")


def conditional_update(due: jax.Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if it is due, for any member of a batch, and otherwise `value`.

    XLA copies all that passes through a `cond`, and nothing that passes through a loop of no turns. A loop has no
    reverse mode, so derivatives take the `cond`.
    """
    traced, shapes = jax.make_jaxpr(change, return_shape=True)(value)
    jaxpr, held, structure = traced.jaxpr, traced.consts, jax.tree.structure(shapes)
    closed = lambda value, *held: jax.tree.unflatten(
        structure, jax.core.eval_jaxpr(jaxpr, held, *jax.tree.leaves(value))
    )

    @jax.custom_jvp
    def looped(due: jax.Array, value: T, held: PyTree) -> T:
        def once(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            # Tied to the flag, or XLA would hoist the work out of the loop and do it every time.
            due, tied = jax.lax.optimization_barrier((carry[0], held))
            return ~due, closed(carry[1], *tied)

        return jax.lax.while_loop(lambda carry: carry[0], once, (due, value))[1]

    def branched(due: jax.Array, value: T, held: PyTree) -> T:
        return jax.lax.cond(due, lambda value: closed(value, *held), lambda value: value, value)

    looped.defjvp(lambda primals, tangents: jax.jvp(branched, primals, tangents))
    return looped(batch_max(due), value, held)
