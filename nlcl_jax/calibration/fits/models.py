"""The changes that a fit makes to a model, which is a `Problem` or a `System` of one species."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.model.boundaries import Boundaries
from nlcl_jax.model.functions import Function
from nlcl_jax.model.initial import Initial
from nlcl_jax.model.kernels import Dirac, Kernel
from nlcl_jax.model.problem import Problem, reads_past
from nlcl_jax.model.system import Average, Species, System

Model = Problem | System
Real = Float[Array, ""]


def check_model(model: object) -> Model:
    """Measurements hold one density along one road."""
    if not isinstance(model, Problem | System):
        raise TypeError(f"model must return a Problem or a System, not {type(model).__name__}.")
    if np.ndim(model.domain) != 1:
        raise ValueError(
            "a problem in the plane cannot be fitted: measurements lie along a line. Give one on a line."
        )
    if isinstance(model, System) and len(model.species) > 1:
        raise ValueError(
            f"a System of {len(model.species)} species cannot be fitted: measurements hold one density, which "
            "cannot give each species its datum and boundary data. Fit one species."
        )
    if reads_past(model):
        raise ValueError(
            "a model with a delay or a memory cannot be fitted: each window starts from one measured density, with no "
            "past. Fit it without them, or minimise a loss of your own with jax.grad through nl.solve."
        )
    return model


def as_system(model: Model) -> tuple[System, str, Species]:
    """The model as a system in which every average says what it senses, and its one species."""
    if isinstance(model, System):
        ((name, species),) = model.species.items()
        own = lambda t, x, rho: rho[name]
        averages = {key: one.replace(sensed=one.sensed or own) for key, one in model.averages.items()}
        return model.replace(averages=averages), name, species
    speed, sensed, source = model.speed, model.sensed or (lambda rho: rho), model.source
    species = Species(
        model.flux,
        lambda t, x, c: speed(c["r"]),
        model.initial,
        source and (lambda t, x, rho, c: source(t, x, rho["rho"], c["r"])),
        model.diffusion,
    )
    average = Average(model.kernel, lambda t, x, rho: sensed(rho["rho"]))
    return System({"rho": species}, {"r": average}, model.domain, model.boundary), "rho", species


def terms(functions: Function | tuple[Function, ...]) -> tuple[Function, ...]:
    return functions if isinstance(functions, tuple) else (functions,)


def posed(model: Model, domain: tuple[float, float], initial: Initial, boundary: Boundaries) -> Model:
    """The model with another domain, datum and boundary."""
    if isinstance(model, Problem):
        return model.replace(domain=domain, initial=initial, boundary=boundary)
    species = {name: one.replace(initial=initial, boundary=None) for name, one in model.species.items()}
    return model.replace(species=species, domain=domain, boundary=boundary)


def with_kernel(model: Model, kernel: Kernel) -> Model:
    """`Dirac()` takes the place of every kernel; another needs there to be just one."""
    if isinstance(model, Problem):
        return model.replace(kernel=kernel)
    if len(model.averages) != 1 and not isinstance(kernel, Dirac):
        raise ValueError(
            f"kernel= needs a model with one average, not {len(model.averages)}. Fit their parameters instead."
        )
    return model.replace(averages={name: one.replace(kernel=kernel) for name, one in model.averages.items()})


def kernels(model: Model) -> list[Kernel]:
    """Those that are not `Dirac()`: none, for a local law."""
    every = map(kernel_of, as_system(model)[0].averages.values())
    return [kernel for kernel in every if not isinstance(kernel, Dirac)]


def kernel_of(average: Average) -> Kernel:
    """A model lies on the line, so its kernels do."""
    assert isinstance(average.kernel, Kernel)
    return average.kernel


def widened(model: Model, lanes: Callable[[Real], Real]) -> System:
    """The model of one lane on a road of `lanes(x)`: drivers respond to the density per lane."""
    system, name, species = as_system(model)
    flux = lambda f: lambda t, x, rho: lanes(x) * f(t, x, rho / lanes(x))
    per_lane = lambda f: lambda t, x, rho, *c: f(t, x, {name: rho[name] / lanes(x)}, *c)
    source = lambda f: lambda t, x, rho, c: lanes(x) * per_lane(f)(t, x, rho, c)
    species = species.replace(
        flux=tuple(map(flux, terms(species.flux))),
        speed=terms(species.speed),
        source=species.source and source(species.source),
        diffusion=(lambda t, x, rho: own(t, x, rho / lanes(x)))
        if callable(own := species.diffusion)
        else own,
    )
    averages = {key: one.replace(sensed=per_lane(one.sensed)) for key, one in system.averages.items()}
    return system.replace(species={name: species}, averages=averages)


def fed(model: Model, inflow: Callable[[Real, Real], Real]) -> Model:
    """The model with `inflow(x, rho)` added to its source."""

    def plus(source: Function | None) -> Callable[..., Real]:
        added = lambda t, x, rho, c: inflow(x, *jax.tree.leaves(rho))  # a number, or a dict of one
        return added if source is None else lambda *point: source(*point) + added(*point)

    if isinstance(model, Problem):
        return model.replace(source=plus(model.source))
    return model.replace(
        species={name: one.replace(source=plus(one.source)) for name, one in model.species.items()}
    )
