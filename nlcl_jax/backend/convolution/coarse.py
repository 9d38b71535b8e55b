"""An approximate convolution for wide, smooth kernels: c is computed on a coarser grid and interpolated."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.backend.convolution.line import HIGHEST, Convolution, Fourier
from nlcl_jax.backend.views import frames, materialise, part

_POINTS = 6  # of the interpolating polynomial


def stride_for(taps: int, tolerance: float) -> int:
    """The coarsening that a `Bump` filling a third of the window can bear; 1 if none would pay."""
    stride = taps / 3 * (tolerance / 16) ** (1 / 3.5)  # its ends make the error about 14·(stride/width)^3.5
    return next((size for size in (64, 32, 16, 8) if size <= stride), 1)


def _lagrange(stride: int) -> np.ndarray:
    """[i, q]: the share of coarse node q in the fine point i/stride past node `_POINTS`/2 − 1."""
    nodes = np.arange(_POINTS) - (_POINTS // 2 - 1)
    powers = lambda x: np.vander(x, _POINTS, increasing=True)
    return powers(np.arange(stride) / stride) @ np.linalg.inv(powers(nodes.astype(float)))


class Coarse(Convolution):
    """The weights are replaced by their interpolant from every `stride`-th one, in both of their arguments."""

    stride: int = eqx.field(static=True)

    def __init__(self, weights: jax.Array, outputs: int, stride: int) -> None:
        self.taps, self.outputs, self.stride = weights.size, outputs, stride
        self.operator = Fourier(weights[::stride], math.ceil(outputs / stride) + _POINTS - 1)

    @property
    def inputs(self) -> int:
        return self.stride * (math.ceil(self.outputs / self.stride) + self.operator.taps)

    def transform(self, u: jax.Array) -> jax.Array:
        shares = jnp.asarray(_lagrange(self.stride), u.dtype)
        parts = jnp.matmul(u.reshape(-1, self.stride), shares, precision=HIGHEST)
        length = self.operator.inputs
        parts = jnp.pad(parts, ((_POINTS, max(length - len(parts), 0)), (0, 0)))
        terms = [parts[_POINTS - q : _POINTS - q + length, q] for q in range(_POINTS)]
        return self.operator.transform(materialise(sum(terms[1:], terms[0])))

    def weigh(self, transformed: jax.Array) -> jax.Array:
        return self.operator.weigh(transformed)

    def restore(self, weighed: jax.Array) -> jax.Array:
        shares = jnp.asarray(_lagrange(self.stride), weighed.real.dtype)
        around = frames(self.operator.restore(weighed), math.ceil(self.outputs / self.stride), _POINTS, 1)
        return part(materialise(jnp.matmul(around, shares.T, precision=HIGHEST).ravel()), 0, self.outputs)


def coarse_error(weights: jax.Array, stride: int) -> jax.Array:
    """The largest possible |c − exact c| / max|u|: the absolute row sum of the operator's error."""
    first = _POINTS * stride  # rows repeat every `stride` outputs, once clear of the ends
    coarse = Coarse(weights, 2 * first + stride, stride)
    rows = jax.jacrev(lambda u: coarse(u)[first : first + stride])(jnp.zeros(coarse.inputs, weights.dtype))
    tap = jnp.arange(coarse.inputs)[None, :] - first - jnp.arange(stride)[:, None]
    exact = jnp.where((tap >= 0) & (tap < weights.size), weights[tap.clip(0, weights.size - 1)], 0)
    return jnp.abs(rows - exact).sum(axis=1).max()
