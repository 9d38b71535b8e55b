"""Kernels η, oriented as in (ρ ∗ η)(x) = ∫ ρ(ξ) η(x − ξ) dξ: one on [a, b] sees [x − b, x − a]."""

import abc
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.compiling import once
from nlcl_jax.backend.decisions import locate
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.cubature import Patch
from nlcl_jax.model.functions import (
    Function,
    Printed,
    as_pytree,
    pointwise,
    real,
    trace_points,
    trace_pointwise,
    watch_jumps,
    with_fields,
    with_slope,
)
from nlcl_jax.model.quadrature import PANELS, Antiderivative, Points, normalisable, usable

# Infinite tails are cut where they hold less than 1e-12 of the mass; the rest is scaled back to one.
GAUSSIAN_CUT = 7.14
EXPONENTIAL_CUT = 27.7
_EXACT_DEGREE = 16  # a polynomial up to this degree needs no adaptive quadrature

Corner = Scalar | Sequence[Scalar]


class Kernel(Printed):
    """A new kernel needs only its support and its antiderivative."""

    @property
    def planar(self) -> bool:
        """Whether it is a kernel of the plane."""
        return False

    @abc.abstractmethod
    def support(self) -> tuple[Scalar, Scalar]:
        """The interval outside which η is zero."""

    @abc.abstractmethod
    def cdf(self, x: Points) -> Points:
        """The integral of η from −∞ to x."""

    def density(self, x: ArrayLike) -> Points:
        """η(x)."""
        return with_slope(self.cdf, jnp.asarray(x, float))[1]

    def knots(self) -> Float[Array, " knots"]:
        """Points that cut the support into pieces on which η is smooth."""
        return jnp.linspace(*self.support(), 17)

    def polynomial_degree(self) -> int | None:
        """The degree of η, if it is one polynomial on its whole support. Its weights then cost less."""
        return None

    def smooth_width(self) -> Scalar | None:
        """If η is smooth on the whole line, ends included, the width of its hump. A finer grid may sample it."""
        return None

    def valid(self) -> Bool[Array, ""]:
        """The constructor's checks, for parameters that were traced when it ran."""
        a, b = self.support()
        return jnp.isfinite(a) & jnp.isfinite(b) & (a < b)

    def traced(self) -> Self:
        """The same kernel with any Python function replaced by its `TracedFunction`."""
        return self

    def integrated(self, panels: int = PANELS) -> "Kernel":
        """The same kernel with any quadrature done, so that each call of `cdf` need not do it again."""
        return self


class _OnInterval(Kernel):
    a: Scalar
    b: Scalar

    def __init__(self, a: Scalar, b: Scalar) -> None:
        self.a, self.b = checks.interval(a, b, f"the kernel {type(self).__name__}(a, b)")

    def support(self) -> tuple[Scalar, Scalar]:
        return self.a, self.b

    def _position(self, x: Points) -> Points:
        return jnp.clip((x - self.a) / (self.b - self.a), 0.0, 1.0)


def _bump_tail_polynomial() -> list[float]:
    """Q in ∫₀ᵘ (16/5π)(t(2 − t))^(5/2) dt = u^(7/2)·Q(u) for u ≤ 1, in powers of 2u − 1, to rounding."""
    k = np.arange(60)
    binomials = np.cumprod(np.r_[1.0, (2.5 - k[:-1]) / (k[:-1] + 1)])
    series = 16 / (5 * np.pi) * 2**2.5 * binomials * (-0.5) ** k / (k + 3.5)
    shifted = np.array([[math.comb(n, p) / 2**n for n in range(k.size)] for p in range(30)]) @ series
    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.poly2cheb(shifted)[:16]).tolist()


_BUMP_TAIL = _bump_tail_polynomial()


@jax.custom_jvp
def _bump_cdf(s: Points) -> Points:
    # Equal to 1/2 + (asin s + s·√(1 − s²)·(8s⁴ − 26s² + 33)/15)/π, which cancels in the tails and is slow.
    u = jnp.maximum(1 - jnp.abs(s), 0.0)
    q = jnp.zeros_like(u)
    for coefficient in reversed(_BUMP_TAIL):
        q = q * (2 * u - 1) + coefficient
    tail = u**3 * jnp.sqrt(u) * q
    return jnp.where(s < 0, tail, 1 - tail)


@_bump_cdf.defjvp
def _bump_cdf_jvp(primals: tuple[Points], tangents: tuple[Points]) -> tuple[Points, Points]:
    (s,), (ds,) = primals, tangents
    inside = jnp.abs(s) < 1
    u = jnp.where(inside, (1 - s) * (1 + s), 1.0)
    return _bump_cdf(s), jnp.where(inside, 16 / (5 * math.pi) * u**2 * jnp.sqrt(u), 0.0) * ds


class Bump(_OnInterval):
    """The paper's kernel, proportional to ((x − a)(b − x))^(5/2) on [a, b], with unit mass."""

    def cdf(self, x: Points) -> Points:
        return _bump_cdf((2 * x - (self.a + self.b)) * (1 / (self.b - self.a)))

    def smooth_width(self) -> Scalar:
        return self.b - self.a


class Box(_OnInterval):
    """The constant kernel on [a, b], with unit mass."""

    def cdf(self, x: Points) -> Points:
        return self._position(x)

    def polynomial_degree(self) -> int:
        return 0


class Gaussian(Kernel):
    """The normal density, cut at 7.14 `sigma` from its centre."""

    sigma: Scalar
    center: Scalar

    def __init__(self, sigma: Scalar, center: Scalar = 0.0) -> None:
        self.sigma = checks.positive(sigma, "Gaussian: sigma")
        self.center = checks.scalar(center, "Gaussian: center")

    def support(self) -> tuple[Scalar, Scalar]:
        return self.center - GAUSSIAN_CUT * self.sigma, self.center + GAUSSIAN_CUT * self.sigma

    def cdf(self, x: Points) -> Points:
        z = jnp.clip((x - self.center) / self.sigma, -GAUSSIAN_CUT, GAUSSIAN_CUT)
        return 0.5 + 0.5 * jax.lax.erf(z / math.sqrt(2)) / math.erf(GAUSSIAN_CUT / math.sqrt(2))

    def smooth_width(self) -> Scalar:
        return 5 * self.sigma


class _Attention(NamedTuple):
    """A shape of `LookAhead`, in units of its length."""

    extent: float
    weight: Callable[[Points], Points]  # between the driver and u lengths ahead
    degree: int | None  # of w, if it is a polynomial


LOOK_AHEAD = {
    "constant": _Attention(1.0, lambda u: u, 0),
    "linear": _Attention(1.0, lambda u: u * (2 - u), 1),
    "quadratic": _Attention(1.0, lambda u: u * (3 - u**2) / 2, 2),
    "exponential": _Attention(EXPONENTIAL_CUT, lambda u: jnp.expm1(-u) / math.expm1(-EXPONENTIAL_CUT), None),
}


class LookAhead(Kernel):
    """Weights w(s) on the road a distance s ahead, to the right, with L = `length`.

    `shape` is "constant" 1/L, "linear" 2(L − s)/L², "quadratic" 3(L² − s²)/(2L³), or "exponential"
    e^(−s/L)/L, which is cut at 27.7 L.
    """

    length: Scalar
    shape: str = eqx.field(static=True)

    def __init__(self, length: Scalar, shape: str = "constant") -> None:
        if shape not in LOOK_AHEAD:
            raise ValueError(f"LookAhead: shape must be one of {', '.join(LOOK_AHEAD)}; got {shape!r}.")
        self.length = checks.positive(length, "LookAhead: length")
        self.shape = shape

    def support(self) -> tuple[Scalar, Scalar]:
        return -LOOK_AHEAD[self.shape].extent * self.length, 0.0

    def cdf(self, x: Points) -> Points:
        extent, weight, _ = LOOK_AHEAD[self.shape]
        return 1 - weight(jnp.clip(-x / self.length, 0.0, extent))

    def polynomial_degree(self) -> int | None:
        return LOOK_AHEAD[self.shape].degree


class Tabulated(_OnInterval):
    """η equal to `values[i]` on the i-th of equal pieces of [a, b]. The values can be learned.

    They are scaled to unit mass; with `normalize=False` they are used as given, and may be signed.
    """

    values: Float[Array | np.ndarray, " pieces"]
    normalize: bool = eqx.field(static=True)

    def __init__(self, values: ArrayLike, a: Scalar, b: Scalar, *, normalize: bool = True) -> None:
        super().__init__(a, b)
        support = None if is_traced((a, b)) else (float(a), float(b))
        self.values = checks.vector(values, "Tabulated: values", [support])
        self.normalize = normalize
        if normalize and not is_traced(self.values) and not normalisable(self.values):
            raise ValueError(
                "Tabulated: values must be non-negative and not all zero to be scaled to unit mass. "
                "For a signed kernel, pass normalize=False."
            )

    def cdf(self, x: Points) -> Points:
        values = jnp.asarray(self.values)
        masses = values / values.sum() if self.normalize else values * (self.b - self.a) / values.size
        piece, within = locate(self._position(x) * values.size, values.size)
        return (jnp.cumsum(masses) - masses)[piece] + within * masses[piece]

    def knots(self) -> Float[Array, " knots"]:
        return jnp.linspace(self.a, self.b, self.values.size + 1)

    def valid(self) -> Bool[Array, ""]:
        return super().valid() & usable(self.values, self.normalize)


class Shaped(_OnInterval):
    """η(x) = fn(x) on [a, b]. In the plane, x is a vector, and a and b are opposite corners of a box.

    It is scaled to unit mass; with `normalize=False` it is used as given, and may be signed. `fn` may jump, and may be
    singular at 0 if it is integrable there, as log|x| and |x|^(−1/2) are. On the line the quadrature is adaptive.
    """

    fn: Callable[[Points], Points]
    normalize: bool = eqx.field(static=True)

    def __init__(self, fn: Function, a: Corner, b: Corner, *, normalize: bool = True) -> None:
        ends: Any = a, b
        shapes = [(len(end),) if isinstance(end, tuple | list) else np.shape(end) for end in ends]
        if shapes == [(2,), (2,)]:
            name = "each axis of Shaped(fn, lower left corner, upper right corner)"
            sides: Any = [checks.interval(lo, hi, name) for lo, hi in zip(*ends, strict=True)]
            self.a, self.b = zip(*sides, strict=True)  # type: ignore[assignment]
        elif (2,) in shapes:
            raise TypeError(
                f"Shaped takes two numbers on the line, and two corners (x, y) in the plane; got {a!r} and {b!r}. "
                "To try many, use jax.vmap or nl.sweep."
            )
        else:
            super().__init__(*ends)
        self.fn = as_pytree(fn, "Shaped: fn")
        self.normalize = normalize

    @property
    def planar(self) -> bool:
        return isinstance(self.a, tuple)

    def support(self) -> Any:
        return tuple(zip(self.a, self.b, strict=True)) if self.planar else (self.a, self.b)  # type: ignore[arg-type]

    def cdf(self, x: Points) -> Points:
        if self.planar:
            raise TypeError("a Shaped kernel of the plane has no antiderivative. Use its density.")
        return self.integrated().cdf(jnp.asarray(x, float))

    def density(self, x: ArrayLike) -> Points:
        x = jnp.asarray(x, float)
        if self.planar:
            patch = self.patch()
            return patch.density(x[..., 0], x[..., 1]) / (patch.masses().sum() if self.normalize else 1.0)
        inside = (self.a <= x) & (x <= self.b)
        margin = 16 * float(jnp.finfo(x.dtype).eps) * jnp.maximum(-self.a, self.b)
        values = jnp.where(
            inside, pointwise(self.traced().fn, jnp.clip(x, self.a + margin, self.b - margin)), 0
        )
        return values / self.integrated().mass

    def knots(self) -> Float[Array, " knots"]:
        return self.integrated().knots()

    def valid(self) -> Bool[Array, ""]:
        return self.patch().valid(self.normalize) if self.planar else self.integrated().valid()

    def traced(self) -> Self:
        if isinstance(self.fn, TracedFunction):
            return self
        return with_fields(self, fn=traced_shape(self.fn, "the kernel's fn(x)", self.planar))

    def patch(self) -> Patch:
        """In the plane, the function and its box, ready for a cubature."""
        fn: Any = self.traced().fn
        a, b = jnp.array(self.a, float), jnp.array(self.b, float)
        return Patch(lambda x, y: pointwise(fn, (x, y)), a, b, jumps=fn.may_jump(0))

    def integrated(self, panels: int = PANELS) -> Any:
        return self if self.planar else _integrate(self.traced(), panels)


@once(1)
def _integrate(kernel: Any, panels: int) -> "_Integrated":
    a, b = jnp.asarray(kernel.a, float), jnp.asarray(kernel.b, float)
    integral = Antiderivative(partial(pointwise, kernel.fn), a, b, switches_of(kernel.fn), panels)
    sound = integral.converged & usable(integral.masses, kernel.normalize)
    return _Integrated(a, b, integral, jnp.where(sound & kernel.normalize, integral.masses.sum(), 1.0), sound)


class _Integrated(Kernel):
    """A `Shaped` kernel of the line, after its quadrature."""

    a: Scalar
    b: Scalar
    integral: Antiderivative
    mass: Float[Array, ""]  # by which the function is divided
    sound: Bool[Array, ""]

    def support(self) -> tuple[Scalar, Scalar]:
        return self.a, self.b

    def cdf(self, x: Points) -> Points:
        return self.integral(x) / self.mass

    def knots(self) -> Float[Array, " knots"]:
        return self.integral.edges

    def valid(self) -> Bool[Array, ""]:
        return super().valid() & self.sound


class Dirac(Kernel):
    """The unit mass at zero, which gives the local law ∂t ρ + ∂x(f(t, x, ρ) · v(ρ)) = 0."""

    def support(self) -> tuple[Scalar, Scalar]:
        return 0.0, 0.0

    def cdf(self, x: Points) -> Points:
        return (1 + jnp.sign(x)) / 2

    def density(self, x: ArrayLike) -> Points:
        raise ValueError("Dirac() has no density. Use a narrow Bump to approach it.")

    def valid(self) -> Bool[Array, ""]:
        return jnp.asarray(True)


def traced_shape(fn: Function, name: str, planar: bool = False) -> TracedFunction:
    """A kernel's function of a number, or of a pair that it gets as a vector."""
    dtype = jnp.result_type(float)
    if planar:
        call = lambda x: real(fn(jnp.stack(x)), dtype)
        traced = trace_points(call, fn, name, dtype, (jax.ShapeDtypeStruct((), dtype),) * 2)
    else:
        traced = trace_pointwise(fn, name, dtype)
    return watch_jumps(traced, name, 0)


def switches_of(fn: TracedFunction) -> Callable[[Points], list[Points]] | None:
    """What `Antiderivative` needs to know of a traced function of one number."""
    if fn.polynomial_degree(0) <= _EXACT_DEGREE:
        return None
    return partial(pointwise, lambda x: fn.switches((0,), x)[1:])  # the first is x itself
