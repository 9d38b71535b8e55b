"""Telling traced values from concrete ones."""

from contextlib import AbstractContextManager
from typing import TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")


def is_traced(tree: object) -> bool:
    """Whether any number in `tree` is being followed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def eagerly() -> AbstractContextManager[None]:
    """A block in which work on concrete values gives concrete values, even under `jit`."""
    return jax.core.eval_context()


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` surrounds the caller."""
    here = get_opaque_trace_state()
    with eagerly():
        return bool(here == get_opaque_trace_state())


def concretised(tree: T) -> T:
    """`tree` with its values in place of the tracers that know them, as those of an eager `jax.grad` do."""

    def known(leaf: object) -> object:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else value

    return jax.tree.map(known, tree) if is_traced(tree) else tree


@jax.custom_batching.custom_vmap
def batch_max(value: jax.Array) -> jax.Array:
    """The largest value in a `vmap` batch. A condition that differed within the batch would run both branches."""
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: object, value: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(value.max(axis=0)), False
