"""Compiled programs, and the one bound on how many of them, and of other results, a process keeps."""

from collections.abc import Callable, Mapping
from functools import lru_cache, wraps
from itertools import accumulate
from typing import Any, TypeVar

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from nlcl_jax.backend.device import default_device
from nlcl_jax.backend.tracing import is_eager

T = TypeVar("T")
Options = Mapping[str, Any]
KEPT = 64  # the programs or results that each function keeps: those that were used last
_SMALL = 2**15  # numbers in its largest array, up to which a program is not worth optimising

remembered = lru_cache(KEPT)  # the decorator for any result that outlives a call


def compiled(
    static: tuple[int, ...] = (), donate: tuple[int, ...] = (), options: Callable[..., Options] | None = None
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit`, but the programs of the calls made longest ago are let go.

    JAX keeps a function's programs for as long as the function lives, and each holds megabytes and dozens of memory
    mappings. So here every structure and shape of the arguments has a function of its own, which can die.

    Args:
        static: the positions of the arguments that are compiled in.
        donate: the positions of the arguments whose memory the results may take.
        options: gives the compiler's options for the arguments. Under a transformation JAX allows none.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        @remembered
        def program(
            structure: PyTreeDef, shapes: tuple, fixed: tuple, chosen: tuple
        ) -> Callable[..., PyTree]:
            def flat(*leaves: jax.Array) -> PyTree:
                args, kwargs = jax.tree.unflatten(structure, leaves)
                for position, value in zip(static, fixed, strict=True):
                    args[position] = value
                return fn(*args, **kwargs)

            flat.__name__ = fn.__name__
            starts = [0, *accumulate(arg.num_leaves for arg in structure.children()[0].children())]
            donated = [leaf for k in donate for leaf in range(starts[k], starts[k + 1])]
            return jax.jit(flat, donate_argnums=donated, compiler_options=dict(chosen))

        @wraps(fn)
        def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(
                ([None if k in static else arg for k, arg in enumerate(args)], kwargs)
            )
            shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
            chosen = tuple(options(*args, **kwargs).items()) if options and is_eager() else ()
            return program(structure, shapes, tuple(args[k] for k in static), chosen)(*leaves)

        return call

    return decorate


def fast_compile_options() -> dict[str, int | str]:
    """Options under which XLA compiles for a CPU two to five times sooner, into slower code."""
    options: dict[str, int | str] = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    }
    return options | _older_emitters()


def _older_emitters() -> dict[str, int | str]:
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def once(
    static: int, size: Callable[..., int] = lambda _: 0
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`compiled`, for a program that runs once, so that compiling it takes far longer than running it.

    It has one static argument, from which `size` tells how large the program's arrays are.
    """

    def options(*args: PyTree) -> Options:
        if default_device().platform != "cpu":
            return {}
        if size(args[static]) <= _SMALL:
            return fast_compile_options()
        # The first level of optimisation takes a third of the time, and a kernel's weights then run as fast.
        return {"xla_backend_optimization_level": 1} | _older_emitters()

    return compiled((static,), options=options)


@compiled()
def on_device(tree: PyTree) -> PyTree:
    """As `jax.device_put`, which takes seven times as long for a few small arrays."""
    return tree
