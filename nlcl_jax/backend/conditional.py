"""An update that is seldom due, at no cost when it is not."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from nlcl_jax.backend.tracing import batch_max

T = TypeVar("T")


def conditional_update(due: jax.Array, update: Callable[[T], T], value: T, differentiable: bool = True) -> T:
    """`update(value)` if it is `due`, and otherwise `value`.

    The update must be harmless when it is not due, for two reasons. A batch makes it for all members if one needs it.
    And a GPU makes it every time, since any decision would make the host wait for the device.

    On a CPU, XLA copies all that passes through a `cond`, and nothing that passes through a loop of no turns. A loop
    has no reverse mode, so derivatives take the `cond`, unless the update need not be `differentiable`.
    """
    traced, shapes = jax.make_jaxpr(update, return_shape=True)(value)
    jaxpr, held, structure = traced.jaxpr, traced.consts, jax.tree.structure(shapes)

    @jax.jit  # so that both platforms share one transformation of it
    def updated(value: T, held: PyTree) -> T:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, held, *jax.tree.leaves(value)))

    def looped(flag: jax.Array, value: T, held: PyTree) -> T:
        def once(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            # Tied to the flag, or XLA would hoist the work out of the loop and do it every time.
            flag, tied = jax.lax.optimization_barrier((carry[0], held))
            return ~flag, updated(carry[1], tied)

        return jax.lax.while_loop(lambda carry: carry[0], once, (flag, value))[1]

    def branched(flag: jax.Array, value: T, held: PyTree) -> T:
        return jax.lax.cond(flag, lambda value: updated(value, held), lambda value: value, value)

    sometimes: Callable[..., T] = looped
    if differentiable:
        sometimes = rule = jax.custom_jvp(looped)
        rule.defjvp(lambda primals, tangents: jax.jvp(branched, primals, tangents))
    else:
        value, held = jax.lax.stop_gradient((value, held))
    always = lambda _, value, held: updated(value, held)
    return jax.lax.platform_dependent(batch_max(due), value, held, cpu=sometimes, default=always)
