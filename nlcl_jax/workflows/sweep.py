"""A scenario over a grid of parameter values, with one time step and one reach for all its points."""

import copy
import hashlib
import itertools
import math
import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, Shaped

from nlcl_jax.io import results
from nlcl_jax.io.scenario.file import Scenario, names_in
from nlcl_jax.io.scenario.parts import Part
from nlcl_jax.model.checks import Domain
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import Kernels, PlaneKernel
from nlcl_jax.numerics.mesh.grid import GivenReach
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import default_dt, solve
from nlcl_jax.numerics.status import Code, SolveError, Status
from nlcl_jax.studies.sweeps.sweep import sweep
from nlcl_jax.workflows.outputs import Outputs
from nlcl_jax.workflows.run import Overrides, provenance

MAX_POINTS = 10_000_000
DT_SAMPLES = 128
PILOTS = 8  # corners of the grid that every share runs first, to settle on the same time step

Variables = dict[str, Shaped[Array, "..."]]


def _spread(count: int, most: int) -> Int[np.ndarray, " picked"]:
    """Up to `most` evenly spaced numbers below `count`, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


class Sweep:
    """Checks a sweep when made, and computes it in `solve`."""

    def __init__(
        self,
        scenario: Scenario,
        overrides: Overrides,
        axes: Mapping[str, Sequence[float]],
        derivatives: bool = False,
    ) -> None:
        self.scenario, self.overrides, self.derivatives = scenario.changed(overrides), overrides, derivatives
        self.axes = {name: np.array(values, float) for name, values in axes.items()}
        self.numerics = self.scenario.numerics()
        self.outputs = Outputs(self.scenario, list(self.axes) if derivatives else [])
        self.stores: set[Path] = set()
        self._check()

    def _check(self) -> None:
        self.scenario.check_parameters(self.axes)
        for name, values in self.axes.items():
            if name in self.overrides.get("parameters", ()):
                raise ValueError(f"{name} is both set and varied. Choose one.")
            if name in self.outputs.taken():
                raise ValueError(f"a sweep has an output called {name}. Rename the parameter to vary it.")
            if len(np.unique(values)) < len(values):
                raise ValueError(f"the values of {name} repeat. Give each once.")
        if (points := math.prod(map(len, self.axes.values()))) > MAX_POINTS:
            raise ValueError(
                f"the sweep has {points:,} points; the limit is {MAX_POINTS:,}. Use fewer values."
            )
        if self.derivatives:
            self.scenario.warn_of_jumps(self.axes)

    def _hull(self, table: Part, steep: bool = False) -> tuple[Domain | None, Kernel | PlaneKernel]:
        """The reach that covers a kernel over the sweep, and one kernel from it: the narrowest if `steep`."""
        build = lambda point: table.build(self.scenario.parameters | point)
        names = [name for name in self.axes if name in names_in(table)]
        if not names:
            return None, build({})
        grids = np.meshgrid(*(self.axes[name] for name in names), indexing="ij")
        points = {name: grid.ravel() for name, grid in zip(names, grids, strict=True)}
        supports = jax.jit(jax.vmap(lambda point: jnp.array(build(point).support()).reshape(-1, 2)))(points)
        ends = np.asarray(supports)  # [point, axis, end]
        widths = ends[..., 1] - ends[..., 0]
        usable = np.flatnonzero(np.isfinite(ends).all((1, 2)) & (widths >= 0).all(1) & (widths > 0).any(1))
        for index in usable[np.argsort(widths[usable].sum(1))] if steep else usable:
            with suppress(ValueError):
                kernel = build({name: points[name][index] for name in names})
                hull = tuple(
                    (float(axis[:, 0].min()), float(axis[:, 1].max())) for axis in ends[usable].swapaxes(0, 1)
                )
                return (hull[0], hull[1]) if len(hull) > 1 else hull[0], kernel
        try:
            return None, build({name: points[name][0] for name in names})
        except ValueError as fault:
            raise ValueError(f"the kernel is invalid at every point of the sweep: {fault}") from None

    def _reach_and_kernel(self) -> tuple[GivenReach, Kernels]:
        """`_hull`, for a system as two dicts by average. A reach that the scenario gives comes first."""
        tables, given = self.scenario.tables, self.scenario.reach
        if tables.kernel is not None:
            reach, kernel = self._hull(tables.kernel)
            return given or reach, kernel
        hulls = {name: self._hull(table.kernel, table.gradient) for name, table in tables.averages.items()}
        reaches = {name: reach for name, (reach, _) in hulls.items() if reach is not None}
        bounds = reaches | (given or {}) if isinstance(given, dict | None) else given
        return bounds or None, {name: kernel for name, (_, kernel) in hulls.items()}

    def _first_dt(self, kernel: Kernels) -> float:
        """The least default step over a sample of the points, the corners among them."""
        tables, numerics = self.scenario.tables, self.numerics
        sensed = [table.sensed for table in tables.averages.values()]
        used = names_in((tables.problem, tables.boundary, tables.species, tables.obstacles, sensed))
        names = [name for name in self.axes if name in used]
        most = max(2, int(DT_SAMPLES ** (1 / max(len(names), 1))))
        samples = [
            np.unique(np.quantile(self.axes[name], np.linspace(0, 1, most), method="nearest"))
            for name in names
        ]
        steps = []
        for values in itertools.product(*samples):
            try:
                problem = self.scenario.problem(kernel=kernel, **dict(zip(names, values, strict=True)))
                span = {"start": numerics["start"], "end": numerics["times"][-1]}
                steps.append(default_dt(problem, numerics["scheme"], cells=numerics["cells"], **span))
            except ValueError as error:  # such a point fails by itself in the sweep
                fault = error
        if not steps:
            raise fault
        return min(steps)

    def _point(self, indices: Sequence[int]) -> dict[str, float]:
        return {name: float(values[k]) for (name, values), k in zip(self.axes.items(), indices, strict=True)}

    def _run(self, point: Mapping[str, Any], reach: GivenReach, dt: float) -> Solution:
        numerics: dict[str, Any] = self.numerics | {"dt": dt, "reach": reach}
        return solve(self.scenario.problem(**point), **numerics)

    def _status_alone(self, point: dict[str, float], reach: GivenReach, dt: float) -> Status:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._run(point, reach, dt).status
        except (SolveError, ValueError) as error:
            return getattr(error, "status", None) or Status(Code.INVALID_PARAMETER)

    def _settled(self, policy: StepPolicy, places: Iterable[Sequence[int]], reach: GivenReach) -> StepPolicy:
        """The policy, shrunk as far as cures these points. A hopeless point does not slow down the rest."""
        for place in places if self.scenario.dt is None else ():
            trial = copy.copy(policy)
            attempt = partial(self._status_alone, self._point(place), reach)
            if trial.run(attempt, lambda status: status) == "ok":
                policy = trial
        return policy

    def _corners(self) -> list[tuple[int, ...]]:
        ends = (sorted({int(values.argmin()), int(values.argmax())}) for values in self.axes.values())
        corners = list(itertools.product(*ends))
        return [corners[k] for k in _spread(len(corners), PILOTS)]

    def _outputs(self, dt: float, reach: GivenReach) -> Callable[..., Variables]:
        def measure(point: dict[str, Float[Array, ""]]) -> tuple[Variables, Variables]:
            run = self._run(point, reach, dt)
            values = self.outputs.of(run)
            return values, values | {"status": run.status.code}

        def outputs(**point: Float[Array, ""]) -> Variables:
            slopes, values = jax.jacfwd(measure, has_aux=True)(point) if self.derivatives else measure(point)
            ordered = {name: values[name] for name in (*self.outputs.kept, "status")}
            return ordered | {name: slopes[of][by] for name, (of, by) in self.outputs.slopes.items()}

        return outputs

    def _store(self, folder: Path, dt: float) -> Path:
        """Each computation has a folder of its own, so that a changed sweep starts afresh.

        Hosts may differ in the last bits of a default step, so the name leaves those out. A folder that is
        named by the exact step is read as well.
        """
        axes = {name: list(values) for name, values in self.axes.items()}
        identities = (
            repr((self.scenario.tables, axes, self.derivatives, step))
            for step in (dt, f"{dt:.3e} in {jnp.result_type(float)}")
        )
        exact, rounded = (folder / hashlib.sha256(text.encode()).hexdigest()[:16] for text in identities)
        return exact if exact.exists() and jax.enable_x64.value else rounded

    def _resumed(self, policy: StepPolicy, folder: Path) -> StepPolicy:
        """The policy at the shortest step for which an earlier run, or another share, has begun a store."""
        trial = copy.copy(policy)
        while True:
            if (store := self._store(folder, trial.dt)).exists():
                self.stores.add(store)
                policy = copy.copy(trial)
            if not trial.shrink(Status(Code.UNSTABLE)):
                return policy

    def _warn_of_failures(self, dataset: xr.Dataset) -> None:
        codes = dataset["status"].values
        for code in np.unique(codes[codes != 0]):
            where = np.argwhere(codes == code)
            first = ", ".join(f"{name}={value:g}" for name, value in self._point(where[0]).items())
            count = f"{len(where)} of {codes.size} points failed and hold NaN"
            warnings.warn(f"{count}, the first at {first}. {Status(code)}", stacklevel=2)
        if rough := dataset.attrs["failed_points"] - np.count_nonzero(codes):
            warnings.warn(
                f"at {rough} points a derivative is NaN or infinite, as that of sqrt is at 0.", stacklevel=2
            )

    def _sweep(self, store: Path | None, share: tuple[int, int] | None, **options: Any) -> xr.Dataset:
        """The bare dataset, at the longest step that suits all points."""
        reach, kernel = self._reach_and_kernel()
        policy = StepPolicy(self.scenario.dt, lambda: self._first_dt(kernel))
        policy = self._resumed(policy, store) if store else policy
        policy = self._settled(policy, self._corners(), reach) if share else policy
        while True:
            dt = policy.dt
            folder = store and self._store(store, dt)
            self.stores |= {folder} if folder else set()
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"\d+ of \d+ points failed")
                dataset = sweep(self._outputs(dt, reach), self.axes, store=folder, share=share, **options)
            if "missing_points" not in dataset.attrs:
                unstable = np.argwhere(dataset["status"].values == Code.UNSTABLE)
                policy = self._settled(policy, unstable[_spread(len(unstable), 3)], reach)
            if policy.dt == dt:
                return dataset.assign_attrs(dt=dt)
            share = None  # the other shares have ended, so the shorter step is left to this one

    def solve(
        self,
        store: Path | None = None,
        progress: Callable[[float], None] | None = None,
        share: tuple[int, int] | None = None,
    ) -> xr.Dataset:
        """The outputs at every point. Finished points are kept under the folder `store`, and read from it.

        With `share`, the attribute `missing_points` counts the points that other shares have yet to store.
        """
        dataset = self._sweep(store, share, progress=progress, dims=self.outputs.dims())
        if "missing_points" not in dataset.attrs:
            self._warn_of_failures(dataset)
        dataset = results.stamped(self.outputs.labelled(dataset), results.SWEEP)
        return dataset.assign_attrs(provenance(self.scenario, self.overrides))

    def discard_stores(self) -> None:
        """Remove the folders that `solve` used, and the one around them if it is then empty."""
        for folder in self.stores:
            shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):
                folder.parent.rmdir()
