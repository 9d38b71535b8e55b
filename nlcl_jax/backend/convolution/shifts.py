"""c[j] = Σₖ w[k]·u[j + k] for a short w or a short c, as one operation whose transposes are of its own kind.

Left to itself, reverse mode would make a padded copy and a separate reduction for each term of the sum.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

from nlcl_jax.backend.primitive import batched, primitive
from nlcl_jax.backend.views import between_zeros, even, frames, materialise

# How many weights at the start and at the end are zero, and stay so when a parameter moves a little.
Idle = Int[Array, "2"]

_ROW = 16
_GROUP = 8  # weights in one pass of a loop
_MOST_UNROLLED = 40  # weights; more would compile slowly
_LOOPED = (1500, 2**17)  # sums for which a pass is long enough to hide the loop, and still in the cache


def correlate(
    u: jax.Array, w: jax.Array, outputs: int, idle: Idle | None = None, stride: int = 1
) -> jax.Array:
    """The first `outputs` sums along the last axis. It is fastest if u holds enough for `even(outputs)`.

    A CPU skips the weights that are `idle` in all members of a batch. With `stride`, w[k] meets u[j + stride·k].
    """
    return _correlate_p.bind(u, w, *([] if idle is None else [idle]), outputs=outputs, stride=stride)


def _total(terms: list[jax.Array]) -> jax.Array:
    """The sum in four chains, which a core works on at once. In one, each addition would wait for the last."""
    return reduce(jnp.add, [reduce(jnp.add, terms[first::4]) for first in range(min(4, len(terms)))])


def _shifted_sum(u: jax.Array, w: jax.Array, outputs: int, stride: int) -> jax.Array:
    """At least `outputs` sums."""
    taps = w.shape[-1]
    length = min(even(outputs), u.shape[-1] - stride * (taps - 1))
    return _total([w[..., k : k + 1] * u[..., stride * k : stride * k + length] for k in range(taps)])


def _correlate(u: jax.Array, w: jax.Array, *_: Idle, outputs: int, stride: int) -> jax.Array:
    taps = w.shape[-1]
    if taps <= outputs or stride > 1:
        return materialise(_shifted_sum(u, w, outputs, stride))[..., :outputs]
    # A few long dot products: they are the sums along the diagonals of one matrix product.
    count = math.ceil(taps / _ROW)
    columns = between_zeros(w, 0, count * _ROW).reshape(*w.shape[:-1], count, _ROW).mT
    rows = frames(u, count, _ROW + outputs - 1, _ROW)
    products = jnp.matmul(jax.lax.optimization_barrier(columns), rows, precision="highest")
    return _total([products[..., k, k : k + outputs] for k in range(_ROW)])


def _on_cpu(u: jax.Array, w: jax.Array, *idle: Idle, outputs: int, stride: int) -> jax.Array:
    """A loop over groups of weights, whose length is known only at run time. A GPU would have to wait for it."""
    taps, sums = w.shape[-1], math.prod(u.shape[:-1]) * outputs
    pays = taps > _MOST_UNROLLED or (taps > 2 * _GROUP and _LOOPED[0] <= sums <= _LOOPED[1])
    if outputs > _LOOPED[1] and not pays and jax.__version_info__ < (0, 12):
        # There `materialise` costs a copy, which counts beyond the cache. A call that is not inlined costs none.
        sums = jax.jit(partial(_shifted_sum, outputs=outputs, stride=stride))(u, w)
        return set_xla_metadata(sums, inlineable="false")[..., :outputs]
    if not (idle and pays and taps <= outputs):
        return _correlate(u, w, outputs=outputs, stride=stride)
    (before, after), length = idle[0], min(even(outputs), u.shape[-1] - taps + 1)
    window = partial(jax.lax.dynamic_slice_in_dim, axis=-1, allow_negative_indices=False)

    def add_group(group: jax.Array, total: jax.Array) -> jax.Array:
        first = before + group * _GROUP
        start = jnp.minimum(first, taps - _GROUP)  # the last group may overlap the one before it
        weight = lambda k: jnp.where(start + k >= first, window(w, start + k, 1), 0)
        return total + _total([weight(k) * window(u, start + k, length) for k in range(_GROUP)])

    groups = (taps - before - after + _GROUP - 1) // _GROUP
    return jax.lax.fori_loop(0 * groups, groups, add_group, jnp.zeros_like(u[..., :length]))[..., :outputs]


def _transpose(
    c: jax.Array, u: Any, w: Any, *idle: Idle, outputs: int, stride: int
) -> list[jax.Array | None]:
    c, rest = ad.instantiate_zeros(c), [None] * len(idle)
    if ad.is_undefined_primal(w):
        return [None, correlate(u, c, stride * (w.aval.shape[-1] - 1) + 1)[..., ::stride], *rest]
    short, long = (w, c) if stride > 1 else sorted((c, w), key=lambda array: array.shape[-1])
    size, margin = u.aval.shape[-1], stride * (short.shape[-1] - 1)
    padded, mirrored = (
        between_zeros(long, margin, even(size) + margin),
        idle[0][::-1] if idle and short is w else None,
    )
    return [correlate(padded, short[..., ::-1], size, mirrored, stride), None, *rest]


def _jvp(primals: Sequence[jax.Array], tangents: Sequence[Any], **params: Any) -> tuple[jax.Array, jax.Array]:
    (u, w, *idle), (du, dw, *_) = primals, tangents
    pairs = [pair for pair in ((du, w), (u, dw)) if not any(isinstance(one, ad.Zero) for one in pair)]
    return _bound(idle, u, w, **params), reduce(jnp.add, (_bound(idle, *pair, **params) for pair in pairs))


def _batched(axis: object, args: Sequence[jax.Array], axes: Sequence[int | None], **params: Any) -> Any:
    """As for any operation, but a batch has one count of idle weights: the least."""
    idle = [one if at is None else one.min(axis=at) for one, at in zip(args[2:], axes[2:], strict=True)]
    return batched(partial(_bound, idle, **params), args[:2], axes[:2])


def _bound(idle: list[Idle], u: jax.Array, w: jax.Array, /, **params: Any) -> jax.Array:
    return _correlate_p.bind(u, w, *idle, **params)


_correlate_p = primitive("correlate", _correlate, lambda *_, outputs, stride: [outputs])
mlir.register_lowering(_correlate_p, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
batching.fancy_primitive_batchers[_correlate_p] = _batched
ad.primitive_jvps[_correlate_p] = _jvp
ad.primitive_transposes[_correlate_p] = _transpose
