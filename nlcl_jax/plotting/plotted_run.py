"""One successful run as the pictures take it: NumPy arrays by species, and the labels of its quantities."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.io.cf import amount, variable_units
from nlcl_jax.io.spelling import suggest
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.plotting.figures import DENSITY, with_unit

_LABELS = {"t": "time t", "x": "position x", "y": "position y", "rho": DENSITY}
_UNITS = ("t", "x", "density", "mass")


class PlottedRun:
    """The chosen `species` of a solution. The one species of a `Problem` has the name "".

    `units` holds those of "t", "x", "density" and "mass" that are known.
    """

    def __init__(
        self, solution: Solution, species: str | Sequence[str] | None, units: Mapping[str, str] | None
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
        self.everyone = list(solution.mass) if isinstance(solution.mass, Mapping) else [""]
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
                raise ValueError(f"the run has no species {name!r}. {suggest(name, self.everyone)}")
        return names

    def each(self, values: ArrayLike | Mapping[str, ArrayLike]) -> dict[str, Float[np.ndarray, "..."]]:
        """A field of the solution, by species."""
        return {
            name: np.asarray(values[name] if isinstance(values, Mapping) else values) for name in self.species
        }

    def rho(self) -> dict[str, Float[np.ndarray, " time *cells"]]:
        if self.solution.rho is None:
            raise ValueError(
                "this Solution holds no density, since it was solved with record=. Plot its diagnostics."
            )
        return self.each(self.solution.rho)

    def colour(self, name: str) -> str:
        """A species has the same colour in every picture, whichever others are shown."""
        return f"C{self.everyone.index(name)}"

    def label(self, variable: str, text: str | None = None) -> str:
        return with_unit(text or _LABELS[variable], self.units.get(variable))

    def moment(self, row: int) -> str:
        return f"t = {amount(self.t[row], self.units.get('t'), 5)}"
