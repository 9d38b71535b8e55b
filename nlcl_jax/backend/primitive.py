"""New JAX operations, which derivatives and batches see whole and which choose their own lowering."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Batched = tuple[jax.Array, int | None]  # a result, and its batch axis


def batched(bind: Callable[..., jax.Array], args: Sequence[jax.Array], axes: Sequence[int | None]) -> Batched:
    """An operation on the last axis, applied to arguments that all get the batch as their first."""
    moved = {k: jnp.moveaxis(args[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    if not moved:
        return bind(*args), None
    like = jax.typeof(next(iter(moved.values())))
    repeat = lambda arg: jax.lax.broadcast(arg, like.shape[:1], out_sharding=like.sharding)
    return bind(*(moved[k] if k in moved else repeat(arg) for k, arg in enumerate(args))), 0


def primitive(name: str, compute: Callable[..., jax.Array], shape: Callable[..., Sequence[int]]) -> Primitive:
    """`compute` on the last axis of arrays whose other axes agree. `shape` gives what takes that axis's place."""
    operation = Primitive(f"nlcl_{name}")

    def result(*args: ShapedArray, **params: int) -> ShapedArray:
        return args[0].update(shape=(*args[0].shape[:-1], *shape(*args, **params)))

    def rule(_: object, args: Sequence[jax.Array], axes: Sequence[int | None], **params: int) -> Batched:
        return batched(partial(operation.bind, **params), args, axes)

    operation.def_impl(compute)
    operation.def_abstract_eval(result)
    batching.fancy_primitive_batchers[operation] = rule
    mlir.register_lowering(operation, mlir.lower_fun(compute, multiple_results=False))
    return operation
