"""A convolution whose weights are all equal, but for a few at each end: a sum of sums of neighbours."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.backend.convolution.line import Convolution
from nlcl_jax.backend.convolution.shifts import correlate
from nlcl_jax.backend.views import even, materialise, part

PLATEAU_TAPS = range(41, 800)  # where it beats both a sum of shifted copies and FFTs


class _Weights(NamedTuple):
    head: jax.Array  # those before the first block
    level: jax.Array  # the one value in the blocks
    blocks: jax.Array  # 1 for each block that lies on the plateau, and 0 for the others
    tail: jax.Array  # those after the last block
    head_at: jax.Array | None  # None if the head ends at the origin
    tail_at: jax.Array


class Plateau(Convolution):
    """n weights cost about 3√n terms: the sums of each `block` neighbours are formed once, and serve many outputs.

    A difference of prefix sums would take fewer, but it ran no faster up to 500 weights, and it cancels: vacuum would
    not stay exactly zero, and float32 would lose digits on a long road. Here nothing is subtracted.
    """

    block: int = eqx.field(static=True)
    origin: int = eqx.field(static=True)  # the tap at which the first block begins
    rises: bool = eqx.field(static=True)  # false if the plateau is known to lie at zero

    def __init__(
        self,
        weights: jax.Array,
        outputs: int,
        start: int | jax.Array,
        stop: jax.Array,
        ramp: int,
        rises: bool = True,
    ) -> None:
        """The weights are equal from tap `start` to before `stop`, and zero more than `ramp` taps outside these."""
        self.taps, self.outputs, self.rises = weights.size, outputs, rises
        self.block = block = round(math.sqrt(self.taps / 2)) if rises else 1
        known = isinstance(start, int) and 0 < start <= self.taps - block
        self.origin = origin = int(start) if known else 0
        first = -((origin - start) // block)
        last = jnp.maximum((stop - origin) // block, first)
        begin, end, tap = (
            origin + first * block,
            origin + last * block,
            jnp.arange(self.taps, dtype=stop.dtype),
        )
        index = jnp.arange((self.taps - origin) // block, dtype=stop.dtype)
        level = jnp.where((tap >= begin) & (tap < end), weights, 0).sum()
        width = block - 1 + ramp
        head_at = None if known else jnp.clip(begin - width, 0, self.taps - width)
        tail_at = jnp.clip(end, 0, self.taps - width)
        before, after = jnp.where(tap < begin, weights, 0), jnp.where(tap >= end, weights, 0)
        self.operator = _Weights(
            head=before[max(origin - ramp, 0) : origin]
            if head_at is None
            else jax.lax.dynamic_slice_in_dim(before, head_at, width),
            level=level / jnp.maximum(end - begin, 1).astype(weights.dtype),
            blocks=((index >= first) & (index < last)).astype(weights.dtype),
            tail=jax.lax.dynamic_slice_in_dim(after, tail_at, width),
            head_at=head_at,
            tail_at=tail_at,
        )

    @property
    def inputs(self) -> int:
        return even(self.outputs) + self.taps - 1

    def _end(self, u: jax.Array, weights: jax.Array, at: jax.Array | None) -> jax.Array:
        length = even(self.outputs) + weights.size - 1
        # In a batch the slice is a gather, which is slow inside the loop of the sum.
        near = (
            part(u, self.origin - weights.size, length)
            if at is None
            else materialise(jax.lax.dynamic_slice_in_dim(u, at, length))
        )
        return correlate(near, weights, self.outputs)

    def weigh(self, transformed: jax.Array) -> jax.Array:
        u, own = transformed, self.operator
        total = self._end(u, own.head, own.head_at) + self._end(u, own.tail, own.tail_at)
        if not self.rises:
            return total
        length = self.inputs - self.origin
        sums = correlate(part(u, self.origin, length), jnp.ones(self.block, u.dtype), length - self.block + 1)
        return total + own.level * correlate(sums, own.blocks, self.outputs, stride=self.block)
