"""A scenario at many values of its parameters, with one time step and one reach for all of them."""

import copy
import itertools
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, Shaped

from nlcl_jax.io import results
from nlcl_jax.io.scenario.file import Scenario, names_in
from nlcl_jax.io.scenario.parts import LineKernel, Part
from nlcl_jax.model.checks import Domain
from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import Kernels, PlaneKernel
from nlcl_jax.numerics.mesh.grid import GivenReach
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import default_dt, solve
from nlcl_jax.numerics.status import Code, SolveError, Status
from nlcl_jax.studies.sweeps.identity import Identified, OtherSweep
from nlcl_jax.studies.sweeps.parameters import Columns, Numbers, Parameters, checked_parameters
from nlcl_jax.studies.sweeps.sweep import sweep
from nlcl_jax.workflows.outputs import Outputs
from nlcl_jax.workflows.run import Overrides, provenance
from nlcl_jax.workflows.sweep_stores import SweepStores, origin_of

MAX_POINTS = 10_000_000
DT_SAMPLES = 128
PILOTS = 8  # corners of the grid that every share runs first, to settle on the same time step

Variables = dict[str, Shaped[Array, "..."]]


def _spread(count: int, most: int) -> Int[np.ndarray, " picked"]:
    """Up to `most` evenly spaced numbers below `count`, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _restricted(parameters: Parameters, names: Collection[str]) -> Parameters:
    return Parameters(
        *({k: v for k, v in own.items() if k in names} for own in (parameters.points, parameters.axes))
    )


def _extremes(columns: Iterable[np.ndarray]) -> list[int]:
    """The rows at which some column is least or largest."""
    return sorted({int(k) for values in columns for k in (values.argmin(), values.argmax())})


def _corners(parameters: Parameters) -> Numbers:
    groups = [
        *[parameters.points.values()] * bool(parameters.points),
        *([v] for v in parameters.axes.values()),
    ]
    corners = np.array(list(itertools.product(*map(_extremes, groups))))
    return np.ravel_multi_index(tuple(corners[_spread(len(corners), PILOTS)].T), parameters.shape)


def _sample(parameters: Parameters) -> Parameters:
    """About `DT_SAMPLES` points, the corners among them."""
    most = max(2, int(DT_SAMPLES ** (1 / max(len(parameters.shape), 1))))
    rows = _extremes(parameters.points.values())
    rows = sorted({*rows, *_spread(parameters.shape[0], most)}) if rows else rows
    shares = np.linspace(0, 1, most)
    return Parameters(
        {name: values[rows] for name, values in parameters.points.items()},
        {
            name: np.unique(np.quantile(values, shares, method="nearest"))
            for name, values in parameters.axes.items()
        },
    )


def _point(parameters: Parameters, number: int) -> dict[str, Any]:
    at = parameters.at(np.array([number])) if parameters.columns else {}
    return {name: float(values[0]) for name, values in at.items()}


def _halvings(policy: StepPolicy) -> Iterator[StepPolicy]:
    """The policy at each step that it may come to, longest first."""
    yield copy.copy(policy)
    while policy.shrink(Status(Code.UNSTABLE)):
        yield copy.copy(policy)


class Start(NamedTuple):
    """Where a sweep begins: at which step, and in which store."""

    policy: StepPolicy
    origin: Parameters  # after which its stores are named
    adopted: Path | None = None  # a store of another version, if its values turn out to agree


class Sweep:
    """Checks a sweep when made, and computes it in `solve`."""

    def __init__(
        self,
        scenario: Scenario,
        overrides: Overrides,
        axes: Mapping[str, Sequence[float]],
        derivatives: bool = False,
        points: Columns | None = None,
    ) -> None:
        self.scenario, self.overrides, self.derivatives = scenario.changed(overrides), overrides, derivatives
        self.parameters = checked_parameters(
            {name: np.array(values, float) for name, values in axes.items()}, points
        )
        self.numerics = self.scenario.numerics()
        self.outputs = Outputs(self.scenario, list(self.parameters.columns) if derivatives else [])
        self.stores: SweepStores | None = None
        self._check()

    def _check(self) -> None:
        names = self.parameters.columns
        self.scenario.check_parameters(names)
        for name in names:
            if name in self.overrides.get("parameters", ()):
                raise ValueError(f"{name} is both set and varied. Choose one.")
            if name in self.outputs.taken():
                raise ValueError(f"a sweep has an output called {name}. Rename the parameter to vary it.")
        for name, values in self.parameters.axes.items():
            if len(np.unique(values)) < len(values):
                raise ValueError(f"the values of {name} repeat. Give each once.")
        if (points := self.parameters.size) > MAX_POINTS:
            raise ValueError(
                f"the sweep has {points:,} points; the limit is {MAX_POINTS:,}. Use fewer values."
            )
        if self.derivatives:
            self.scenario.warn_of_jumps(names)

    def _hull(
        self, parameters: Parameters, table: Part, steep: bool = False
    ) -> tuple[Domain | None, Kernel | PlaneKernel]:
        """The reach that covers a kernel over the sweep, and one kernel from it: the narrowest if `steep`."""
        build = lambda point: table.build(self.scenario.parameters | point)
        own = _restricted(parameters, names_in(table))
        if not (names := list(own.columns)) or (isinstance(table, LineKernel) and table.varies):
            return None, build({})
        points = own.at(np.arange(own.size))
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

    def _reach_and_kernel(self, parameters: Parameters) -> tuple[GivenReach, Kernels]:
        """`_hull`, for a system as two dicts by average. A reach that the scenario gives comes first."""
        tables, given = self.scenario.tables, self.scenario.reach
        if tables.kernel is not None:
            reach, kernel = self._hull(parameters, tables.kernel)
            return given or reach, kernel
        hulls = {
            name: self._hull(parameters, table.kernel, table.gradient)
            for name, table in tables.averages.items()
        }
        reaches = {name: reach for name, (reach, _) in hulls.items() if reach is not None}
        bounds = reaches | (given or {}) if isinstance(given, dict | None) else given
        return bounds or None, {name: kernel for name, (_, kernel) in hulls.items()}

    def _first_dt(self, kernel: Kernels, parameters: Parameters) -> float:
        """The least default step over a sample of the points, the corners among them."""
        tables, numerics = self.scenario.tables, self.numerics
        sensed = [table.sensed for table in tables.averages.values()]
        used = names_in((tables.problem, tables.boundary, tables.species, tables.obstacles, sensed))
        sample, steps = _sample(_restricted(parameters, used)), []
        for number in range(sample.size):
            try:
                problem = self.scenario.problem(kernel=kernel, **_point(sample, number))
                span = {"start": numerics["start"], "end": numerics["times"][-1]}
                steps.append(default_dt(problem, numerics["scheme"], cells=numerics["cells"], **span))
            except ValueError as error:  # such a point fails by itself in the sweep
                fault = error
        if not steps:
            raise fault
        return min(steps)

    def _run(self, point: Mapping[str, Any], reach: GivenReach, dt: float) -> Solution:
        numerics: dict[str, Any] = self.numerics | {"dt": dt, "reach": reach}
        return solve(self.scenario.problem(**point), **numerics)

    def _status_alone(self, point: dict[str, float], reach: GivenReach, dt: float) -> Status:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._run(point, reach, dt).status
        except (SolveError, ValueError) as error:
            return getattr(error, "status", None) or Status(Code.INVALID_PARAMETER)

    def _settled(self, policy: StepPolicy, numbers: Numbers, reach: GivenReach) -> StepPolicy:
        """The policy, shrunk as far as cures these points. A hopeless point does not slow down the rest."""
        for number in numbers if self.scenario.dt is None else ():
            trial = copy.copy(policy)
            attempt = partial(self._status_alone, _point(self.parameters, number), reach)
            if trial.run(attempt, lambda status: status) == "ok":
                policy = trial
        return policy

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

    def _warn_of_failures(self, dataset: xr.Dataset) -> None:
        codes = dataset["status"].values.ravel()
        for code in np.unique(codes[codes != 0]):
            where = np.flatnonzero(codes == code)
            count = f"{len(where)} of {codes.size} points failed and hold NaN"
            warnings.warn(
                f"{count}, the first at {self.parameters.describe(int(where[0]))}. {Status(code)}",
                stacklevel=2,
            )
        if rough := dataset.attrs["failed_points"] - np.count_nonzero(codes):
            warnings.warn(
                f"at {rough} points a derivative is NaN or infinite, as that of sqrt is at 0.", stacklevel=2
            )

    def _starts(self, kernel: Kernels, grow: bool) -> list[Start]:
        """The ways to begin, best first. The last goes on from a store of this scenario, or else starts afresh."""
        ours, stores = self.parameters, self.stores

        @cache
        def first_dt(shape: tuple[int, ...]) -> float:
            origin = ours.first(shape)
            return self._first_dt(
                kernel if shape == ours.shape else self._reach_and_kernel(origin)[1], origin
            )

        def fresh(origin: Parameters) -> StepPolicy:
            return StepPolicy(self.scenario.dt, partial(first_dt, origin.shape))

        if stores is None:
            return [Start(fresh(ours), ours)]
        known, found = stores.within(ours), []
        for origin in {own.shape: own for own in [ours, *map(origin_of, known.values())]}.values():
            # An earlier run, or another share, may have halved the step.
            begun = [step for step in _halvings(fresh(origin)) if stores.path(origin, step.dt).exists()]
            if begun:
                paths = [stores.path(origin, step.dt) for step in begun]
                size = known[paths[-1]].layout.parameters.size if paths[-1] in known else 0
                found += [(size, Start(begun[-1], origin), paths)] if size or origin is ours else []
        for size, start, paths in sorted(found, key=lambda item: -item[0]):
            if grow or size in (0, ours.size):
                stores.used.update(paths)
                return [start]
        if found:
            warnings.warn(
                f"{stores.folder} holds {max(size for size, *_ in found)} of these points, which are computed again. "
                "Pass --grow to keep them and add the others.",
                stacklevel=2,
            )
        others = [
            Start(fresh(origin_of(one)), origin_of(one), path)
            for path, one in stores.from_other_versions(ours, grow)
        ]
        return [*others, Start(fresh(ours), ours)]

    def _sweep(
        self, start: Start, reach: GivenReach, share: tuple[int, int] | None, **options: Any
    ) -> xr.Dataset:
        """The bare dataset, at the longest step that suits all points."""
        (policy, origin, folder), stores = start, self.stores
        policy = self._settled(policy, _corners(self.parameters), reach) if share else policy
        while True:
            dt = policy.dt
            fn: Callable[..., Variables] = self._outputs(dt, reach)
            if stores:
                folder, fn = folder or stores.path(origin, dt), Identified(fn, stores.identity(dt))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"\d+ of \d+ points failed")
                points = self.parameters.points or None
                dataset = sweep(fn, self.parameters.axes, points=points, store=folder, share=share, **options)
            if stores and folder:
                stores.used.add(folder)
            if "missing_points" not in dataset.attrs:
                unstable = np.flatnonzero(dataset["status"].values == Code.UNSTABLE)
                policy = self._settled(policy, unstable[_spread(len(unstable), 3)], reach)
            if policy.dt == dt:
                return dataset.assign_attrs(dt=dt)
            if origin.size < self.parameters.size:
                warnings.warn(
                    f"the new points need dt = {policy.dt:.6g}, so all are computed again.", stacklevel=2
                )
            folder = share = None  # the other shares have ended, so the shorter step is left to this one

    def solve(
        self,
        store: Path | None = None,
        progress: Callable[[float], None] | None = None,
        share: tuple[int, int] | None = None,
        grow: bool = False,
        executor: Any = None,
    ) -> xr.Dataset:
        """The outputs at every point. Finished points are kept under the folder `store`, and read from it.

        With `share`, the attribute `missing_points` counts the points that other shares have yet to store. With
        `grow`, a store of the first values takes the others. The `executor` is that of `sweep`.
        """
        self.stores = SweepStores(store, self.scenario, self.derivatives) if store else None
        if grow and self.stores and not self.stores.within(self.parameters):
            warnings.warn(
                f"{store} holds no sweep of the first of these values, so all points are computed. New values must "
                "follow the old ones, and the first sweep needs --store or --grow to keep its points.",
                stacklevel=2,
            )
        reach, kernel = self._reach_and_kernel(self.parameters)
        for start in self._starts(kernel, grow):
            with suppress(OtherSweep) if start.adopted else nullcontext():
                options = {
                    "progress": progress,
                    "dims": self.outputs.dims(),
                    "grow": grow,
                    "executor": executor,
                }
                dataset = self._sweep(start, reach, share, **options)
                break
        if "missing_points" not in dataset.attrs:
            self._warn_of_failures(dataset)
        dataset = results.stamped(self.outputs.labelled(dataset), results.SWEEP)
        return dataset.assign_attrs(provenance(self.scenario, self.overrides))

    def discard_stores(self) -> None:
        """Remove the folders that `solve` used, and the one around them if it is then empty."""
        if self.stores:
            self.stores.discard()
