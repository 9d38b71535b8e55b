"""c[j] = Σₖ w[k]·u[j + k] for a short w or a short c, as one operation whose transposes are of its own kind.

Left to itself, reverse mode would make a padded copy and a separate reduction for each term of the sum.
"""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from nlcl_jax.backend.primitive import primitive
from nlcl_jax.backend.views import between_zeros, even, frames, materialise

_ROW = 16


def correlate(u: jax.Array, w: jax.Array, outputs: int) -> jax.Array:
    """The first `outputs` sums along the last axis. It is fastest if u holds enough for `even(outputs)`."""
    return _correlate_p.bind(u, w, outputs=outputs)


def _total(terms: list[jax.Array]) -> jax.Array:
    """The sum in four chains, which a core works on at once. In one, each addition would wait for the last."""
    return reduce(jnp.add, [reduce(jnp.add, terms[first::4]) for first in range(min(4, len(terms)))])


def _correlate(u: jax.Array, w: jax.Array, *, outputs: int) -> jax.Array:
    taps = w.shape[-1]
    if taps <= outputs:
        length = min(even(outputs), u.shape[-1] - taps + 1)
        terms = [w[..., k : k + 1] * u[..., k : k + length] for k in range(taps)]
        return materialise(_total(terms))[..., :outputs]
    # A few long dot products: they are the sums along the diagonals of one matrix product.
    count = math.ceil(taps / _ROW)
    columns = between_zeros(w, 0, count * _ROW).reshape(*w.shape[:-1], count, _ROW).mT
    rows = frames(u, count, _ROW + outputs - 1, _ROW)
    products = jnp.matmul(jax.lax.optimization_barrier(columns), rows, precision="highest")
    return _total([products[..., k, k : k + outputs] for k in range(_ROW)])


def _transpose(c: jax.Array, u: Any, w: Any, *, outputs: int) -> list[jax.Array | None]:
    c = ad.instantiate_zeros(c)
    if ad.is_undefined_primal(w):
        return [None, correlate(u, c, w.aval.shape[-1])]
    short, long = sorted((c, w), key=lambda array: array.shape[-1])
    size, margin = u.aval.shape[-1], short.shape[-1] - 1
    return [correlate(between_zeros(long, margin, even(size) + margin), short[..., ::-1], size), None]


_correlate_p = primitive("correlate", _correlate, lambda u, w, outputs: [outputs])
ad.defjvp(
    _correlate_p,
    lambda du, u, w, outputs: correlate(du, w, outputs),
    lambda dw, u, w, outputs: correlate(u, dw, outputs),
)
ad.primitive_transposes[_correlate_p] = _transpose
