"""Kernels of the plane, oriented as on the line: (η ∗ ρ)(x) = ∫ ρ(ξ) η(x − ξ) dξ."""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.formulas.functions import TracedFunction, Untraceable
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.cubature import Patch
from nlcl_jax.model.functions import Function, Printed, as_pytree, pointwise, with_fields
from nlcl_jax.model.kernels import Dirac, Kernel, switches_of, traced_shape
from nlcl_jax.model.quadrature import Antiderivative, Points, usable
from nlcl_jax.model.varying_kernel import Varying

Rectangle = tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]


class PlaneKernel(Printed):
    @property
    def planar(self) -> bool:
        return True

    def integrated(self) -> Self:
        """The same kernel with any quadrature on the line done."""
        return self

    @abc.abstractmethod
    def support(self) -> Rectangle:
        """The rectangle outside which η is zero, as an interval for each axis."""

    @abc.abstractmethod
    def density(self, x: ArrayLike) -> Points:
        """η at the points x[..., 2]."""

    @abc.abstractmethod
    def valid(self) -> Bool[Array, ""]:
        """The constructor's checks, for parameters that were traced when it ran."""

    @abc.abstractmethod
    def traced(self) -> Self:
        """The same kernel with any Python function replaced by its `TracedFunction`."""


Kernels = Kernel | PlaneKernel | Mapping[str, Kernel | PlaneKernel]  # one, or a dict by average


class Product(PlaneKernel):
    """η(x) = kx(x₀) · ky(x₁), of any two kernels of the line."""

    kx: Kernel
    ky: Kernel

    def __init__(self, kx: Kernel, ky: Kernel) -> None:
        if not all(
            isinstance(factor, Kernel) and not (factor.planar or isinstance(factor, Varying))
            for factor in (kx, ky)
        ):
            raise TypeError(
                f"Product takes two fixed kernels of the line, such as Bump(-0.1, 0.1); got {kx!r}, {ky!r}."
            )
        self.kx, self.ky = kx, ky

    @property
    def factors(self) -> tuple[Kernel, Kernel]:
        return self.kx, self.ky

    def support(self) -> Rectangle:
        return self.kx.support(), self.ky.support()

    def density(self, x: ArrayLike) -> Points:
        x = jnp.asarray(x, float)
        return self.kx.density(x[..., 0]) * self.ky.density(x[..., 1])

    def valid(self) -> Bool[Array, ""]:
        return self.kx.valid() & self.ky.valid()

    def traced(self) -> Self:
        return with_fields(self, kx=self.kx.traced(), ky=self.ky.traced())

    def integrated(self) -> Self:
        return with_fields(self, kx=self.kx.integrated(), ky=self.ky.integrated())


class Radial(PlaneKernel):
    """η(x) proportional to `profile(s)` for s = |x − center| / radius ≤ 1, with unit mass.

    With `normalize=False` it is `profile(s)` itself, and may be signed. The profile may be singular at 0 if η is
    integrable, as log s and 1/s are. As on the line, a negative `center` looks ahead.
    """

    profile: Function
    radius: Scalar
    center: tuple[Scalar, Scalar]
    normalize: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        profile: Function,
        radius: Scalar,
        center: Sequence[Scalar] | Float[Array, "2"] = (0.0, 0.0),
        normalize: bool = True,
    ) -> None:
        self.profile = as_pytree(profile, "Radial: profile")
        self.radius = checks.positive(radius, "Radial: radius")
        if not hasattr(center, "__len__") or len(center) != 2:
            raise TypeError(f"Radial: center must be a pair (x, y), got {center!r}.")
        self.center = checks.scalar(center[0], "Radial: center"), checks.scalar(center[1], "Radial: center")
        self.normalize = bool(normalize)

    def support(self) -> Rectangle:
        (x, y), r = self.center, self.radius
        return (x - r, x + r), (y - r, y + r)

    def shape(self, squared: Points) -> Points:
        """The profile where s² = `squared`. It is never called at the centre or the rim, or beyond."""
        eps = float(jnp.finfo(squared.dtype).eps)
        return pointwise(self.profile, jnp.sqrt(jnp.clip(squared, eps**2, 1 - 16 * eps)))

    def _switches(self) -> Callable[[Points], list[Points]] | None:
        profile: Any = self.traced().profile
        return switches_of(profile)

    def rings(self) -> Antiderivative:
        """The integral of the profile over the unit disc, from the centre outward."""
        ring = lambda s: 2 * math.pi * s * pointwise(self.traced().profile, s)
        return Antiderivative(ring, jnp.zeros(()), jnp.ones(()), self._switches())

    def patch(self) -> Patch | None:
        """The profile around the unit disc, ready for a cubature. A polynomial needs no such care."""
        if self._switches() is None:
            return None
        return Patch(lambda x, y: self.shape(x**2 + y**2), -jnp.ones(2), jnp.ones(2), panels=32)

    def smooth_width(self) -> Scalar | None:
        """As for a `Kernel`. It is the diameter for a polynomial that falls to zero at the rim."""
        if self._switches() is not None:
            return None
        sizes = jax.lax.stop_gradient(jnp.abs(self.shape(jnp.linspace(0.0, 1.0, 9))))
        return jnp.where(sizes[-1] <= 1e-4 * sizes.max(), 2 * self.radius, 0.0)

    def density(self, x: ArrayLike) -> Points:
        x = jnp.asarray(x, float)
        squared = jnp.asarray(sum(((x[..., k] - self.center[k]) / self.radius) ** 2 for k in range(2)))
        mass = self.rings().masses.sum() * self.radius**2 if self.normalize else 1.0
        return jnp.where(squared <= 1, self.shape(squared), 0) / mass

    def valid(self) -> Bool[Array, ""]:
        rings = self.rings()
        placed = jnp.isfinite(jnp.array(self.support())).all() & (self.radius > 0)
        return placed & rings.converged & usable(rings.masses, self.normalize)

    def traced(self) -> Self:
        if isinstance(self.profile, TracedFunction):
            return self
        return with_fields(self, profile=traced_shape(self.profile, "the kernel's profile(s)"))


def checked_kernel(kernel: object) -> Kernel | PlaneKernel:
    """A kernel as it is, or a function of (t, x) as a `Varying`."""
    own = "For a shape of your own, use Shaped(fn, a, b), or Radial(profile, radius) in the plane."
    if isinstance(kernel, Kernel | PlaneKernel):
        return kernel
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(f"kernel must be a kernel such as Bump(-0.1, 0.1), got {kernel!r}. {own}")
    try:
        (varying := Varying(kernel)).traced()
    except Untraceable:
        raise
    except TypeError as error:
        raise TypeError(
            f"{error}\nA function in place of a kernel takes (t, x), and returns a kernel. {own}"
        ) from error
    return varying


def kernel_in(axes: int, kernel: Kernel | PlaneKernel) -> Kernel | PlaneKernel:
    """The kernel, if it suits a domain of so many axes. A product of two `Dirac()` is `Dirac()`."""
    name = type(kernel).__name__
    if axes == 1 and kernel.planar:
        raise TypeError(
            f"{name} is a kernel of the plane, but the domain is a line. Use one such as Bump(a, b)."
        )
    if axes == 2 and isinstance(kernel, Varying):
        raise TypeError(
            "a kernel that depends on t and x is served on the line only. In the plane, let the speed blend the "
            "averages by several fixed kernels, with shares that depend on t and x."
        )
    if axes == 2 and not (kernel.planar or isinstance(kernel, Dirac)):
        raise TypeError(
            f"{name} is a kernel of the line, but the domain is a plane. Use Radial(profile, radius), "
            f"Shaped(fn, (a0, a1), (b0, b1)), or Product({name}(...), {name}(...))."
        )
    both = isinstance(kernel, Product) and all(isinstance(factor, Dirac) for factor in kernel.factors)
    return Dirac() if both else kernel


def supports(kernel: Kernel | PlaneKernel, axes: int) -> tuple[tuple[Scalar, Scalar], ...]:
    """The support's interval on each axis."""
    support: Any = kernel.support()
    return support if kernel.planar else (support,) * axes
