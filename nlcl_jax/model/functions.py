"""Functions as users write them, one point at a time, and their use on arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from nlcl_jax.backend.derivatives import warn_on_derivative
from nlcl_jax.backend.formulas.functions import TracedFunction, mixes_points, trace_and_suspect
from nlcl_jax.backend.formulas.jumps import jump_movers
from nlcl_jax.backend.tracing import is_traced

T = TypeVar("T")
Function = Callable[..., Any]


class Printed(eqx.Module):
    """An immutable pytree whose `repr` shows its numbers."""

    def __repr__(self) -> str:
        with np.printoptions(threshold=24):
            return eqx.tree_pformat(self, short_arrays=False)


def real(value: Any, dtype: DTypeLike, shapes: tuple[tuple[int, ...], ...] = ((),)) -> jax.Array:
    """What a function returned at one point, in one of the allowed shapes."""
    if isinstance(value, jax.Array) and value.shape in shapes and value.dtype == dtype:
        return value
    wanted = " or ".join("a vector of two" if shape else "one real number" for shape in shapes)
    fault = TypeError(f"it is called one point at a time, and must return {wanted}.")
    if value is None or isinstance(value, dict) or (isinstance(value, tuple | list) and shapes == ((),)):
        raise fault
    value = jnp.asarray(value)
    value = value.reshape(()) if value.size == 1 else value
    if value.shape not in shapes or jnp.iscomplexobj(value):
        raise fault
    return value.astype(dtype)


def trace_points(
    call: Function, fn: Function, name: str, dtype: DTypeLike, *arguments: Any, passed: int = 1
) -> TracedFunction:
    """Trace `call`, which passes so many of its `arguments` on to the user's `fn`, known to them as `name`."""
    traced, suspect = trace_and_suspect(call, name, *arguments)
    if suspect and mixes_points(fn, passed, dtype):
        raise TypeError(
            f"{name} takes a sum, a mean or a maximum over its argument, but it is called one point at a time. "
            "Work that number out beforehand; for a mean over the road, use a kernel."
        )
    return traced


def trace_pointwise(fn: Function, name: str, dtype: DTypeLike, arguments: int = 1) -> TracedFunction:
    """Trace a function of so many single numbers that returns one number."""
    numbers = [jax.ShapeDtypeStruct((), dtype)] * arguments
    return trace_points(lambda *args: real(fn(*args), dtype), fn, name, dtype, *numbers, passed=arguments)


def pointwise(fn: Function, *args: Any) -> Any:
    """Apply a function of single numbers, or of tuples of them, to arrays that broadcast together."""
    leaves, structure = jax.tree.flatten(args)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    spans = [(1,) * (len(shape) - jnp.ndim(leaf)) + jnp.shape(leaf) for leaf in leaves]
    mapped = lambda *numbers: fn(*jax.tree.unflatten(structure, numbers))
    # What does not vary along an axis is not mapped along it, so it is computed once.
    for axis in reversed(range(len(shape))):
        axes = [None if span[axis] == 1 else 0 for span in spans]
        mapped = jax.vmap(mapped, axes, axis_size=shape[axis])
    return mapped(*(jnp.squeeze(leaf) if 1 in jnp.shape(leaf) else leaf for leaf in leaves))


def with_slope(fn: Callable[[jax.Array], T], u: jax.Array) -> tuple[T, T]:
    """The values and the derivatives of an elementwise function."""
    return jax.jvp(fn, (u,), (jnp.ones_like(u),))


def as_pytree(fn: Any, name: str) -> Function:
    """Let a plain function sit in a pytree without being a leaf. Modules with parameters stay as they are."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, such as a lambda; got {fn!r}.")
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


def with_fields(module: T, **fields: Any) -> T:
    """A copy of an immutable module with some fields changed, and no checks run."""
    changed = object.__new__(
        type(module)
    )  # `copy.copy` would leave it in Equinox's list of unfinished modules
    vars(changed).update(vars(module), **fields)
    return changed


def watch_jumps(fn: TracedFunction, name: str, *places: int) -> TracedFunction:
    """`fn`, made to warn if it is differentiated in a number that moves a jump along the arguments `places`."""
    if not (is_traced(fn.numbers) and (movers := jump_movers(fn, *places))):
        return fn
    message = (
        f"a derivative is taken in a number that {name} compares or rounds. If that number moves a jump, such as "
        "the time of a switch, the derivative misses it and is wrong. Smooth the jump with jnp.tanh; write a kink "
        "with jnp.maximum, and a datum's jumps as Steps."
    )
    numbers = [warn_on_derivative(n, message) if k in movers else n for k, n in enumerate(fn.numbers)]
    return with_fields(fn, numbers=tuple(numbers))
