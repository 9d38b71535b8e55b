"""Slices and joins along the last axis, in the forms that XLA compiles well for a CPU.

XLA fuses a pad, or a join of flat arrays, into the loop that reads it. The loop then tests every index and
loses its vector instructions. Reverse mode turns each slice into a pad, which would make that the main cost
of a gradient. Here joins are plain copies, and slices and joins transpose to each other.
"""

import math
from functools import reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.interpreters import ad, mlir
from jaxtyping import PyTree

from nlcl_jax.backend.primitive import primitive

KEPT = "nlcl_kept"


def join(*arrays: jax.Array, axis: int = -1) -> jax.Array:
    """The arrays end to end, as one array in memory."""
    if axis != -1:
        return jnp.concatenate(arrays, axis)  # whole rows, which a loop copies at full speed
    return _join_p.bind(*(u for u in arrays if u.shape[-1]), overlay=True)


def concatenated(*arrays: jax.Array) -> jax.Array:
    """As `join`, for parts of like size. A GPU picks from one or the other, where `join` would add them up."""
    return _join_p.bind(*arrays, overlay=False)


def materialise(u: jax.Array) -> jax.Array:
    """u, computed once and held in memory, where XLA would compute it again inside each loop that reads it."""
    return _join_p.bind(u, overlay=False)


def materialise_both_ways(u: jax.Array) -> jax.Array:
    """`materialise`, and in reverse mode its cotangent too, for a long formula that many loops would each compile."""
    return _both_ways_p.bind(u)


def store(u: jax.Array, costly: bool) -> jax.Array:
    """u in memory. A CPU computes it again unless it is `costly`. A GPU stores any flux, to update in place."""
    return _stored_p.bind(materialise(u) if costly else u)


def repeated(u: jax.Array, end: int, count: int) -> jax.Array:
    """`count` copies of the first entry of u, or with `end` of the last."""
    return _repeated_p.bind(u, end=end, count=count)


def larger(a: jax.Array, b: jax.Array) -> jax.Array:
    """The elementwise maximum, or `a` where `b` is NaN. On a CPU it is a third of the work of `jnp.maximum`."""
    return jnp.where(b > a, b, a)


def smaller(a: jax.Array, b: jax.Array) -> jax.Array:
    """The elementwise minimum, as `larger`."""
    return jnp.where(b < a, b, a)


def partial_maximum(values: jax.Array) -> jax.Array:
    """Fewer values with the same maximum. A running maximum of them spares the cache."""
    if (shape := partial_maximum_shape(values.shape)) == values.shape:
        return values
    length = shape[0]
    return reduce(larger, [values[: start + length][-length:] for start in range(0, len(values), length)])


def partial_maximum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    if math.prod(shape) < 2**14:
        return shape
    return (even(shape[0] // 8 + 1),) if len(shape) == 1 else (shape[0] // 8 + 1, *shape[1:])


def keep(values: PyTree) -> PyTree:
    """Mark what is costly to compute: reverse mode stores it, and redoes the rest of a step."""
    return jax.tree.map(lambda value: checkpoint_name(value, KEPT), values)


def keep_complex(z: jax.Array) -> jax.Array:
    """`keep`, by parts: checkpoints cannot hold complex numbers."""
    return jax.lax.complex(keep(z.real), keep(z.imag))


def frames(u: jax.Array, count: int, length: int, hop: int, start: int = 0) -> jax.Array:
    """`count` rows of `length` entries, the first at `start` and each `hop` after the last. Zeros follow u."""
    if (count, start, length) == (1, 0, u.shape[-1]):
        return u[..., None, :]
    return _frames_p.bind(u, count=count, length=length, hop=hop, start=start)


def part(u: jax.Array, start: int, length: int, axis: int = -1) -> jax.Array:
    """u[start : start + length] along an axis, which counts from the end."""
    if axis != -1:
        return jax.lax.slice_in_dim(u, start, start + length, axis=axis)
    return u if length == u.shape[-1] else frames(u, 1, length, length, start).squeeze(-2)


def ends(u: jax.Array, axis: int) -> jax.Array:
    """The sums of the first and of the last row of u along an axis."""
    if u.ndim == 1:
        return frames(u, 2, 1, len(u) - 1)[:, 0]
    return jnp.stack([jax.lax.index_in_dim(u, row, axis).sum() for row in (0, -1)])


def neighbours(u: jax.Array, count: int, axis: int = -1) -> list[jax.Array]:
    """`count` views of u, each shifted by one from the last, and as long as they can be."""
    return [part(u, shift, u.shape[axis] - count + 1, axis) for shift in range(count)]


def even(length: int) -> int:
    """The next length that threads share equally. XLA splits long loops, and unequal shares get no vector code."""
    return length if length < 1000 else 120 * math.ceil(length / 120)


def _zeros(like: jax.Array, length: int) -> jax.Array:
    """Rows of zeros, batched and sharded as those of `like`."""
    return jnp.zeros_like(like, shape=(*like.shape[:-1], length), out_sharding=jax.typeof(like).sharding)


def between_zeros(u: jax.Array, before: int, total: int) -> jax.Array:
    """`total` entries: u, starting at `before`, and zeros around it."""
    if u.shape[-1] == total:
        return u
    if u.shape[-1] == 1:
        index = jax.lax.broadcasted_iota(jnp.int32, (*u.shape[:-1], total), u.ndim - 1)
        return jnp.where(index == before, u, 0)
    return join(_zeros(u, before), u, _zeros(u, total - before - u.shape[-1]))


def _copy(*arrays: jax.Array, overlay: bool) -> jax.Array:
    """A join that a CPU fuses with nothing: it has two parts at least, and two axes."""
    if len(arrays) == 1 and jax.__version_info__ >= (0, 12):  # earlier versions fuse across a barrier
        return jax.lax.optimization_barrier(arrays[0])
    spare = [_zeros(arrays[0], 1)] if len(arrays) == 1 else []
    rows = jax.lax.optimization_barrier([jnp.atleast_2d(u) for u in (*arrays, *spare)])
    joined = jax.lax.optimization_barrier(jnp.concatenate(rows, axis=-1))[..., : _length(*arrays)]
    return joined if arrays[0].ndim > 1 else joined[0]


def _joined(*arrays: jax.Array, overlay: bool) -> jax.Array:
    """A GPU fuses an overlay with whatever reads it. A concatenation with short parts is a launch of its own."""
    if not overlay:
        return jnp.concatenate(arrays, -1)
    starts, total = [0, *accumulate(u.shape[-1] for u in arrays)], _length(*arrays)
    widths = lambda u, start: [(0, 0)] * (u.ndim - 1) + [(start, total - start - u.shape[-1])]
    return reduce(jnp.add, (jnp.pad(u, widths(u, start)) for u, start in zip(arrays, starts, strict=False)))


def _length(*arrays: jax.Array) -> int:
    return sum(u.shape[-1] for u in arrays)


def _split(whole: jax.Array, *arrays: Any, overlay: bool) -> list[jax.Array]:
    whole = ad.instantiate_zeros(whole)
    lengths = [(u.aval if ad.is_undefined_primal(u) else u).shape[-1] for u in arrays]
    return [part(whole, end - n, n) for end, n in zip(accumulate(lengths), lengths, strict=True)]


def _frames(u: jax.Array, *, count: int, length: int, hop: int, start: int) -> jax.Array:
    spans = math.ceil(length / hop)
    if count == 1 or length == 1 or (spans > 1 and count <= max(spans, 8)):
        u = between_zeros(u, 0, max(u.shape[-1], start + (count - 1) * hop + length))
        if length == 1:
            return u[..., start : start + count * hop : hop, None]
        return jnp.stack([u[..., start + i * hop : start + i * hop + length] for i in range(count)], axis=-2)
    total = (count + spans - 1) * hop
    rows = between_zeros(u[..., start : start + total], 0, total).reshape(*u.shape[:-1], -1, hop)
    return jnp.concatenate([rows[..., i : i + count, : length - i * hop] for i in range(spans)], axis=-1)


def _overlap_add(
    rows: jax.Array, u: ad.UndefinedPrimal, *, count: int, length: int, hop: int, start: int
) -> list[jax.Array]:
    size, rows = u.aval.shape[-1], ad.instantiate_zeros(rows)
    if count <= math.ceil(length / hop) or length == 1:
        pieces = {start + i * hop: rows[..., i, :] for i in range(count)}
    else:  # within each of these layers no two rows overlap
        flat = lambda layer: between_zeros(layer, 0, hop).reshape(*rows.shape[:-2], -1)
        pieces = {start + first: flat(rows[..., first : first + hop]) for first in range(0, length, hop)}
    layers = [between_zeros(piece[..., : size - at], at, size) for at, piece in pieces.items() if at < size]
    return [sum(layers[1:], layers[0])]


_join_p = primitive("join", _joined, lambda *arrays, overlay: [_length(*arrays)])
mlir.register_lowering(_join_p, mlir.lower_fun(_copy, multiple_results=False), platform="cpu")
ad.deflinear2(_join_p, _split)
_frames_p = primitive("frames", _frames, lambda u, count, length, **_: (count, length))
ad.deflinear2(_frames_p, _overlap_add)

_stored_p = primitive("stored", jax.lax.optimization_barrier, lambda u: u.shape[-1:])
mlir.register_lowering(_stored_p, lambda _, u: [u], platform="cpu")
ad.deflinear2(_stored_p, lambda cotangent, _: [cotangent])

_both_ways_p = primitive("both_ways", materialise, lambda u: u.shape[-1:])
ad.deflinear2(_both_ways_p, lambda cotangent, _: [_both_ways_p.bind(ad.instantiate_zeros(cotangent))])


def _repeated(u: jax.Array, *, end: int, count: int) -> jax.Array:
    return jnp.broadcast_to(u[..., -1:] if end else u[..., :1], (*u.shape[:-1], count))


def _gathered(u: jax.Array, *, end: int, count: int) -> jax.Array:
    """A GPU fuses a gather with its reader, but launches a slice that is broadcast."""
    return u.at[..., jnp.arange(count) + (u.shape[-1] if end else -count)].get(
        mode="clip", wrap_negative_indices=False
    )


def _summed(copies: jax.Array, u: ad.UndefinedPrimal, *, end: int, count: int) -> list[jax.Array]:
    size = u.aval.shape[-1]
    return [between_zeros(ad.instantiate_zeros(copies).sum(axis=-1, keepdims=True), end * (size - 1), size)]


_repeated_p = primitive("repeated", _gathered, lambda u, end, count: [count])
mlir.register_lowering(_repeated_p, mlir.lower_fun(_repeated, multiple_results=False), platform="cpu")
ad.deflinear2(_repeated_p, _summed)
