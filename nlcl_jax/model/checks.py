"""Argument checks that act on concrete values and let traced ones through."""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped
from numpy.typing import ArrayLike

from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.model.labels import is_labelled, placed, with_missing

Scalar: TypeAlias = float | jax.Array
Interval: TypeAlias = tuple[float, float]
Domain: TypeAlias = Interval | tuple[Interval, Interval]
Numbers: TypeAlias = Float[Array | np.ndarray, "..."]  # in NumPy unless they are traced
T = TypeVar("T")


class Zero(float):
    """0.0 as a pytree without leaves, so that a term which is left out is never traced, and costs nothing."""


jax.tree_util.register_pytree_node(Zero, lambda zero: ((), None), lambda *_: Zero())


def known(value: object) -> bool:
    """Whether a check can look at `value` now."""
    return not is_traced(value)


def scalar(value: Scalar, name: str, *, infinite: bool = False) -> Scalar:
    """One real number, concrete or traced. Integers become floats; float32 stays float32."""
    if type(value) is float and (math.isfinite(value) or (infinite and not math.isnan(value))):
        return value
    if is_labelled(value) and np.ndim(value) == 0:
        value = with_missing(value)[()]  # type: ignore[assignment]
    if np.ma.is_masked(value):
        raise ValueError(f"{name} is masked, which means missing. Give a number.")
    if isinstance(value, list | tuple) or np.ndim(value) != 0:
        raise TypeError(f"{name} must be one number, not several. To try many, use jax.vmap or nl.sweep.")
    if isinstance(value, jax.Array) and is_traced(value):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    kind = np.asarray(value).dtype.kind
    if kind not in "fiu":
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise ValueError(f"{name} must be a finite number, got {value}.")
    return value if kind == "f" else float(value)


def positive(value: Scalar, name: str) -> Scalar:
    """A scalar above zero."""
    value = scalar(value, name)
    if not is_traced(value) and float(value) <= 0:
        raise ValueError(f"{name} must be positive, got {value}.")
    return value


def interval(a: Scalar, b: Scalar, owner: str, *, infinite: bool = False) -> tuple[Scalar, Scalar]:
    """Two scalars in increasing order."""
    a = scalar(a, f"{owner}: the left end", infinite=infinite)
    b = scalar(b, f"{owner}: the right end", infinite=infinite)
    if not is_traced((a, b)) and float(a) >= float(b):
        raise ValueError(f"{owner} needs a < b, got a = {a} and b = {b}. Give the left end first.")
    return a, b


def untraced(value: T, name: str) -> T:
    """Refuse a traced value for an argument that fixes the size of an array."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes the size of the computation, so it cannot be traced by jit, vmap or grad. "
            "Build it from Python numbers or NumPy, not jax.numpy, and keep it out of the traced arguments."
        )
    return value


def concrete(value: Any, name: str) -> float:
    """A finite Python float."""
    return float(scalar(untraced(value, name), name))


def time_step(dt: float) -> float:
    """A positive Python float."""
    return float(positive(concrete(dt, "dt"), "dt"))


def count(value: Any, name: str, least: int) -> int:
    """A whole number, `least` or more."""
    untraced(value, name)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number such as 1000, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def diffusion(value: Scalar) -> Scalar:
    """A scalar that is not negative."""
    value = scalar(value, "diffusion")
    if not is_traced(value) and float(value) < 0:
        raise ValueError(
            f"diffusion must not be negative, got {value}: that equation has no stable solution. Give 0 or more."
        )
    return Zero() if isinstance(value, float) and value == 0 else value


def duration(value: Scalar, name: str) -> Scalar:
    """A time into the past."""
    value = scalar(value, name)
    if not is_traced(value) and float(value) < 0:
        raise ValueError(
            f"{name} must not be negative, got {value}: the future is not known. Give 0 or more."
        )
    return Zero() if isinstance(value, float) and value == 0 else value


def past(delay: Scalar, memory: Scalar, max_delay: float | None) -> tuple[Scalar, Scalar, float | None]:
    """The three arguments by which an average reads the past."""
    delay, memory = duration(delay, "delay"), duration(memory, "memory")
    if max_delay is not None:
        max_delay = float(duration(concrete(max_delay, "max_delay"), "max_delay"))
        if known(delay) and float(delay) > max_delay * (1 + 1e-6):
            raise ValueError(f"delay = {delay} exceeds max_delay = {max_delay}. Raise max_delay.")
    return delay, memory, max_delay


def _ends(pair: Shaped[np.ndarray, "2"]) -> Interval:
    lo, hi = (concrete(end, "domain") for end in pair)
    if lo >= hi:
        raise ValueError(f"domain ({lo}, {hi}) is reversed or empty. Give (left, right) with left < right.")
    return lo, hi


def domain(given: Domain) -> Domain:
    """(left, right), or ((left, right), (bottom, top))."""
    ends = np.array(untraced(given, "domain"), object)
    if ends.shape not in ((2,), (2, 2)):
        raise TypeError(
            f"domain must be a pair (left, right), or ((left, right), (bottom, top)); got {given!r}."
        )
    return _ends(ends) if ends.ndim == 1 else (_ends(ends[0]), _ends(ends[1]))


def intervals(domain: Domain) -> tuple[Interval, ...]:
    """The interval of each axis of a checked domain."""
    return domain if isinstance(domain[0], tuple) else (domain,)


def vector(values: ArrayLike, name: str, axes: int | Sequence[Interval | None] = 1) -> Numbers:
    """An array of finite floats that later changes to `values` cannot reach.

    `axes` is their number, or for a field the interval of each: a labelled array is then placed by its labels.
    """
    if not isinstance(axes, int):
        values, axes = placed(values, name, axes), len(axes)
    array: Numbers
    if is_traced(values):
        array = jnp.asarray(values)
        array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    elif np.ma.is_masked(found := with_missing(values)):
        raise ValueError(
            f"{name} has entries that are masked or marked as not valid, so missing. Fill them first."
        )
    else:
        array = np.array(found.data)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"{name} must be an array of real numbers, got {type(values).__name__}.")
        array = array if array.dtype.kind == "f" else array.astype(float)
        array.flags.writeable = False
    if array.ndim != axes or array.size == 0:
        wanted = "one row of numbers" if axes == 1 else "a table of numbers, indexed [ix, iy]"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}. For a batch, use jax.vmap.")
    if not is_traced(array) and (bad := np.flatnonzero(~np.isfinite(array))).size:
        raise ValueError(
            f"{name} must be finite, but entry {bad[0]} is {str(array.ravel()[bad[0]]).replace('nan', 'NaN')} "
            f"({bad.size} of {array.size} are not finite). Replace or fill such entries."
        )
    return array
