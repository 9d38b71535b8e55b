"""Where the eigenvalues of a small matrix lie, at many points at once, from the traces of its powers.

A trace does not change with the units of any species, as a norm or Gershgorin's discs would. It takes only sums and
products, so it runs on any device and has a derivative where two eigenvalues meet, as an eigensolver does not.
"""

from functools import reduce
from itertools import product

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlcl_jax.backend.views import materialise
from nlcl_jax.numerics.mesh.reconstruction import Values

Matrices = Float[Array, "n n *points"]
_SQUARINGS = 3


def _trace(a: Matrices) -> Values:
    return reduce(jnp.add, (a[i, i] for i in range(len(a))))


def _sum(entries: Matrices) -> Values:
    """Written out where that is short, since XLA fuses a sum of slices with its neighbours, but not a reduction."""
    if (n := len(entries)) > 4:
        return entries.sum(axis=(0, 1))
    return reduce(jnp.add, (entries[i, j] for i, j in product(range(n), repeat=2)))


def _product(a: Matrices, b: Matrices) -> Matrices:
    return materialise(reduce(jnp.add, (a[:, k, None] * b[None, k] for k in range(len(a)))))


def _centred(a: Matrices) -> tuple[Values, Matrices]:
    """The mean of the eigenvalues, and the matrix whose eigenvalues are their distances from it."""
    mean, n = _trace(a) / len(a), len(a)
    return mean, a - mean[None, None] * jnp.eye(n, dtype=a.dtype).reshape(n, n, *[1] * mean.ndim)


def _root(value: Values, degree: int = 2) -> Values:
    """With the derivative 0 at 0."""
    some = value > jnp.finfo(value.dtype).tiny
    value = jnp.where(some, value, 1.0)
    return jnp.where(some, jnp.sqrt(value) if degree == 2 else value ** (1 / degree), 0.0)


def bounds(a: Matrices) -> tuple[Values, Values]:
    """A number below all eigenvalues and one above, if they are real.

    None of n numbers is farther from their mean than √(n − 1) standard deviations (Samuelson's inequality), and for
    two that is exact. For more, no |λ| exceeds (Σ λ¹⁶)^(1/16), which is at most n^(1/16) times the largest.
    """
    n, (mean, b) = len(a), _centred(a)
    pairs = b * b.swapaxes(0, 1)
    rounding = float(jnp.finfo(a.dtype).eps) * _sum(jnp.abs(pairs))
    width = _root((jnp.abs(_sum(pairs)) + rounding) * ((n - 1) / n))
    if n == 2:
        return mean - width, mean + width
    unit = jnp.abs(mean) + width
    unit = jnp.where(unit > float(jnp.finfo(a.dtype).tiny) ** 0.45, unit, 1.0)
    power = reduce(lambda m, _: _product(m, m), range(_SQUARINGS), materialise(a / unit[None, None]))
    radius = unit * _root(jnp.abs(_sum(power * power.swapaxes(0, 1))), 2 ** (_SQUARINGS + 1))
    radius = jnp.maximum(radius, jnp.abs(mean))
    return jnp.maximum(mean - width, -radius), jnp.minimum(mean + width, radius)


def any_complex(a: Matrices) -> Bool[Array, ""]:
    """Whether some eigenvalue has an imaginary part that is more than rounding, beside the largest at any point.

    By Hermite's criterion they are all real if the matrix of the power sums, Hᵢⱼ = Σ λ^(i+j), is positive
    semidefinite. That is so if Gaussian elimination meets no negative pivot.
    """
    n, (mean, b) = len(a), _centred(a)
    unit = _root((mean**2 + _sum(jnp.abs(b * b.swapaxes(0, 1)))).max())
    powers = [b / jnp.where(unit > 0, unit, 1.0)]
    while len(powers) < n - 1:
        powers.append(_product(powers[-1], powers[0]))
    sums = [jnp.full_like(mean, n), *map(_trace, powers)]
    sums += [_sum(power * powers[-1].swapaxes(0, 1)) for power in powers]
    slack = float(jnp.finfo(a.dtype).eps) ** 0.6
    rest = jnp.stack([jnp.stack([sums[i + j] + slack * (i == j) for j in range(n)]) for i in range(n)])
    negative = jnp.zeros(mean.shape, bool)
    while len(rest) > 1:
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[:1, :1])
        negative |= rest[0, 0] < 0
    return negative.any()
