"""Systems: ∂t ρᵢ + div(fᵢ(t, x, ρᵢ) · vᵢ(t, x, c)) = Sᵢ(t, x, ρ, c) + div(Dᵢ ∇ρᵢ), with cₖ = ηₖ ∗ Jₖ."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import equinox as eqx

from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Boundaries, Ends, Obstacles, Outflow, checked_obstacles, checked_sides
from nlcl_jax.model.checks import Domain, Scalar
from nlcl_jax.model.functions import Function, Printed, as_pytree, with_fields
from nlcl_jax.model.initial import CheckedInitial, Initial, checked_datum
from nlcl_jax.model.kernels import Dirac, Kernel
from nlcl_jax.model.plane_kernels import PlaneKernel, checked_kernel, kernel_in

T = TypeVar("T")


class Replaceable(Printed):
    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed, as in `problem.replace(kernel=Dirac())`."""
        return dataclasses.replace(self, **changes)


def checked_diffusion(given: Scalar | Function) -> Scalar | Function:
    return as_pytree(given, "diffusion") if callable(given) else checks.diffusion(given)


class Species(Replaceable):
    """One density of a `System`, and its equation. Its functions are called one point at a time.

    Args:
        flux: f(t, x, rho), of its own density. In the plane, a number, or a vector that multiplies the
            speed by component.
        speed: v(t, x, c), where `c` is the dict of averages. In the plane, a vector of two. `flux` and
            `speed` may be tuples of equal length, for the sum of their products.
        initial: `Steps(...)`, a number, a function of x, or an array of cell averages.
        source: S(t, x, rho, c), where `rho` is the dict of densities.
        diffusion: D, a number or a function D(t, x, rho) of its own density. It is not negative, and may vanish
            on an interval or jump.
        boundary: takes the place of the system's, for this species.
    """

    flux: Function | tuple[Function, ...]
    speed: Function | tuple[Function, ...]
    initial: CheckedInitial
    source: Function | None
    diffusion: Scalar | Function
    boundary: Boundaries | None

    def __init__(
        self,
        flux: Function | tuple[Function, ...],
        speed: Function | tuple[Function, ...],
        initial: Initial,
        source: Function | None = None,
        diffusion: Scalar | Function = 0.0,
        boundary: Boundaries | None = None,
    ) -> None:
        lengths = [len(terms) if isinstance(terms, tuple | list) else None for terms in (flux, speed)]
        if lengths[0] != lengths[1] or lengths[0] == 0:
            raise ValueError(
                "flux and speed must be two functions, or two tuples of equal length, for the sum of their "
                f"products; got {' and '.join('a function' if n is None else f'a tuple of {n}' for n in lengths)}."
            )
        self.flux, self.speed = (
            tuple(as_pytree(term, name) for term in terms) if lengths[0] else as_pytree(terms, name)  # type: ignore[union-attr]
            for terms, name in ((flux, "flux"), (speed, "speed"))
        )
        self.initial = checked_datum(initial)
        self.source = None if source is None else as_pytree(source, "source")
        self.diffusion = checked_diffusion(diffusion)
        self.boundary = boundary


class Average(Replaceable):
    """c = η ∗ J, an average that speeds and sources read by its name.

    Args:
        kernel: η. `Dirac()` gives J itself. Species whose speeds read each other that way form a local system.
        sensed: J(t, x, rho), where `rho` is the dict of densities. None is their sum.
        gradient: if true the entry is ∇(η ∗ J), which points uphill: a number on the line, a vector in the plane.
        delay: τ. The average is read at t − τ. Before the start it is as at the start.
        memory: τ. The average is its mean over the past, weighted by e^(−s/τ)/τ at the time t − s − `delay`.
        max_delay: a bound on a `delay` that is traced. It fixes how much of the past is kept.
    """

    kernel: Kernel | PlaneKernel
    sensed: Function | None
    gradient: bool = eqx.field(static=True)
    delay: Scalar = checks.Zero()
    memory: Scalar = checks.Zero()
    max_delay: float | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        kernel: Kernel | PlaneKernel | Function,
        sensed: Function | None = None,
        gradient: bool = False,
        delay: Scalar = 0.0,
        memory: Scalar = 0.0,
        max_delay: float | None = None,
    ) -> None:
        self.kernel = checked_kernel(kernel)
        self.sensed = None if sensed is None else as_pytree(sensed, "sensed")
        self.gradient = bool(gradient)
        self.delay, self.memory, self.max_delay = checks.past(delay, memory, max_delay)
        if gradient and any(isinstance(k, Dirac) for k in getattr(kernel, "factors", [kernel])):
            raise ValueError(
                "gradient=True needs a kernel with some width, not Dirac(). Use a narrow Bump; "
                "for a flux along the density's own gradient, use diffusion=."
            )


class System(Replaceable):
    """Several species that feel each other through averages. All but `theory` and `exact` take one.

    Args:
        species: a `Species` for each name.
        averages: an `Average` for each name. It may be empty.
        domain: (left, right), or ((left, right), (bottom, top)) in the plane.
        boundary: one boundary for all sides, or a pair for each axis, nested as `domain` is.
        obstacles: the cells that are solid.
    """

    species: dict[str, Species]
    averages: dict[str, Average]
    domain: Domain = eqx.field(static=True)
    boundary: Ends | tuple[Ends, Ends]
    obstacles: Obstacles | None

    def __init__(
        self,
        species: Mapping[str, Species],
        averages: Mapping[str, Average],
        domain: Domain,
        boundary: Boundaries = Outflow(),  # noqa: B008 (immutable)
        obstacles: Obstacles | None = None,
    ) -> None:
        self.species = _named(species, Species, "species")
        self.averages = _named(averages, Average, "averages")
        if not self.species:
            raise ValueError('species is empty. Give at least one, as in {"cars": Species(...)}.')
        self.domain, self.obstacles = checks.domain(domain), checked_obstacles(obstacles)
        axes = len(checks.intervals(self.domain))
        self.boundary = checked_sides(boundary, axes)
        for name, one in self.species.items():
            self.species[name] = with_fields(
                one, initial=checked_datum(one.initial, checks.intervals(self.domain))
            )
            checked_sides(self.boundary if one.boundary is None else one.boundary, axes)
        for average in self.averages.values():
            kernel_in(axes, average.kernel)


def _named(given: object, kind: type[T], argument: str) -> dict[str, T]:
    example = f'a dict by name, as in {{"name": {kind.__name__}(...)}}'
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be {example}; got {type(given).__name__}.")
    for name, item in given.items():
        if not isinstance(name, str) or not name or not isinstance(item, kind):
            raise TypeError(f"{argument} must be {example}; but it maps {name!r} to {type(item).__name__}.")
    return dict(given)
