"""From a scenario's checked tables and the values of its parameters to a `Problem` or a `System`."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from nlcl_jax.io.scenario.checks import is_plane
from nlcl_jax.io.scenario.evaluation import Formula
from nlcl_jax.io.scenario.law import AVERAGES, DENSITIES, POINT, Law, Parameters, Union
from nlcl_jax.io.scenario.parts import Outflow
from nlcl_jax.io.scenario.tables import BoundaryTable, File, PastKeys
from nlcl_jax.io.spelling import suggest
from nlcl_jax.model.boundaries import Boundaries, Boundary, Obstacles
from nlcl_jax.model.checks import Domain, Scalar
from nlcl_jax.model.initial import Initial, Steps
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import Kernels, PlaneKernel
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import Average, Species, System

T = TypeVar("T")


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Name the table in what the library says of its numbers."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def missing(key: str) -> str:
    return f"{key} is missing. Add it; only a fit can do without."


def _by_name(
    given: T | Mapping[str, T] | None, names: Collection[str], argument: str, table: str
) -> Mapping[str, T]:
    """What takes the place of the file's entries: a dict by name, or one value if there is one name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) != 1:
            raise ValueError(f"{argument} must be a dict by the names of the {table}: {', '.join(names)}.")
        return dict.fromkeys(names, given)
    for name in given.keys() - names:
        raise ValueError(f"{argument} names {name!r}, which is not among the {table}. {suggest(name, names)}")
    return given


class Builder:
    """Makes the library's objects. The arguments of `problem` and `system` take the place of the file's."""

    def __init__(self, tables: File, values: Parameters) -> None:
        self.tables, self.values = tables, values
        self.plane = is_plane(tables.problem.domain)
        self.place = POINT if self.plane else "x"

    def law(self, formula: Formula, *arguments: str, own: str | None = None) -> Law:
        return Law(formula, self.values, *arguments, own=own)

    def diffusion(self, formula: Formula, density: str, own: str | None = None) -> Law | Scalar:
        """A number, unless it reads the time, the place or the density."""
        constant = formula.names <= self.values.keys()
        return formula(self.values) if constant else self.law(formula, "t", self.place, density, own=own)

    def past(self, table: PastKeys) -> dict[str, Any]:
        return {key: own(self.values) for key in PastKeys.model_fields if (own := getattr(table, key))}

    def datum(self, initial: Formula | Sequence[Sequence[Formula]] | None, table: str) -> Law | Steps:
        if initial is None:
            raise ValueError(missing(f"{table}.initial"))
        if isinstance(initial, Formula):
            return self.law(initial, self.place)
        with _within(f"{table}.initial"):
            return Steps(*(tuple(entry(self.values) for entry in step) for step in initial))

    def boundary(self, *tables: BoundaryTable) -> Boundaries:
        """Each side from the first of the tables that speaks of it."""

        def side(name: str) -> Boundary:
            said = next(filter(None, (table.side(name) for table in tables)), Outflow())
            return said.on(self.values, self.place)

        across = side("left"), side("right")
        return (across, (side("bottom"), side("top"))) if self.plane else across

    def kernel(self, given: Kernels | None = None) -> Any:
        """The kernel, or for a system a dict by average. Equal tables give the very same kernel."""
        if self.tables.kernel is not None:
            return self.tables.kernel.build(self.values) if given is None else given
        kernels = dict(_by_name(given, self.tables.averages, "kernel", "averages"))
        made: dict[str, Kernel | PlaneKernel] = {}
        for name, average in self.tables.averages.items():
            if name not in kernels:
                with _within(f"averages.{name}.kernel"):
                    kernels[name] = made.setdefault(repr(average.kernel), average.kernel.build(self.values))
        return kernels

    def problem(
        self, initial: Initial | None, boundary: Boundaries | None, domain: Domain, kernel: Kernels | None
    ) -> Problem:
        table = self.tables.problem
        assert table.flux and table.speed
        return Problem(
            flux=self.law(table.flux, "t", self.place, "rho"),
            speed=self.law(table.speed, "r"),
            sensed=table.sensed and self.law(table.sensed, "rho"),
            source=table.source and self.law(table.source, "t", self.place, "rho", "r"),
            diffusion=self.diffusion(table.diffusion, "rho"),
            kernel=self.kernel(kernel),
            initial=self.datum(table.initial, "problem") if initial is None else initial,
            domain=domain,
            boundary=self.boundary(self.tables.boundary) if boundary is None else boundary,
            **self.past(table),
        )

    def average(self, name: str, kernel: Kernel | PlaneKernel) -> Average:
        table = self.tables.averages[name]
        with _within(f"averages.{name}"):
            return Average(
                kernel,
                table.sensed and self.law(table.sensed, "t", self.place, DENSITIES),
                table.gradient,
                **self.past(table),
            )

    def species(self, name: str, initial: Initial | None, boundary: Boundaries | None) -> Species:
        table = self.tables.species[name]
        flux = tuple(self.law(term, "t", self.place, name, own=name) for term in table.flux)
        speed = tuple(self.law(term, "t", self.place, AVERAGES) for term in table.speed)
        initial = self.datum(table.initial, f"species.{name}") if initial is None else initial
        with _within(f"species.{name}"):
            return Species(
                flux=flux if len(flux) > 1 else flux[0],
                speed=speed if len(speed) > 1 else speed[0],
                initial=initial,
                source=table.source
                and self.law(table.source, "t", self.place, DENSITIES, AVERAGES, own=name),
                diffusion=self.diffusion(table.diffusion, name, own=name),
                boundary=boundary,
            )

    def obstacles(self) -> Obstacles | None:
        if (table := self.tables.obstacles) is None:
            return None
        return Obstacles(
            Union([self.law(part, self.place) for part in table.inside]), table.beyond(self.values)
        )

    def system(
        self,
        initial: Any,
        boundary: Any,
        domain: Domain,
        kernel: Kernels | None,
    ) -> System:
        tables = self.tables
        data = _by_name(initial, tables.species, "initial", "species")
        sides: dict[str, Boundaries] = {}
        if boundary is None or isinstance(boundary, Mapping):
            own = {name: table.boundary for name, table in tables.species.items() if table.boundary}
            sides = {name: self.boundary(table, tables.boundary) for name, table in own.items()}
            sides |= _by_name(boundary, tables.species, "boundary", "species")
            boundary = self.boundary(tables.boundary)
        return System(
            species={name: self.species(name, data.get(name), sides.get(name)) for name in tables.species},
            averages={name: self.average(name, one) for name, one in self.kernel(kernel).items()},
            domain=domain,
            boundary=boundary,
            obstacles=self.obstacles(),
        )
