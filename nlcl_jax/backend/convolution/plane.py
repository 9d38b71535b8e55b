"""c[i, j] = Σ w[k, l]·u[i + k, j + l], in the three parts that `Convolution` has on the line."""

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.backend.convolution.line import HIGHEST, choose, right_angle
from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import keep_complex, materialise

Shape = tuple[int, ...]
_FEWEST_FFT_TAPS = 37


class PlaneDirect(Tree):
    """One convolution of XLA's."""

    operator: jax.Array
    outputs: Shape = eqx.field(static=True)
    inputs: Shape = eqx.field(static=True)

    def __init__(self, weights: jax.Array, outputs: Shape) -> None:
        self.operator, self.outputs = weights, outputs
        self.inputs = tuple(n + taps - 1 for n, taps in zip(outputs, weights.shape, strict=True))

    def transform(self, u: jax.Array) -> jax.Array:
        return u

    def weigh(self, transformed: jax.Array) -> jax.Array:
        return jax.lax.conv(transformed[None, None], self.operator[None, None], (1, 1), "VALID", HIGHEST)[
            0, 0
        ]

    def restore(self, weighed: jax.Array) -> jax.Array:
        return weighed


class PlaneShifts(PlaneDirect):
    """A sum of shifted copies."""

    def weigh(self, transformed: jax.Array) -> jax.Array:
        (n, m), (rows, columns) = self.outputs, self.operator.shape
        terms = [
            self.operator[i, j] * transformed[i : i + n, j : j + m]
            for i in range(rows)
            for j in range(columns)
        ]
        return sum(terms[1:], terms[0])

    def restore(self, weighed: jax.Array) -> jax.Array:
        return materialise(weighed)


class PlaneFourier(PlaneDirect):
    """One FFT. Around a ring it needs no padding: `rings` gives, for such an axis, the taps before the point.

    Unless the first axis is a ring, its two halves are the real and imaginary parts of one complex array, as in
    `Fourier`. On a CPU that takes a third less time than a real transform.
    """

    turn: jax.Array | None

    def __init__(self, weights: jax.Array, outputs: Shape, rings: tuple[int | None, ...]) -> None:
        sizes = zip(outputs, weights.shape, rings, strict=True)
        self.outputs = outputs
        self.inputs = tuple(_fast(n + taps - 1) if ring is None else n for n, taps, ring in sizes)
        for axis, (size, ring) in enumerate(zip(self.inputs, rings, strict=True)):
            rows = jnp.moveaxis(weights, axis, 0)
            laps = jnp.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, rows.shape[1])
            weights = jnp.moveaxis(jnp.roll(laps.sum(axis=0), -(ring or 0), axis=0), 0, axis)
        self.turn = right_angle(self.inputs[0] // 2, weights.dtype)[:, None] if rings[0] is None else None
        self.operator = jnp.conj(self._transform(weights))

    def _transform(self, u: jax.Array) -> jax.Array:
        if self.turn is None:
            return jnp.fft.rfft2(u)
        return jnp.fft.fft2(jax.lax.complex(*jnp.split(u, 2)) * self.turn)

    def transform(self, u: jax.Array) -> jax.Array:
        return keep_complex(self._transform(u))

    def weigh(self, transformed: jax.Array) -> jax.Array:
        return transformed * self.operator

    def restore(self, weighed: jax.Array) -> jax.Array:
        n, m = self.outputs
        if self.turn is None:
            return jnp.fft.irfft2(weighed, self.inputs)[:n, :m]
        z = jnp.fft.ifft2(weighed)[:, :m] * jnp.conj(self.turn)
        return jnp.concatenate([z.real[:n], z.imag[: max(n - len(z), 0)]])


def _fast(length: int) -> int:
    """The next even length whose only factors are 2, 3 and 5."""
    odd = [3**i * 5**j for i in range(5) for j in range(4)]
    return min(n * 2 ** max((-(-length // n) - 1).bit_length(), 1) for n in odd)


def choose_in_plane(name: str, taps: int) -> type:
    """As `choose`, for a window of `taps` cells in all."""
    choose(name, taps)
    auto = PlaneShifts if taps < _FEWEST_FFT_TAPS else PlaneFourier
    return {"direct": PlaneDirect, "shifts": PlaneShifts, "fft": PlaneFourier}.get(name, auto)
