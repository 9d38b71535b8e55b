"""A time window of measurements as an initial-boundary value problem, and the values it must predict."""

import math
from typing import NamedTuple, TypedDict

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from nlcl_jax.backend.decisions import decided, locate
from nlcl_jax.calibration.measurements import Measurements, SpaceTime
from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Prescribed

MIN_DEFAULT_CELLS = 30


def measured(data: Measurements, quantity: str) -> SpaceTime:
    """The "density" or the "speed"; NaN where it was not measured."""
    values = data.rho if quantity == "density" else data.speed
    return np.full_like(data.rho, np.nan) if values is None else values


class Given(NamedTuple):
    """What a run is told of one quantity: the first time, and the ghost cells counted away from each end."""

    initial: Float[Array | np.ndarray, " cells"]
    left: Float[Array | np.ndarray, "time ghosts"]
    right: Float[Array | np.ndarray, "time ghosts"]


def between_knots(
    place: Float[Array, "*points"], count: int
) -> tuple[UInt[Array, "*points"], Float[Array, "*points"]]:
    """The interval between `count` even knots that holds a fractional index, and how far along it that lies."""
    return locate(jnp.clip(place, 0, count - 1), count - 1)


class _Ghosts(eqx.Module):
    """Density `rho[time, k]` at `x0 + k * h`: linear in between, and constant beyond."""

    t: Float[Array, " time"]
    x0: float
    h: float
    rho: Float[Array, "time ghosts"]
    even: bool = eqx.field(static=True)  # whether the times are, which spares each step a search

    def __call__(self, t: Float[Array, ""], x: Float[Array, ""]) -> Float[Array, ""]:
        if self.even:
            i, later = between_knots(
                (t - self.t[0]) / (self.t[-1] - self.t[0]) * (self.t.size - 1), self.t.size
            )
        else:
            i = decided(jnp.clip(jnp.searchsorted(self.t, t, method="scan_unrolled") - 1, 0, self.t.size - 2))
            later = jnp.clip((t - self.t[i]) / (self.t[i + 1] - self.t[i]), 0, 1)
        k, further = between_knots((x - self.x0) / self.h, self.rho.shape[1])
        near, far = ((1 - later) * self.rho[i, j] + later * self.rho[i + 1, j] for j in (k, k + 1))
        return near + further * (far - near)


class Setting(TypedDict):
    domain: tuple[float, float]
    initial: Float[Array | np.ndarray, " cells"]
    boundary: tuple[Prescribed, Prescribed]


class RoadGrid(NamedTuple):
    """Where and when a window lies. Windows with the same grid share a compiled run.

    The innermost prescribed positions, `first` and `last`, are the centres of the first ghost cells. So on
    evenly spaced data the default cells are centred on the measurements.
    """

    times: tuple[float, ...]  # the first is that of the datum
    compared: tuple[float, ...]
    first: float
    last: float
    cells: int
    ghosts: tuple[int, int]

    @property
    def h(self) -> float:
        return (self.last - self.first) / (self.cells + 1)

    @property
    def domain(self) -> tuple[float, float]:
        return self.first + self.h / 2, self.last - self.h / 2

    def centres(self) -> tuple[Float[np.ndarray, " _"], ...]:
        """Of the cells, of the left ghost cells and of the right ones, in the order of `Given`."""
        left, right = (self.h * np.arange(count) for count in self.ghosts)
        return self.first + self.h * np.arange(1, self.cells + 1), self.first - left, self.last + right

    def places(self) -> tuple[Given, Given]:
        """The time and the position of each entry of a `Given`, as arrays that broadcast to it."""
        t, (cells, left, right) = jnp.asarray(self.times), map(jnp.asarray, self.centres())
        return Given(t[:1], t[:, None], t[:, None]), Given(cells, left[None], right[None])

    def setting(self, density: Given) -> Setting:
        """The domain, the datum and the boundary of a problem."""
        t, gaps = jnp.asarray(self.times), np.diff(self.times)
        even = bool(np.ptp(gaps) < 1e-9 * gaps[0])
        left, right = (
            _Ghosts(t, self.first, -self.h, jnp.asarray(density.left), even),
            _Ghosts(t, self.last, self.h, jnp.asarray(density.right), even),
        )
        return {
            "domain": self.domain,
            "initial": density.initial,
            "boundary": (Prescribed(left), Prescribed(right)),
        }

    def sample(self, values: Float[Array, "time cells"]) -> Float[Array, "time position"]:
        """Values on the cells, at the compared positions."""
        place = np.interp(self.compared, self.centres()[0], np.arange(self.cells))
        below = place.astype(int)
        above = np.minimum(below + 1, self.cells - 1)
        return values[:, below] + jnp.asarray(place - below)[None] * (values[:, above] - values[:, below])


def _interpolate(
    at: Float[np.ndarray, " at"], axis: Float[np.ndarray, " n"], values: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " at"]:
    known = ~np.isnan(values)
    return np.interp(at, axis[known], values[known])


class RoadEnd(NamedTuple):
    """The positions at one end that have any values, with their gaps filled along time."""

    x: Float[np.ndarray, " position"]
    values: SpaceTime

    @classmethod
    def of(
        cls, t: Float[np.ndarray, " time"], x: Float[np.ndarray, " position"], values: SpaceTime
    ) -> "RoadEnd":
        used = ~np.isnan(values).all(axis=0)
        return cls(x[used], np.transpose([_interpolate(t, t, series) for series in values.T[used]]))

    def at(self, x: Float[np.ndarray, " position"]) -> SpaceTime:
        return np.array([np.interp(x, self.x, row) for row in self.values])


class TimeWindow:
    """The first time gives the datum, the outer positions the boundary data; the rest is to be predicted.

    Nothing outside the window is used, not even to fill a gap.

    Attributes:
        data, target: all the measurements of the window, and those to predict.
        ends: the left and the right `RoadEnd` of each quantity that was measured at both.
        given: what a run may be told, by quantity. It has `boundary` at least.
    """

    def __init__(
        self, data: Measurements, ends: tuple[int, int], cells: int | None, boundary: str, name: str
    ) -> None:
        inside, self._arguments = _inside(data, ends), (ends, boundary, name)
        seen = np.flatnonzero(~np.isnan(measured(data, boundary)[:, inside]).all(axis=1))
        if seen.size < 2:
            raise ValueError(
                f"the {name} window needs measured {boundary} between the ends at two times or more: "
                "one for the datum, and one to compare with. Choose a longer window."
            )
        self.data = data = data.window(t=(data.t[seen[0]], data.t[-1]))
        self.target = data.window(t=(data.t[1], data.t[-1]), x=tuple(data.x[inside][[0, -1]]))

        gaps = self.target.x.size + 1
        cells = cells or gaps * math.ceil((MIN_DEFAULT_CELLS + 1) / gaps) - 1
        first, last = float(data.x[inside.start - 1]), float(data.x[inside.stop])
        h = (last - first) / (cells + 1)
        ghosts = math.ceil((first - data.x[0]) / h) + 2, math.ceil((data.x[-1] - last) / h) + 2
        self.grid = RoadGrid(
            tuple(data.t.tolist()), tuple(self.target.x.tolist()), first, last, cells, ghosts
        )

        self.ends: dict[str, tuple[RoadEnd, RoadEnd]] = {}
        self.given: dict[str, Given] = {}
        centres, behind, ahead = self.grid.centres()
        for quantity in ("density", "speed"):
            values = measured(data, quantity)
            parts = slice(inside.start), slice(inside.stop, None)
            left, right = (RoadEnd.of(data.t, data.x[part], values[:, part]) for part in parts)
            if left.x.size and right.x.size:
                self.ends[quantity] = left, right
                if not np.isnan(values[0]).all():
                    given = _interpolate(centres, data.x, values[0]), left.at(behind), right.at(ahead)
                    self.given[quantity] = Given(*given)
            elif quantity == boundary:
                raise ValueError(
                    f"the {'right' if left.x.size else 'left'} end of the {name} window has no measured value "
                    f"of {quantity}. Prescribe more positions with ends=, or crop the data."
                )

    def refined(self) -> "TimeWindow":
        """The same window on cells half as wide."""
        ends, boundary, name = self._arguments
        return TimeWindow(self.data, ends, 2 * self.grid.cells + 1, boundary, name)


def _inside(data: Measurements, ends: tuple[int, int]) -> slice:
    """The positions between the ends, once these and the axes are known to be usable."""
    if np.shape(ends) != (2,):
        raise ValueError(f"ends must be a pair (left, right) of numbers of positions, not {ends!r}.")
    ends = checks.count(ends[0], "ends[0]", 1), checks.count(ends[1], "ends[1]", 1)
    if sum(ends) >= data.x.size:
        raise ValueError(
            f"ends={ends} leaves none of the {data.x.size} measured positions to compare with. Prescribe fewer."
        )
    for name, axis in (("times", data.t), ("positions", data.x)):
        rounding = np.finfo(jnp.result_type(float)).eps * np.abs(axis).max()
        if rounding > 0.01 * np.diff(axis).min(initial=np.inf):
            raise ValueError(
                f"{name} near {np.abs(axis).max():.3g} are too close together for {jnp.result_type(float)}. "
                "Count them from zero, or turn on jax_enable_x64."
            )
    return slice(ends[0], data.x.size - ends[1])


def cut(data: Measurements, span: tuple[float, float] | None, name: str) -> Measurements:
    """The measurements in the span of time that the argument `name` gives."""
    if not isinstance(data, Measurements):
        raise TypeError(f"data must be Measurements, as from read_measurements, not {type(data).__name__}.")
    try:
        return data.window(t=span)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def split(
    data: Measurements,
    train: tuple[float, float] | None,
    test: tuple[float, float] | None,
    ends: tuple[int, int],
    cells: int | None,
    boundary: str = "density",
) -> tuple[TimeWindow, TimeWindow | None]:
    """The training window, and the held-out one if there is one."""
    cells = None if cells is None else checks.count(cells, "cells", 3)
    window = lambda part, name: TimeWindow(part, ends, cells, boundary, name)
    if test is None:
        return window(cut(data, train, "train"), "training"), None
    held_out = cut(data, test, "test")
    training = cut(data, (data.t[0], held_out.t[0]) if train is None else train, "train")
    # The first held-out time is a datum and is not scored, so training may end on it.
    if np.isin(held_out.t[1:], training.t).any():
        raise ValueError(f"train={train} and test={test} overlap, so nothing is held out. Separate them.")
    return window(training, "training"), window(held_out, "held-out")
