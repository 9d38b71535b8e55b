"""The limit of a sequence of refined results, by Richardson's method, and how far to trust it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_SAFETY = 1.25  # on the estimated error of the finest value
_LEAST_ORDER = 0.25  # slower decay cannot be told from none in a few runs
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Extrapolation:
    """`value` ± `error` estimates the limit, and `order` is the one observed in the last three values.

    Unless `converged`, `value` is just the finest value and `error` is infinite. `reason` says why.
    """

    value: float
    error: float
    order: float
    converged: bool
    reason: str


def extrapolate(
    values: ArrayLike, ratio: float = 2.0, order: float | None = None, *, noise: float = 0.0
) -> Extrapolation:
    """Estimate the limit of `values`, given from coarse to fine, each on a mesh `ratio` times finer.

    Only the last four values count, and three are needed. `order` is the most that the method can reach;
    it keeps a difference that is small by luck from passing for fast convergence. Differences of at most
    `noise` count as none. The error is that of the finest value, so it is generous for the extrapolated one.
    """
    values = np.asarray(values, float)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"values must be a list of numbers, coarsest first; its shape is {values.shape}.")
    if not 1 < ratio < math.inf:
        raise ValueError(f"ratio must exceed 1, not {ratio}: it is the factor by which the mesh is refined.")
    if order is not None and not 0 < order < math.inf:
        raise ValueError(f"order must be positive, not {order}. Leave it out if it is unknown.")
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise must be zero or positive, not {noise}.")

    finest = float(values[-1])
    failed = np.flatnonzero(~np.isfinite(values))
    values = values[failed[-1] + 1 if failed.size else 0 :][-4:]
    if len(values) < 3:
        reason = "a failed run leaves too few values" if failed.size else "three values are needed"
        return Extrapolation(finest, math.inf, math.nan, False, reason)

    steps = np.diff(values)
    noise = max(noise, _ROUNDING * float(np.abs(values).max()))
    if np.abs(steps[-2:]).max() <= noise:
        return Extrapolation(finest, 2 * noise, math.nan, True, "the last three values agree")

    sizes = np.maximum(np.abs(steps), noise)
    orders = np.log(sizes[:-1] / sizes[1:]) / math.log(ratio)
    observed = float(orders[-1])

    def unsettled(reason: str) -> Extrapolation:
        return Extrapolation(finest, math.inf, observed, False, reason)

    if len(set(np.sign(steps[np.abs(steps) > noise]))) > 1:
        if len(steps) < 3 or orders.min() < _LEAST_ORDER:
            return unsettled("the values oscillate")
        error = _SAFETY * float(sizes.sum())  # this may be one slow turn, so the whole way back counts
        return Extrapolation(finest, error, observed, True, "the values oscillate, by less and less")
    if orders.min() < _LEAST_ORDER:
        return unsettled("the differences between runs do not shrink steadily")

    reachable = np.minimum(orders, order or math.inf)
    if reachable.min() < 0.6 * reachable.max():
        return unsettled("the observed order is still changing")
    # The order to count on in the runs not made: no more than was seen, and less if it is still falling.
    safe = float(min(reachable.min(), 2 * reachable[-1] - reachable[0]))
    # An order that the runs before do not confirm may be two error terms cancelling.
    drift = float(np.ptp(orders)) / observed if len(orders) > 1 else math.inf
    if order is not None and abs(observed - order) <= 0.1 * order:
        safe = safe / 2 if len(orders) == 1 else safe
    elif drift > 0.02:
        # A rising order comes before a change of sign, after which the values go back the way they came.
        safe = min(safe / 2, 1.0) if drift > 0.15 or observed > orders[0] else safe * 2 / 3
    error = _SAFETY * float(sizes[-2]) / ratio**safe / (ratio**safe - 1)
    value = finest + float(steps[-1]) / (ratio ** min(observed, order or math.inf) - 1)
    return Extrapolation(value, error, observed, True, "the differences between runs shrink steadily")
