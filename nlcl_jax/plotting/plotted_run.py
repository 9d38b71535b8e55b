"""One successful run as the pictures take it: NumPy arrays by species, and the labels of its quantities."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.io.cf import amount, variable_units
from nlcl_jax.io.spelling import choose, suggest
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.plotting.figures import AVERAGE, DENSITY, with_unit

_LABELS = {"t": "time t", "x": "position x", "y": "position y", "rho": DENSITY}
_UNITS = ("t", "x", "density", "mass")
QUANTITIES = ("density", "average")

Named = dict[str, Float[np.ndarray, "..."]]


def _named(values: ArrayLike | Mapping[str, ArrayLike]) -> Named:
    """A field of a solution by name. The one species or average of a `Problem` has the name ""."""
    named = values if isinstance(values, Mapping) else {"": values}
    return {name: np.asarray(one) for name, one in named.items()}


def _averages(solution: Solution) -> Named:
    """The averages that the run has kept. A gradient in the plane counts as two."""
    found: Named = {}
    for name, values in _named({} if solution.averages is None else solution.averages).items():
        found |= (
            {name: values} if values.ndim < 4 else {f"{name}.x": values[..., 0], f"{name}.y": values[..., 1]}
        )
    return found


class PlottedRun:
    """The chosen `species` of a solution; with `of="average"`, its averages stand in their place.

    `units` holds those of "t", "x", "density" and "mass" that are known.
    """

    def __init__(
        self,
        solution: Solution,
        species: str | Sequence[str] | None,
        units: Mapping[str, str] | None,
        of: str | None = None,
    ) -> None:
        if is_traced(solution):
            raise TypeError("this Solution is traced. Return it from jit, vmap or grad first, then plot it.")
        if np.ndim(solution.status.code):
            raise ValueError(
                "this Solution is a batch. Plot one member: jax.tree.map(lambda a: a[0], solution).plot()."
            )
        if not solution.ok:
            raise ValueError(f"there is nothing to plot, because the run failed: {solution.status}")
        self.solution, self.plane = solution, solution.y is not None
        self.t, self.x, self.y = np.asarray(solution.t), np.asarray(solution.x), np.asarray(solution.y)
        self.of_average = of is not None and choose(of, QUANTITIES, "quantity") == "average"
        averages = _averages(solution)
        if self.of_average and not averages:
            raise ValueError(
                "this run has kept no averages. Solve with averages=True, or run with --averages."
            )
        self._fields = averages if self.of_average else None if solution.rho is None else _named(solution.rho)
        self.dashed = averages if of is None else {}  # drawn beside the densities, where those are curves
        self.everyone = list(averages if self.of_average else _named(solution.mass))
        self.species = self.everyone if species is None else self._checked(species)
        for key in sorted((units or {}).keys() - set(_UNITS)):
            warnings.warn(
                f"units has no key {key!r}, so it labels nothing. {suggest(key, _UNITS)}", stacklevel=3
            )
        self.units = variable_units(units or {}, self.plane)

    def _checked(self, species: str | Sequence[str]) -> list[str]:
        names = [species] if isinstance(species, str) else list(dict.fromkeys(species))
        if self.everyone == [""]:
            raise ValueError(
                "species picks among those of a System, and this run has only one. Leave it out."
            )
        for name in names or [""]:
            if name not in self.everyone:
                kind = "average" if self.of_average else "species"
                raise ValueError(f"the run has no {kind} {name!r}. {suggest(name, self.everyone)}")
        return names

    def check_problem(self, problem: object) -> None:
        """Whether this is what was solved, as far as the solution tells."""
        if not isinstance(problem, Problem | System):
            raise TypeError(f"problem must be the Problem or System that was solved, not {problem!r:.40}.")
        species = problem.species if isinstance(problem, System) else [""]
        domain, extent = np.reshape(problem.domain, (-1, 2)), self.extent()
        same_place = domain.shape == extent.shape and np.allclose(
            domain, extent, 0, np.ptp(domain, 1).max() / 200
        )
        if set(species) != set(_named(self.solution.mass)) or not same_place:
            fault = "problem has another domain or other species than the run. Give the one that was solved."
            if self.plane:
                raise ValueError(fault)
            warnings.warn(fault, stacklevel=3)  # the picture of a line takes nothing from it

    def extent(self) -> Float[np.ndarray, "axes 2"]:
        """The ends of the domain along each axis."""
        axes = [self.x, self.y] if self.plane else [self.x]
        halves = (np.ptp(centres) / (len(centres) - 1) / 2 if len(centres) > 1 else 0.5 for centres in axes)
        return np.array(
            [(centres[0] - half, centres[-1] + half) for centres, half in zip(axes, halves, strict=True)]
        )

    def each(self, values: ArrayLike | Mapping[str, ArrayLike]) -> Named:
        """A field of the solution, by species."""
        named = _named(values)
        return {name: named[name] for name in self.species}

    def fields(self) -> Named:
        """What the picture shows, as [time, *cells]."""
        if self._fields is None:
            raise ValueError(
                "this Solution holds no density, since it was solved with record=. Plot its diagnostics"
                + (', or of="average".' if self.dashed else ".")
            )
        return self.each(self._fields)

    def colour(self, name: str) -> str:
        """A species has the same colour in every picture, whichever others are shown."""
        return f"C{self.everyone.index(name)}"

    def dashed_colour(self, name: str) -> str:
        """The averages of a system take the colours after those of its species."""
        return f"C{len(self.everyone) + list(self.dashed).index(name)}" if name else "C0"

    def label(self, variable: str, text: str | None = None) -> str:
        if self.of_average and variable == "rho":
            return AVERAGE
        return with_unit(text or _LABELS[variable], self.units.get(variable))

    def moment(self, row: int) -> str:
        return f"t = {amount(self.t[row], self.units.get('t'), 5)}"
