"""Programs that run once, for which compiling takes far longer than running."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import jax
from jax.extend.core import take_current_trace
from jaxtyping import PyTree

from nlcl_jax.backend.device import default_device

T = TypeVar("T")
_SMALL = 2**15  # numbers in its largest array, up to which a program is not worth optimising


def fast_compile_options() -> dict[str, int | str]:
    """Options under which XLA compiles for a CPU two to five times sooner, into slower code."""
    options: dict[str, int | str] = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    }
    return options | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})


def _top_level() -> bool:
    with take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def once(
    static: int, size: Callable[..., int] = lambda _: 0
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with one static argument, from which `size` tells how large the program's arrays are."""

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        careful = jax.jit(fn, static_argnums=static)
        fast = jax.jit(fn, static_argnums=static, compiler_options=fast_compile_options())

        @wraps(fn)
        def call(*args: PyTree) -> T:
            small = _top_level() and size(args[static]) <= _SMALL and default_device().platform == "cpu"
            return (fast if small else careful)(*args)

        return call

    return decorate
