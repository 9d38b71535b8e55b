"""Running a model on a window: once, or for a batch of unknowns with the derivatives in them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.backend.memory import footprint, require_memory
from nlcl_jax.calibration.fits import law, models
from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.search import Matrix
from nlcl_jax.calibration.fits.site import Site
from nlcl_jax.calibration.fits.window import Given, RoadGrid, TimeWindow
from nlcl_jax.calibration.measurements import SpaceTime
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.solve import default_dt, solve
from nlcl_jax.numerics.status import Status

Fields = dict[str, Float[Array, "time position"]]


def _flat(parts: Given, like: Given) -> Float[Array, " entries"]:
    return jnp.concatenate([jnp.broadcast_to(a, b.shape).ravel() for a, b in zip(parts, like, strict=True)])


def given_density(site: Site, grid: RoadGrid, given: Mapping[str, Given], boundary: str) -> Given:
    """The datum and the boundary data: the measured density, or that which the law gives the measured speed."""
    if boundary == "density":
        return given["density"]
    like = given["speed"]
    t, x, speed = (_flat(parts, like) for parts in (*grid.places(), like))
    lanes = site.road.width(x)
    seen = _flat(given["density"], like) / lanes if "density" in given else None
    rho = lanes * law.density_at(site.lane, t, x, speed, seen)
    parts = jnp.split(rho, np.cumsum([part.size for part in like[:2]]))
    return Given(*(part.reshape(shape.shape) for part, shape in zip(parts, like, strict=True)))


class Runs:
    """The model as a function of a vector of unknowns, compiled once for each grid and step."""

    def __init__(
        self, site: Callable[[Any], Site], scheme: Scheme, boundary: str, numerics: Mapping[str, Any]
    ) -> None:
        self.site, self.scheme, self.boundary, self.numerics = site, scheme, boundary, numerics
        self._checked: set[tuple[Any, ...]] = set()  # the programs that are known to fit in memory
        self._once = jax.jit(self._run, static_argnums=(2, 3, 4))
        self._batch = jax.jit(self._linearise, static_argnums=(3, 4, 5, 6))
        self._density = jax.jit(
            lambda u, given, grid: given_density(site(u), grid, given, boundary), static_argnums=2
        )

    def _run(
        self, u: Any, given: dict[str, Given], grid: RoadGrid, dt: float, with_speed: bool
    ) -> tuple[Fields, Status]:
        site = self.site(u)
        density = given_density(site, grid, given, self.boundary)
        (model, scheme), (start, *times) = site.method(self.scheme, grid), grid.times
        steps: dict[str, Any] = {"cells": grid.cells, "dt": dt, "start": start}
        solution = solve(
            models.posed(model, **grid.setting(density)), scheme, times, **steps, **self.numerics
        )
        (rho,) = jax.tree.leaves(solution.rho)
        fields = {"density": rho}
        if with_speed:
            cells, left, right = grid.centres()
            x = jnp.asarray(np.concatenate([left[::-1], cells, right]))
            whole = jnp.concatenate([density.left[1:, ::-1], rho, density.right[1:]], axis=1)
            whole /= site.road.width(x)[None]
            fields["speed"] = law.speeds(
                site.lane, jnp.asarray(times), x, whole, slice(left.size, -right.size)
            )
        return {quantity: grid.sample(values) for quantity, values in fields.items()}, solution.status

    def _linearise(
        self, batch: Matrix, data: Given, given: dict[str, Given], match: tuple[str, ...], *rest: Any
    ) -> tuple[Fields, Any]:
        def twice(u: Float[Array, " unknowns"], own: Given) -> tuple[Fields, Any]:
            fields, status = self._run(u, given | {self.boundary: own}, *rest)
            return {quantity: fields[quantity] for quantity in match}, (fields, status)

        linearised = jax.jacfwd(twice, has_aux=True)
        if len(batch) > 1:
            return jax.vmap(linearised)(batch, data)
        # Batching a run takes about as long as tracing it, which one start can spare.
        alone = linearised(*jax.tree.map(lambda values: values[0], (batch, data)))
        return jax.tree.map(lambda values: values[None], alone)

    def linearise(
        self, batch: Matrix, data: Given, window: TimeWindow, dt: float, match: tuple[str, ...]
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], Status]:
        """Fields [member, time, position], the derivatives [..., unknown] of those in `match`, and the status.

        Each member has a row of unknowns in `batch`, and in `data` its own measured datum and ends.
        """
        with_speed = window.data.speed is not None
        arguments = batch, data, window.given, match, window.grid, dt, with_speed
        if (program := (batch.shape, *arguments[3:])) not in self._checked:
            require_memory(
                footprint(self._batch.trace(*arguments).jaxpr).nbytes,
                f"the derivatives for {batch.shape[1]} unknowns",
                "Use fewer starts or cells, a shorter training window, or a kernel with fewer values.",
            )
            self._checked.add(program)
        slopes, (fields, status) = self._batch(*arguments)
        fields, slopes = jax.tree.map(lambda values: np.asarray(values, float), (fields, slopes))
        return fields, slopes, Status(np.asarray(status.code))

    def predict(
        self, u: Any, window: TimeWindow, policy: StepPolicy
    ) -> tuple[dict[str, SpaceTime], str | None]:
        """The modelled fields and None, or NaN and the cause. Speed is among them if any was measured."""
        attempt = lambda dt: self._once(u, window.given, window.grid, dt, window.data.speed is not None)
        fields, status = policy.run(attempt, lambda result: result[1])
        failure = None if status == "ok" else str(status)
        return {name: np.asarray(values, float) for name, values in fields.items()}, failure

    def density(self, u: Any, window: TimeWindow) -> Given:
        """The datum and the boundary data of a run."""
        if self.boundary == "density":
            return window.given["density"]
        density = self._density(u, window.given, window.grid)
        if not 10 * law.EMPTY < np.max([np.max(np.asarray(part)) for part in density]) < law.PACKED / 10:
            raise ValueError(
                'boundary="speed" needs a law whose speed is positive on an empty road, and falls with density '
                'as far as the measured speeds do. Check the law and the units, or use boundary="density".'
            )
        return density

    def problem(self, u: Any, window: TimeWindow) -> Model:
        """The problem that a run solves."""
        return models.posed(self.site(u).model, **window.grid.setting(self.density(u, window)))

    def default_dt(self, u: Any, window: TimeWindow) -> float:
        """The scheme's own step for the traffic of one lane, whose waves are those of the road."""
        (lane, road), grid = self.site(u), window.grid
        parts = zip(self.density(u, window), grid.centres(), strict=True)
        lanes = lambda x: 1.0 if road.x is None else np.interp(x, road.x, np.asarray(road.lanes))
        density = Given(*(np.asarray(rho) / lanes(x) for rho, x in parts))
        if not road.plain:
            density.initial[-1] /= 100  # past a bottleneck traffic runs free, however dense the data are
        problem = models.posed(lane, **grid.setting(density))
        return default_dt(problem, self.scheme, cells=grid.cells, start=grid.times[0], end=grid.times[-1])
