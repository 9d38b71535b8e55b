"""A `vmap` too large for a CPU's cache, taken one piece after another."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from nlcl_jax.system.machine import cores, default_device

_CELLS = 2**17  # for each core, in a piece


def in_pieces(fn: Callable[..., Any], cells: int) -> Callable[..., Any]:
    """`fn`, which works on `cells` cells, with a rule for `vmap` that cuts the batch. Derivatives take it whole."""
    if default_device().platform != "cpu":
        return fn
    batched = jax.custom_batching.custom_vmap(fn)

    @batched.def_vmap
    def _rule(size: int, varies: Any, *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(varies)
        axes = [0 if flag else None for flag in flags]
        batch = jax.vmap(lambda *leaves: fn(*jax.tree.unflatten(structure, leaves)), axes)
        count = math.ceil(size / max(_CELLS * cores() // cells, 1))
        if count <= 1:
            results = batch(*leaves)
        else:
            rows = np.resize(np.arange(size), (count, math.ceil(size / count)))  # repeats fill the last row
            pick = lambda row: [leaf[row] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
            results = jax.lax.map(lambda row: batch(*pick(row)), rows)
            results = jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap` has no reverse mode.
    whole = eqx.filter_custom_jvp(batched)
    whole.def_jvp(lambda primals, tangents: eqx.filter_jvp(fn, primals, tangents))
    return whole
