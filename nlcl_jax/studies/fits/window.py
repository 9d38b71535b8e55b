"""A time window of measurements as an initial-boundary value problem, and the values it must predict."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Prescribed
from nlcl_jax.studies.fits.measurements import Measurements

MIN_DEFAULT_CELLS = 30


class MeasuredEnd(eqx.Module):
    """Density `rho[time, k]` at `x0 + k * h`: linear in between, and constant beyond."""

    t: jax.Array
    x0: jax.Array
    h: jax.Array
    rho: jax.Array

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        i = jnp.clip(jnp.searchsorted(self.t, t, method="scan_unrolled") - 1, 0, self.t.size - 2)
        later = jnp.clip((t - self.t[i]) / (self.t[i + 1] - self.t[i]), 0, 1)
        k = jnp.clip((x - self.x0) / self.h, 0, self.rho.shape[1] - 1)
        j = jnp.minimum(k.astype(jnp.int32), self.rho.shape[1] - 2)
        row = (1 - later) * self.rho[i] + later * self.rho[i + 1]
        return row[j] + (k - j) * (row[j + 1] - row[j])


def _interpolate(at: np.ndarray, axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return np.interp(at, axis[known], values[known])


def _filled(data: Measurements, columns: slice, what: str) -> Measurements:
    """The positions at one end that have any values, with their gaps filled along time."""
    used = [j for j in range(data.x.size)[columns] if not np.isnan(data.rho[:, j]).all()]
    if not used:
        raise ValueError(
            f"{what} has no measured value. Prescribe more positions with ends=, or crop the data."
        )
    rho = np.column_stack([_interpolate(data.t, data.t, data.rho[:, j]) for j in used])
    return Measurements(data.t, data.x[used], rho)


def _boundary(end: Measurements, x0: float, h: float) -> Prescribed:
    """The end's values on the ghost cells, which start at `x0` and lie `h` apart, away from the domain."""
    x = x0 + h * np.arange(math.ceil(np.abs(end.x - x0).max() / abs(h)) + 2)
    rho = np.array([np.interp(x, end.x, row) for row in end.rho])
    return Prescribed(MeasuredEnd(*map(jnp.asarray, (end.t, x0, h, rho))))


class Window:
    """The first time gives the datum, the outer positions the boundary data; the rest is to be predicted.

    Nothing outside the window is used, not even to fill a gap.
    """

    def __init__(self, data: Measurements, ends: tuple[int, int], cells: int | None, name: str) -> None:
        inside = slice(ends[0], data.x.size - ends[1])
        seen = np.flatnonzero(~np.isnan(data.rho[:, inside]).all(axis=1))
        if seen.size < 2:
            raise ValueError(
                f"the {name} window needs measured values between the ends at two times or more: "
                "one for the datum, and one to compare with. Choose a longer window."
            )
        data = data.window(t=(data.t[seen[0]], data.t[-1]))
        self.start = float(data.t[0])
        self.target = Measurements(data.t[1:], data.x[inside], data.rho[1:, inside])
        self._left = _filled(data, slice(inside.start), f"the left end of the {name} window")
        self._right = _filled(data, slice(inside.stop, None), f"the right end of the {name} window")

        # The innermost prescribed positions are the centres of the first ghost cells. So on evenly spaced
        # data the default cells are centred on the measurements.
        gaps = self.target.x.size + 1
        self.cells = cells or gaps * math.ceil((MIN_DEFAULT_CELLS + 1) / gaps) - 1
        first, last = float(data.x[inside.start - 1]), float(data.x[inside.stop])
        h = (last - first) / (self.cells + 1)
        centres = first + h * np.arange(1, self.cells + 1)
        self.setting = {
            "domain": (first + h / 2, last - h / 2),
            "initial": jnp.asarray(_interpolate(centres, data.x, data.rho[0])),
            "boundary": (_boundary(self._left, first, -h), _boundary(self._right, last, h)),
        }
        self._place = np.interp(self.target.x, centres, np.arange(self.cells))

    def sample(self, rho: jax.Array) -> jax.Array:
        """`rho[time, cell]` at the positions of the target."""
        below = self._place.astype(int)
        above = np.minimum(below + 1, self.cells - 1)
        return rho[:, below] + (self._place - below)[None] * (rho[:, above] - rho[:, below])

    def between_ends(self) -> np.ndarray:
        """The straight line between the innermost prescribed values, at each time of the target."""
        share = (self.target.x - self._left.x[-1]) / (self._right.x[0] - self._left.x[-1])
        return (1 - share) * self._left.rho[1:, -1:] + share * self._right.rho[1:, :1]


def _cut(data: Measurements, span: tuple[float, float] | None, name: str) -> Measurements:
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
) -> tuple[Window, Window | None]:
    """The training window, and the held-out one if there is one."""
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
    cells = None if cells is None else checks.count(cells, "cells", 3)
    if test is None:
        return Window(_cut(data, train, "train"), ends, cells, "training"), None
    held_out = _cut(data, test, "test")
    training = _cut(data, (data.t[0], held_out.t[0]) if train is None else train, "train")
    # The first held-out time is a datum and is not scored, so training may end on it.
    if np.isin(held_out.t[1:], training.t).any():
        raise ValueError(f"train={train} and test={test} overlap, so nothing is held out. Separate them.")
    return Window(training, ends, cells, "training"), Window(held_out, ends, cells, "held-out")
