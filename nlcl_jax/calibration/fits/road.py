"""What differs along a road, its lanes and its ramps: given, or learned from the training window."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.calibration.fits import models
from nlcl_jax.calibration.fits.models import Model, Real
from nlcl_jax.calibration.fits.window import TimeWindow, between_knots
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.kernels import Points

SCARCE = 0.05  # below this share of the mean density an off-ramp takes less than its rate
LANE_RATIO = 4.0  # the most by which a learned width may differ from that at the upstream end

LaneCounts = str | int | Callable[[float], Scalar] | Sequence[tuple[float, float]]
Ramps = int | Sequence[Sequence[float]]  # each (first, last) or (first, last, rate)
Planned = tuple[float, float, float | None]  # a ramp; its rate is None if that is to be learned


class Ramp(NamedTuple):
    """Traffic joins evenly between two positions at `rate`, in density × length / time; it leaves if negative."""

    first: float
    last: float
    rate: Scalar


@dataclass(frozen=True, eq=False)
class Road:
    """The lanes and the ramps of a fitted road.

    Attributes:
        x, lanes: the effective number of lanes at the centres and faces of the cells: linear in between, and
            constant beyond. None if the road is the same all along.
        ramps: each is (first, last, rate).
        cell: the ends of a ramp are spread over this width, so that the grid gets its whole rate.
        scarce: below this density an off-ramp takes less, so that it never takes what is not there.
    """

    x: Float[np.ndarray, " knots"] | None = None
    lanes: Float[Array | np.ndarray, " knots"] | None = None
    ramps: tuple[Ramp, ...] = ()
    cell: float = 1.0
    scarce: float = 1.0

    @property
    def plain(self) -> bool:
        return self.lanes is None and not self.ramps

    def width(self, x: Points) -> Points:
        """The effective number of lanes at x."""
        if self.x is None or self.lanes is None:
            return jnp.ones_like(x)
        k, further = between_knots((x - float(self.x[0])) / float(self.x[1] - self.x[0]), self.x.size)
        lanes = jnp.asarray(self.lanes)
        return lanes[k] + further * (lanes[k + 1] - lanes[k])

    def inflow(self, x: Real, rho: Real) -> Real:
        """What the ramps add to the density in a unit of time."""
        total = jnp.zeros_like(rho)
        for first, last, rate in self.ramps:
            covered = jnp.clip(x + self.cell / 2, first, last) - jnp.clip(x - self.cell / 2, first, last)
            supply = jnp.where(rate < 0, jnp.minimum(rho / self.scarce, 1), 1)
            total += rate * supply * covered / (self.cell * (last - first))
        return total

    def apply(self, model: Model) -> Model:
        """The model, which is that of one lane, on this road."""
        if self.lanes is not None:
            model = models.widened(model, self.width)
        return models.fed(model, self.inflow) if self.ramps else model


class Range(NamedTuple):
    lower: float
    start: float
    upper: float


class RoadPlan:
    """A road with numbers still to learn. `ranges` has their names; `road` builds it from their values.

    `traffic` gives, for a road without ramps, its greatest flow and its mean density: the scales of the ramps.
    """

    def __init__(
        self,
        lanes: LaneCounts | None,
        ramps: Ramps,
        window: TimeWindow,
        traffic: Callable[[Road], tuple[float, float]],
    ) -> None:
        self.ranges: dict[str, Range] = {}
        self._window, self._scarce = window, 1.0
        self._ramps: dict[str, Planned] = {}
        grid = window.grid
        _, left, right = grid.centres()
        self._x = np.arange(left[-1], right[-1] + grid.h / 4, grid.h / 2)
        # The lanes are the base, plus each of these times its number.
        self._shapes: dict[str, Float[np.ndarray, " knots"]] = {}
        self._base = None if lanes is None else self._plan_lanes(lanes)
        if planned := self._plan_ramps(ramps):
            most, density = traffic(self.road({name: r.start for name, r in self.ranges.items()}))
            self._ramps, self._scarce = planned, SCARCE * density or 1.0
            learned = [name for name, (_, _, rate) in planned.items() if rate is None]
            self.ranges |= dict.fromkeys(learned, Range(-most, 0.0, most))

    def _plan_lanes(self, lanes: LaneCounts) -> Float[np.ndarray, " knots"]:
        data, grid = self._window.data, self._window.grid
        if isinstance(lanes, str):
            known = np.nansum(data.rho, axis=0) > 0
            if lanes != "mean":
                raise ValueError(
                    f'lanes must be "mean", a number of knots, a function or a table, not {lanes!r}.'
                )
            if known.sum() < 2:
                raise ValueError(
                    'lanes="mean" follows the measured density, and there is none. Give a table.'
                )
            mean = np.nanmean(data.rho[:, known], axis=0)
            shape = self._shapes["lanes"] = np.interp(self._x, data.x[known], mean / mean.mean() - 1)
            most = 0.9 / max(-shape.min(), 0.45)
            self.ranges["lanes"] = Range(0.0, min(0.5, most / 2), most)
            return np.ones(shape.size)
        if isinstance(lanes, numbers.Real):
            knots = np.linspace(grid.first, grid.last, checks.count(lanes, "lanes, as a number of knots,", 2))
            first, *others = (np.interp(self._x, knots, hat) for hat in np.eye(knots.size))
            self._shapes = {f"lanes[{k}]": shape for k, shape in enumerate(others, 1)}
            self.ranges |= dict.fromkeys(self._shapes, Range(1 / LANE_RATIO, 1.0, LANE_RATIO))
            return first
        if callable(lanes):
            x, values = self._x, np.array([float(lanes(point)) for point in self._x])
        else:
            table = np.asarray(lanes, float)
            if table.ndim != 2 or table.shape[1] != 2 or not (np.diff(table[:, 0]) > 0).all():
                raise ValueError("a table of lanes has rows (position, lanes), with rising positions.")
            x, values = table.T
        if (bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))).size:
            raise ValueError(f"lanes must be positive, but is {values[bad[0]]:g} at x = {x[bad[0]]:g}.")
        return np.interp(self._x, x, values)

    def _plan_ramps(self, ramps: Ramps) -> dict[str, Planned]:
        grid = self._window.grid
        if not isinstance(ramps, Iterable):
            edges = np.linspace(*grid.domain, checks.count(ramps, "ramps", 0) + 1)
            stretches = np.column_stack([edges[:-1], edges[1:]]).tolist()
        else:
            stretches = ramps
        planned = {}
        for k, ramp in enumerate(stretches):
            if np.shape(ramp) not in ((2,), (3,)):
                raise ValueError(
                    f"ramps is a list of (first, last) or (first, last, rate), but holds {ramp!r}."
                )
            first, last, *rate = (checks.concrete(number, f"each number of ramp[{k}]") for number in ramp)
            if not grid.first <= first < last <= grid.last:
                raise ValueError(
                    f"ramp[{k}] runs from {first:g} to {last:g}. It must have first < last, and lie between the "
                    f"prescribed ends, {grid.first:g} and {grid.last:g}."
                )
            # A part that lay in a ghost cell would be lost, so it is moved inside.
            lo, hi = grid.domain
            first, last = min(max(first, lo), hi - grid.h / 2), max(min(last, hi), lo + grid.h / 2)
            planned[f"ramp[{k}]"] = first, last, rate[0] if rate else None
        return planned

    def road(self, values: Mapping[str, Scalar]) -> Road:
        x = lanes = None
        if self._base is not None:
            x = self._x
            lanes = self._base + sum(values[name] * shape for name, shape in self._shapes.items())
        ramps = tuple(
            Ramp(first, last, values[name] if rate is None else rate)
            for name, (first, last, rate) in self._ramps.items()
        )
        return Road(x, lanes, ramps, self._window.grid.h, self._scarce)
