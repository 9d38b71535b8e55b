"""A `vmap` too large for a CPU's cache, taken one piece after another."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from nlcl_jax.backend import scheduler
from nlcl_jax.backend.memory import footprint
from nlcl_jax.host.machine import cores

# Set while tracing a program that the scheduler will run on one core. Its pieces then suit that core, and its
# trace is the same on every machine. JAX keeps the traces that are made with and without it apart.
on_one_core = jax.make_user_context(False)


def in_pieces(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function so that `vmap` cuts its batch. Derivatives take the batch whole."""
    fn = jax.jit(function)
    jaxpr = fn.trace(*arguments).jaxpr
    if jaxpr.effects:  # `checkify` would miss an effect inside `custom_vmap`
        return fn(*arguments)
    batched = jax.custom_batching.custom_vmap(fn)

    @batched.def_vmap
    def _rule(size: int, varies: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(varies)
        axes = [0 if flag else None for flag in flags]
        batch = jax.vmap(lambda *leaves: fn(*jax.tree.unflatten(structure, leaves)), axes)
        alone = on_one_core.value
        budget = scheduler.CORE_BYTES if alone else scheduler.SHARED_BYTES * cores()
        # A symbolic size cannot be cut, and a batch that may be sharded over devices must not be.
        whole = not isinstance(size, int) or (jax.local_device_count() > 1 and not alone)
        if whole or (piece := scheduler.batch_size(size, footprint(jaxpr), budget)) == size:
            results = batch(*leaves)
        else:
            rows = np.resize(np.arange(size), (math.ceil(size / piece), piece))  # repeats fill the last

            def cut(*leaves: jax.Array) -> PyTree:
                pick = lambda row: [
                    leaf[row] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)
                ]
                results = jax.lax.map(lambda row: batch(*pick(row)), rows)
                return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], results)

            results = jax.lax.platform_dependent(*leaves, cpu=cut, default=batch)
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap` has no reverse mode.
    whole = eqx.filter_custom_jvp(batched)
    whole.def_jvp(lambda primals, tangents: eqx.filter_jvp(fn, primals, tangents))
    return whole(*arguments)
