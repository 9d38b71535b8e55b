"""Reasons not to trust a fit that has converged, each as a clause of the report's first line."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nlcl_jax.calibration.fits.scores import RIVALS, Score
from nlcl_jax.calibration.fits.window import measured
from nlcl_jax.calibration.measurements import SpaceTime
from nlcl_jax.model.kernels import Kernel

SHORT = "shorter than a cell"
TIE = 1e-3  # errors closer than this share are equal
CLASSES = 3  # waves are compared in light, middling and heavy traffic
GAPS = (1, 2, 4, 8)  # and over these numbers of times and positions, since noise hides the smallest changes
AGAINST = 0.03  # the mean product of the two drifts that counts; ripples that ride with the cars give less
# An unknown belongs to the grid if one twice as fine moves it by the first share of its size and fits about as
# well, to within the factor; or by the second share, however it fits.
MOVE, AS_WELL, LEAP = 0.05, 1.25, 0.25


class FitWarning(UserWarning):
    """The fitted parameters are likely to be wrong."""


def winners(score: Score) -> dict[str, float]:
    """The rivals that beat the model, with their errors."""
    return {name: error for name, error in score.rivals().items() if score.rmse > (1 + TIE) * error}


def loss(score: Score, window: str) -> str | None:
    beaten_by = [f"{RIVALS[name]} ({error:.4g})" for name, error in winners(score).items()]
    if not beaten_by:
        return None
    listed = " and ".join(filter(None, [", ".join(beaten_by[:-1]), beaten_by[-1]]))
    return f"on {window} {score.quantity} the model (RMSE {score.rmse:.4g}) loses to {listed}"


def short_kernel(kernel: Kernel, h: float) -> str | None:
    a, b = map(float, kernel.support())
    x = np.linspace(a, b, 201)
    mass = np.cumsum(np.abs(np.diff(np.asarray(kernel.cdf(jnp.asarray(x))))))
    first, last = np.searchsorted(mass, [0.001 * mass[-1], 0.999 * mass[-1]])
    if (length := x[last + 1] - x[first]) >= h:
        return None
    return (
        f"the kernel ({length:.3g}) is {SHORT} ({h:.3g}), so the grid sets the look-ahead: "
        "use more cells, or Dirac()"
    )


class Move(NamedTuple):
    """An unknown's value and `size`, where a grid twice as fine puts it, and whether its interval allows for that."""

    value: float
    size: float
    fine: float
    covered: bool


def grid_bound(moves: Mapping[str, Move], worse: float, cells: int) -> str | None:
    """`worse` is the squared error on the finer grid of so many `cells`, over that of the fit."""
    share = MOVE if worse < AS_WELL else LEAP
    moved = [
        f"{name} from {move.value:.4g} to {move.fine:.4g}"
        for name, move in moves.items()
        if not move.covered and abs(move.fine - move.value) > share * move.size
    ]
    if not moved:
        return None
    return (
        f"a grid of {cells} cells moves {' and '.join(moved[:3])}{' and more' * (len(moved) > 3)}, so the result "
        "depends on the grid: use more cells, or Muscl()"
    )


def _drifts(field: SpaceTime, edges: np.ndarray, gap: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How much the field changes over `gap` times in each class of values, where that goes, and what is chance.

    A drift of 1 says that every change is a wave running downstream, and −1 upstream.
    """
    change, level = field[gap:] - field[:-gap], (field[gap:] + field[:-gap]) / 2
    slope, change, level = (
        level[:, gap:] - level[:, :-gap],
        *(a[:, gap:] + a[:, :-gap] for a in (change, level)),
    )
    known = np.isfinite(change)
    total = lambda values: np.bincount(np.digitize(level[known] / 2, edges), values[known], CLASSES)
    amount = total(np.abs(change)) + 1e-300
    return amount, total(-change * np.sign(slope)) / amount, np.sqrt(total(change**2)) / amount


def wrong_way(score: Score) -> str | None:
    """Whether the modelled waves mostly run against the measured ones, in traffic of the same density or speed."""
    if score.measured is None or score.modelled is None or score.failure:
        return None
    values = measured(score.measured, score.quantity)
    edges = np.nanquantile(values, np.arange(1, CLASSES) / CLASSES)
    agreement = changes = 0.0
    for gap in GAPS:
        amount, seen, chance = _drifts(values, edges, gap)
        clear = amount * seen * (np.abs(seen) > 3 * chance)
        agreement += clear @ _drifts(np.where(np.isnan(values), np.nan, score.modelled), edges, gap)[1]
        changes += amount.sum()
    if agreement >= -AGAINST * changes:
        return None
    return "its waves run the wrong way: check that traffic moves toward rising x, and widen the bounds"


def review(
    trained: Score,
    tested: Score | None,
    match: Sequence[str],
    kernels: Sequence[Kernel],
    h: float,
    grid: str | None = None,
) -> tuple[str, ...]:
    """Every doubt. Losing to a good rival is a finding; the others mean that something is amiss, and warn."""
    window, score = ("training", trained) if tested is None else ("held-out", tested)
    judged = [part for name, part in score.quantities().items() if name in match]
    faults = [
        wrong_way(trained.quantities()[match[0]]),
        *(short_kernel(kernel, h) for kernel in kernels),
        grid,
    ]
    failure = f"the {window} run failed" if score.failure else None
    found = tuple(filter(None, [failure, *(loss(part, window) for part in judged), *faults]))
    if any(faults) or any({"constant", "interpolation"} & winners(part).keys() for part in judged):
        warnings.warn(f"do not trust this fit: {'; '.join(found)}.", FitWarning, stacklevel=3)
    return found
