"""Running a scenario, from its datum or on from a saved result, and recording how the result was made."""

import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from nlcl_jax.io import cf, results
from nlcl_jax.io.scenario.building import missing
from nlcl_jax.io.scenario.checks import is_plane
from nlcl_jax.io.scenario.file import Scenario, names_in, parse_scenario
from nlcl_jax.model.problem import reads_past
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import solve
from nlcl_jax.numerics.status import Interrupted, SolveError

Overrides = Mapping[str, Any]


def provenance(scenario: Scenario, overrides: Overrides) -> dict[str, str]:
    """The attributes from which `stored_scenario` rebuilds `scenario`, the overrides already applied to it."""
    return {
        "scenario": scenario.text,
        "overrides": json.dumps(overrides),
        "parameters": json.dumps(scenario.parameters),
        "scheme": scenario.tables.numerics.scheme,
    }


def units(scenario: Scenario) -> dict[str, str]:
    """The units of a solution's variables, as far as the scenario gives them."""
    return cf.variable_units(dict(scenario.tables.units), is_plane(scenario.domain))


def _unit_of_average(scenario: Scenario, name: str | None) -> str | None:
    """That of the density, or of its gradient. What is sensed, or a kernel that is not normalised, hides it."""
    tables, known = scenario.tables, units(scenario)
    average = tables.averages.get(name or "")
    sensed, kernel = (average.sensed, average.kernel) if average else (tables.problem.sensed, tables.kernel)
    factors = [getattr(kernel, axis, kernel) for axis in "xy"]
    if sensed is not None or not all(getattr(factor, "normalize", True) for factor in factors):
        return None
    return cf.times(known.get("rho"), known.get("x"), -1 if average and average.gradient else 0)


def centres(scenario: Scenario) -> dict[str, Float[np.ndarray, " cells"]]:
    """The cell centres along x, and in the plane along y."""
    if scenario.domain is None:
        raise ValueError(f"{scenario.name}: {missing('problem.domain')}")
    ends, counts = np.reshape(scenario.domain, (-1, 2)), np.array(scenario.cells).ravel()
    return {
        axis: low + (high - low) / cells * (np.arange(cells) + 0.5)
        for axis, (low, high), cells in zip("xy", ends, counts, strict=False)
    }


def _describe(grid: Mapping[str, Float[np.ndarray, " cells"]]) -> str:
    counts = " × ".join(str(len(values)) for values in grid.values())
    spans = " and ".join(f"{axis} = {values[0]:g} to {values[-1]:g}" for axis, values in grid.items())
    return f"{counts} cells with centres from {spans}"


def _stored_overrides(dataset: xr.Dataset) -> Overrides:
    return json.loads(dataset.attrs.get("overrides", "{}"))


def stored_scenario(dataset: xr.Dataset) -> Scenario | None:
    """The scenario that made a result, with its overrides. None if the result was made in Python."""
    if "scenario" not in dataset.attrs:
        return None
    return parse_scenario(dataset.attrs["scenario"], "the stored scenario").changed(
        _stored_overrides(dataset)
    )


def _names_of_the_law(scenario: Scenario) -> set[str]:
    """The names that the scenario uses outside its initial data."""
    tables = scenario.tables
    bare = [
        table.model_copy(update={"initial": None}) for table in (tables.problem, *tables.species.values())
    ]
    return names_in([bare, tables.kernel, tables.boundary, tables.averages, tables.obstacles])


def _same_law(old: Scenario | None, new: Scenario) -> bool:
    """Whether the saved run solved the same equation by the same scheme, as far as its file tells."""
    if old is None:
        return True
    changes = [name for name, value in new.parameters.items() if old.parameters.get(name, value) != value]
    if idle := sorted(set(changes) - _names_of_the_law(new)):
        warnings.warn(
            f"a change to {', '.join(idle)} does nothing, since the saved state takes the place of the datum.",
            stacklevel=2,
        )
        changes = [name for name in changes if name not in idle]
    changes += [
        f"[{key}]"
        for key in ("problem", "kernel", "boundary", "species", "averages", "obstacles")
        if getattr(old.tables, key) != getattr(new.tables, key)
    ]
    changes += ["the scheme"] if old.scheme != new.scheme else []
    changes += ["the tolerance"] if old.tolerance != new.tolerance else []
    if changes:
        warnings.warn(
            f"from the saved state on, the run goes on with a change to {', '.join(changes)}.", stacklevel=2
        )
    return not changes


def _among(
    wanted: Float[np.ndarray, " n"], known: Float[np.ndarray, " m"], slack: float
) -> Bool[np.ndarray, " n"]:
    """Whether each wanted time is within `slack` of one of the increasing `known` times."""
    return np.searchsorted(known, wanted - slack) < np.searchsorted(known, wanted + slack, "right")


def _joined(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    """One result with the times, the variables and the attributes of both. Running totals go on counting."""
    earlier = earlier.sel(species=later["species"].values) if "species" in later.dims else earlier.copy()
    if "source" in earlier or "source" in later:
        for part in (earlier, later):
            if "source" not in part:
                part["source"] = xr.zeros_like(part["mass"]).assign_attrs(results.described("source"))
    for name in {"boundary_flux", "source"} & set(later):
        later[name].values = later[name].values + earlier[name].isel(t=[-1]).values
    later["cfl"].values = np.maximum(later["cfl"].values, earlier["cfl"].values)
    timed = [part[[name for name in part.data_vars if "t" in part[name].dims]] for part in (earlier, later)]
    if partial := sorted(map(str, set(timed[0]) ^ set(timed[1]))):
        warnings.warn(
            f"only one of the saved run and its continuation has {', '.join(partial)}; at the other's times "
            "the result holds NaN for that.",
            stacklevel=2,
        )
    joined = xr.concat(timed, "t", join="override")
    for key in joined.variables:
        joined[key].attrs = (later if key in later.variables else earlier)[key].attrs
    others = earlier.drop_dims("t").drop_vars([*later.variables, "solid"], errors="ignore")
    whole = later.drop_dims("t").merge(joined, join="override").merge(others)
    return whole[list(dict.fromkeys([*later, *whole]))].assign_attrs(earlier.attrs | later.attrs)


class ScenarioRun:
    """One run of a scenario. With `earlier`, a saved result, it goes on from that result's last time."""

    def __init__(self, scenario: Scenario, overrides: Overrides, earlier: xr.Dataset | None = None) -> None:
        # The options of the saved run hold until they are given again.
        stored = {} if earlier is None else _stored_overrides(earlier)
        if earlier is not None and results.members(earlier, "average"):
            stored = {**stored, "averages": True}
        parameters = {**stored.get("parameters", {}), **overrides.get("parameters", {})}
        self.overrides = {**stored, **overrides, "parameters": parameters}
        self.scenario, self.earlier = scenario.changed(self.overrides), earlier
        self.numerics = self.scenario.numerics()
        self.problem = self.scenario.problem()
        self.interrupted = False
        if earlier is not None:
            self._go_on_from(earlier, overrides)

    def _check_state(self, earlier: xr.Dataset) -> None:
        if reads_past(self.problem):
            raise ValueError(
                "a run with a delay or a memory cannot go on from a saved result, which does not hold the past that "
                "they read. Run it from its start, with all the output times."
            )
        if earlier.attrs["format"] != results.SOLUTION or "rho" not in earlier or earlier["status"].ndim:
            raise ValueError(
                "a run goes on only from the density of one solution, not from a sweep or a batch."
            )
        if earlier["status"] != 0:
            raise ValueError("the saved run failed, so it has no state to go on from.")
        saved, wanted = (
            {axis: earlier[axis].values for axis in "xy" if axis in earlier.dims},
            centres(self.scenario),
        )
        widths = np.ptp(np.array(self.scenario.domain), axis=-1) / np.array(self.scenario.cells).ravel()
        if list(map(len, saved.values())) != list(map(len, wanted.values())) or not all(
            np.allclose(saved[axis], wanted[axis], rtol=np.finfo(saved[axis].dtype).eps, atol=0.01 * h)
            for axis, h in zip(wanted, widths, strict=True)
        ):
            raise ValueError(
                f"the saved result has {_describe(saved)}, but the scenario has {_describe(wanted)}. "
                "Give it the same domain and cells."
            )
        names = sorted(earlier["species"].values) if "species" in earlier.dims else []
        if names != sorted(self.scenario.tables.species):
            old, new = (
                ", ".join(some) or "a single unnamed one" for some in (names, self.scenario.tables.species)
            )
            raise ValueError(f"the saved species are {old}, but the scenario's are {new}. Give it the same.")
        for name, unit in units(self.scenario).items():
            if name in earlier.variables and (old := earlier[name].attrs.get("units", unit)) != unit:
                raise ValueError(
                    f"the saved {name} is in {old}, but the scenario's is in {unit}. Give it the same."
                )

    def _go_on_from(self, earlier: xr.Dataset, overrides: Overrides) -> None:
        self._check_state(earlier)
        last, dt = float(earlier["t"][-1]), float(earlier["dt"])
        slack = max(1e-6 * dt, np.finfo(earlier["t"].dtype).eps * abs(last))  # of a saved time
        times = [time for time in self.numerics["times"] if time > last + slack]
        if not times:
            raise ValueError(
                f"the saved result already reaches t = {last:g}. Give later output times to go further."
            )
        passed = np.array(overrides.get("times", ()))[: -len(times)]
        if (skipped := passed[~_among(passed, earlier["t"].values, slack)]).size:
            warnings.warn(
                f"the saved run has passed {skipped.size} of the output times without saving them, from "
                f"t = {skipped[0]:g} on, so the result lacks them.",
                stacklevel=2,
            )
        state = earlier["rho"].isel(t=-1).astype(float)
        by_species = {name: state.sel(species=name).values for name in self.scenario.tables.species}
        self.problem = self.scenario.problem(initial=by_species or state.values)
        self.numerics |= {"times": times, "start": last}
        same_step = self.scenario.dt is None or earlier["dt"].dtype.type(self.scenario.dt) == dt
        if not _same_law(stored_scenario(earlier), self.scenario) or not same_step:
            return
        self.numerics["dt"] = dt = self.scenario.dt or dt
        steps = (last - float(earlier.attrs.get("steps_from", earlier["t"].values[0]))) / dt
        if isinstance(self.scenario.scheme, Characteristics):
            cause = "the particles start again from cell averages"
        elif self.scenario.tolerance:
            cause = "what the tolerance allows depends on where a run starts"
        elif abs(steps - round(steps)) * dt > 2 * slack:
            cause = f"t = {last:g} lies between two steps (a dt that divides the output times avoids this)"
        else:
            return
        warnings.warn(f"the result will differ a little from an uninterrupted run: {cause}.", stacklevel=2)

    def _solution(self, progress: Callable[[float], None] | None) -> Solution:
        try:
            return solve(self.problem, **self.numerics, progress=progress)
        except SolveError as error:
            if error.status != "unstable" or self.numerics["dt"] == self.scenario.dt:
                raise
        warnings.warn(
            "the saved run's time step is too long from here on, so a shorter one is used.", stacklevel=2
        )
        self.numerics["dt"] = None
        return solve(self.problem, **self.numerics, progress=progress)

    def solve(self, progress: Callable[[float], None] | None = None) -> xr.Dataset:
        """The result, with the earlier one before it. After Ctrl-C, the times reached; see `interrupted`."""
        try:
            solution = self._solution(progress)
        except Interrupted as stop:
            if stop.solution is None:
                raise
            solution, self.interrupted = stop.solution, len(stop.solution.t) < len(self.numerics["times"])
        dataset = results.to_xarray(solution)
        if self.earlier is not None:
            dataset = _joined(self.earlier, dataset)
        results.set_units(dataset, units(self.scenario))
        for key, values in results.members(dataset, "average").items():
            results.set_units(dataset, {str(values.name): _unit_of_average(self.scenario, key)})
        record = provenance(self.scenario, self.overrides)
        return dataset.assign_attrs(
            record, steps_from=self.numerics["start"], interrupted=int(self.interrupted)
        )
