"""How well the data fix the unknowns, when neighbouring errors are far from independent.

The fit is made again without each block of the data in turn: a block jackknife, by one Newton step each. Periods
of time keep whole the errors that travel along the road. Stretches of road keep whole those that stay in one
place, such as a detector's bias. No block can leave out the datum or the ends, so their errors are simulated.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from nlcl_jax.calibration.fits.misfit import Misfit
from nlcl_jax.calibration.fits.search import Found, Guess, Matrix, Trial
from nlcl_jax.calibration.fits.window import Given

LEVEL = 0.9
MOST_BLOCKS, FEWEST_BLOCKS = 8, 4
MEMORIES_IN_A_BLOCK = 4
NOISY_DATA = 8
PROBE = 0.05  # the curvature is measured over steps that change the residuals by this share of their norm,
SOFTEST = 0.25  # and is never taken as less than this share of the linearised one
FLAT = 1e-10  # a direction with less curvature than this is free
TRADE_OFF = 0.9  # the correlation from which two estimates are said to trade off

Indices = Int[np.ndarray, " values"]
Variance = tuple[np.ndarray, int]  # of each unknown, with its degrees of freedom


def _memory(residuals: Float[np.ndarray, " values"], places: Int[np.ndarray, "2 values"]) -> float:
    """The integrated autocorrelation time of the residuals, in measured times."""
    total, count = np.zeros((2, *(places.max(axis=1) + 1)))
    np.add.at(total, tuple(places), residuals)
    np.add.at(count, tuple(places), 1)
    field = total - count * total.sum(axis=0) / np.maximum(count.sum(axis=0), 1)
    power = np.sum(np.abs(np.fft.rfft(field, 2 * len(field), axis=0)) ** 2, axis=1)
    covariance = np.fft.irfft(power)[: len(field)]
    return float(2 * covariance[np.cumprod(covariance > 0) > 0].sum() / (covariance[0] or 1) - 1)


def _blocks(index: Indices, information: Float[np.ndarray, " values"], count: int) -> Indices:
    """The block of each value: `count` runs of the index, which hold about equal shares of the information."""
    weights = np.bincount(index, 0.8 * information / information.sum() + 0.2 / index.size)
    return ((np.cumsum(weights) - weights / 2) * count).astype(int)[index]


class Spread:
    """The uncertainty of the unknowns at the minimum of `misfit` that a search has `found`."""

    def __init__(self, found: Found, misfit: Misfit, bounds: tuple[Guess, Guess]) -> None:
        self._found, self._misfit, self._bounds, best = found, misfit, bounds, found.best
        norms = np.where(best.idle, np.inf, np.linalg.norm(best.jacobian, axis=0))
        scaled = best.jacobian / norms
        sizes, axes = np.linalg.eigh(scaled.T @ scaled)
        flat, root = sizes < FLAT, axes / np.sqrt(np.maximum(sizes, FLAT))
        self._free = np.sum(axes[:, flat] ** 2, axis=1) > 1e-6
        self._covariance = root @ root.T
        # The columns are steps of the unknowns whose changes to the residuals are orthonormal.
        self._steps = root[:, ~flat] / norms[:, None]
        self._jacobian = best.jacobian[: best.compared] @ self._steps

    def _trials(self, points: Matrix, data: Sequence[Given] = ()) -> Iterator[Trial]:
        """Runs in batches of the size that the search has compiled."""
        size = self._found.starts
        for first in range(0, len(points), size):
            rows = np.minimum(first + np.arange(size), len(points) - 1)
            trials = self._misfit(points[rows], self._found.dt, data and [data[k] for k in rows])
            yield from trials[: len(points) - first]

    def _response(self) -> np.ndarray:
        """How far the minimum moves for a pull along each step, from the curvature that a run along each shows.

        That of the linearised residuals is off by a factor of several if the model fits badly.
        """
        best, (lower, upper) = self._found.best, self._bounds
        length, probes = PROBE * best.cost**0.5, {}
        for (k, step), size in itertools.product(enumerate(self._steps.T), (-length, length)):
            if size and np.all((lower < (u := best.u + size * step)) & (u < upper)):
                probes[k] = size, u
        curvature = np.eye(self._steps.shape[1])
        trials = self._trials(np.array([u for _, u in probes.values()]))
        for (k, (size, _)), trial in zip(probes.items(), trials, strict=True):
            if not trial.failure:
                curvature[k] = (trial.gradient - best.gradient) @ self._steps / size
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        return self._steps @ (axes / np.maximum(sizes, SOFTEST)) @ axes.T

    def _jackknives(self, residuals: Matrix, response: np.ndarray) -> list[Variance]:
        """The variance that periods show, and what stretches add to it, for each column of residuals."""
        times, positions = places = self._misfit.places
        information, whole = np.sum(self._jacobian**2, axis=1), (1 + FLAT) * np.eye(self._steps.shape[1])
        room = np.unique(times).size / (MEMORIES_IN_A_BLOCK * max(_memory(residuals[:, 0], places), 1))
        periods = _blocks(times, information, int(np.clip(room, FEWEST_BLOCKS, MOST_BLOCKS)))
        stretches = _blocks(positions, information, MOST_BLOCKS)

        def jackknife(blocks: Indices) -> Variance:
            parts = [(self._jacobian[blocks == k], residuals[blocks == k]) for k in np.unique(blocks)]
            moves = np.array([response @ np.linalg.solve(whole - j.T @ j, j.T @ r) for j, r in parts])
            return (len(parts) - 1) * moves.var(axis=0), max(len(parts) - 1, 1)

        by_time, by_place, by_both = map(jackknife, (periods, stretches, periods * MOST_BLOCKS + stretches))
        # Both kinds of block hold the scatter within a period and a stretch, which must count only once.
        return [by_time, (np.maximum(by_place[0] - by_both[0], 0), by_place[1])]

    def _variances(self) -> list[Variance]:
        best, response = self._found.best, self._response()
        trials = self._trials(np.tile(best.u, (NOISY_DATA, 1)), self._misfit.noisy_data(best, NOISY_DATA))
        changes = [trial.residuals - best.residuals for trial in trials if not trial.failure]
        residuals, jacobian = np.column_stack([best.residuals, *changes]), best.jacobian @ self._steps
        # What a fit removes, or would but for a bound, is no part of the scatter.
        pulls = jacobian.T @ residuals
        parts = self._jackknives((residuals - jacobian @ pulls)[: best.compared], response)
        # The blocks see some of what errors in the datum and the ends do. The rest is added.
        unseen = ((response @ pulls) ** 2 - sum(variance for variance, _ in parts))[:, 1:]
        count = max(len(changes), 1)
        rest = np.maximum(unseen.sum(axis=1) / count, 0), count
        return [*((variance[:, 0], freedom) for variance, freedom in parts), rest]

    def half_widths(self) -> Guess:
        """Of the interval at `LEVEL` around each unknown; infinite if the data do not limit it."""
        from scipy.special import stdtrit

        if self._free.all() or np.unique(self._misfit.places[0]).size < 2:
            return np.full(self._free.size, np.inf)
        parts = self._variances()
        total = sum(variance for variance, _ in parts) + 1e-300
        # Welch and Satterthwaite's degrees of freedom for a sum of variances.
        freedom = 1 / (sum((variance / total) ** 2 / count for variance, count in parts) + 1e-9)
        return np.where(self._free, np.inf, stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(total))

    def limits(self) -> tuple[Guess, Guess]:
        """The ends of the intervals. They stay within the bounds, and take in other starts that did as well."""
        best, widths = self._found.best, self.half_widths()
        limited = np.isfinite(widths)
        # By how much the cost has risen at the end of each interval, if the other unknowns follow.
        rises = widths[limited] ** 2 / np.maximum(np.sum(self._steps[limited] ** 2, axis=1), 1e-300)
        level = best.cost + (np.median(rises) if rises.size else 0)
        points = [best.u - widths, best.u + widths, *(end.u for end in self._found.ends if end.cost <= level)]
        points = list(np.clip(points, *self._bounds))
        return np.min(points, axis=0), np.max(points, axis=0)

    def trade_offs(self) -> list[tuple[int, int, float]]:
        """The pairs of unknowns of which one can make up for the other, with their correlation."""
        size = np.sqrt(np.diag(self._covariance))
        correlation = self._covariance / np.outer(size, size)
        pairs = itertools.combinations(range(size.size), 2)
        return [(i, j, float(correlation[i, j])) for i, j in pairs if abs(correlation[i, j]) >= TRADE_OFF]
