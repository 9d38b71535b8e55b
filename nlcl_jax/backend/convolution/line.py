"""Ways to compute c[j] = Σₖ w[k]·u[j + k], all equal to rounding, and the choice among them."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PyTree

from nlcl_jax.backend.compiling import remembered
from nlcl_jax.backend.convolution.shifts import Idle, correlate
from nlcl_jax.backend.tree import Tree
from nlcl_jax.backend.views import concatenated, even, frames, keep_complex, materialise, part

HIGHEST = jax.lax.Precision.HIGHEST  # GPUs would otherwise multiply float32 in TF32
FEWEST_FFT_TAPS = 41  # below this a sum of shifted copies is faster
_FEWEST_ALONE = 66  # and below this, if the FFTs would serve one convolution only
_GPU_SHIFTS = 96
_MOST_SHIFTS = 256  # each is a line of the compiled program


class Convolution(Tree):
    """Fixed weights, prepared once. It reads `inputs` numbers, of which only `outputs + taps − 1` matter.

    The caller pads to that length with any finite values, which costs less than a second copy made here.
    The work has three parts, so that convolutions of one size can share the first, and a sum of them the last.
    """

    operator: PyTree[jax.Array]
    taps: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    @property
    def inputs(self) -> int:
        return self.outputs + self.taps - 1

    def transform(self, u: jax.Array) -> jax.Array:
        return u

    @abc.abstractmethod
    def weigh(self, transformed: jax.Array) -> jax.Array: ...

    def restore(self, weighed: jax.Array) -> jax.Array:
        return weighed

    def __call__(self, u: jax.Array) -> jax.Array:
        return self.restore(self.weigh(self.transform(u)))


class Direct(Convolution):
    """`jnp.convolve`. Under `vmap` it becomes a grouped convolution, which is very slow on a CPU."""

    def __init__(self, weights: jax.Array, outputs: int) -> None:
        self.operator, self.taps, self.outputs = weights[::-1], weights.size, outputs

    def weigh(self, transformed: jax.Array) -> jax.Array:
        return jnp.convolve(transformed, self.operator, mode="valid", precision=HIGHEST)


class Shifts(Convolution):
    """A sum of shifted copies, less those whose weights are `idle`."""

    idle: Idle | None = None

    def __init__(self, weights: jax.Array, outputs: int, idle: Idle | None = None) -> None:
        self.operator, self.taps, self.outputs, self.idle = weights, weights.size, outputs, idle

    @property
    def inputs(self) -> int:
        return even(self.outputs) + self.taps - 1

    def weigh(self, transformed: jax.Array) -> jax.Array:
        return correlate(transformed, self.operator, self.outputs, self.idle)


def right_angle(count: int, dtype: DTypeLike) -> jax.Array:
    """Phases that grow evenly from zero toward a right angle."""
    angle = jnp.arange(count, dtype=dtype) * (math.pi / (2 * count))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


class Fourier(Convolution):
    """Overlap-save FFTs, each block of 2m real numbers in one complex transform of length m.

    A block's two halves become real and imaginary parts, turned by a phase that grows to a right angle. That
    makes the transform's wrap-around a factor of i, so one half spills into the other as it should.
    """

    blocks: int = eqx.field(static=True)
    turn: jax.Array

    def __init__(self, weights: jax.Array, outputs: int) -> None:
        self.taps, self.outputs = weights.size, outputs
        self.blocks, m = fft_shape(self.taps, outputs)
        self.turn = right_angle(m, weights.dtype)[None]
        self.operator = jnp.conj(self._transform(*jnp.pad(weights, (0, 2 * m - self.taps)).reshape(2, 1, m)))

    def _transform(self, first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.fft.fft(jax.lax.complex(first, second) * self.turn)

    @property
    def _hop(self) -> int:
        return 2 * self.turn.size - self.taps + 1

    @property
    def inputs(self) -> int:
        m = self.turn.size  # each half of the last block lies in a whole hop, so that rows are plain reshapes
        return 2 * m if self.blocks == 1 else m + (self.blocks - 1) * self._hop + max(self._hop, m)

    def transform(self, u: jax.Array) -> jax.Array:
        m = self.turn.size
        return keep_complex(
            self._transform(*(frames(u, self.blocks, m, self._hop, start) for start in (0, m)))
        )

    def weigh(self, transformed: jax.Array) -> jax.Array:
        return transformed * self.operator

    def restore(self, weighed: jax.Array) -> jax.Array:
        z = jnp.fft.ifft(weighed) * jnp.conj(self.turn)
        m, valid = self.turn.size, min(self._hop, self.outputs)
        rows = (
            concatenated(z.real, part(z.imag, 0, valid - m))
            if valid > m
            else materialise(part(z.real, 0, valid))
        )
        return part(rows.ravel(), 0, self.outputs)


class ByPlatform(Convolution):
    """FFTs on a CPU, and shifted sums where the program is lowered for another device.

    On a GPU each of an FFT's passes is a launch over whole arrays, and none can enter a CUDA graph.
    """

    def __init__(self, weights: jax.Array, outputs: int) -> None:
        self.taps, self.outputs = weights.size, outputs
        self.operator = Fourier(weights, outputs), Shifts(weights, outputs)

    @property
    def inputs(self) -> int:
        return max(method.inputs for method in self.operator)

    def weigh(self, transformed: jax.Array) -> jax.Array:
        fourier, shifts = (lambda u, way=way: way(part(u, 0, way.inputs)) for way in self.operator)
        return jax.lax.platform_dependent(transformed, cpu=fourier, default=shifts)


@remembered
def fft_shape(taps: int, outputs: int) -> tuple[int, int]:
    """The number of blocks and the transform length of least estimated cost."""
    # A large power of two would put the rows of a batch on the same cache lines.
    lengths = [odd * 2**k for odd in (3, 5, 7, 9, 15, 21, 25, 27, 35, 45, 75, 81) for k in range(2, 40)]
    shapes = [(math.ceil(outputs / (2 * m - taps + 1)), m) for m in lengths if 2 * m > taps]

    def cost(shape: tuple[int, int]) -> float:
        blocks, m = shape
        # A CPU runs four transforms at once. Those left over go more slowly, unless a batch fills them up.
        return (blocks + 0.25 * (blocks % 4)) * (m + 32) * (math.log2(m) + 6)

    return min(shapes, key=cost)


METHODS: dict[str, type[Convolution]] = {"direct": Direct, "shifts": Shifts, "fft": Fourier}


def choose(name: str, taps: int, shared: bool = False, skipped: bool = False) -> type[Convolution]:
    """The method called `name`; for "auto", the fastest.

    `shared` says that several convolutions share their transforms, and `skipped` that FFTs may skip most steps.
    """
    if name == "auto":
        if taps < (FEWEST_FFT_TAPS if shared or skipped else _FEWEST_ALONE):
            return Shifts
        return Fourier if taps > _GPU_SHIFTS or shared else ByPlatform
    if name not in METHODS:
        raise ValueError(f"convolution must be one of auto, {', '.join(METHODS)}; got {name!r}.")
    if name == "shifts" and taps > _MOST_SHIFTS:
        raise ValueError(
            f'convolution="shifts" serves up to {_MOST_SHIFTS} cells under the kernel, and here there are '
            f'{taps}. Use "auto".'
        )
    return METHODS[name]
