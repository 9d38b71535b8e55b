"""The rate at which distances fall with the width: a straight line on logarithmic axes."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, " rows"]


class PowerLaw(NamedTuple):
    """distance ≈ factor · width^rate."""

    factor: float
    rate: float
    rate_error: float


def power_law(widths: Rows, distances: Rows, errors: Rows | None) -> PowerLaw:
    """The least-squares line through the logarithms. All is NaN without two different widths.

    The rate's error joins the standard error of the fit with the most that `errors` can tilt the line. The errors
    of a discretisation are bounds and not independent noise, so they are added up, and give the rows no weights.
    """
    if np.unique(widths).size < 2:
        return PowerLaw(math.nan, math.nan, math.nan)
    x, y = np.log(widths), np.log(distances)
    pull = (x - x.mean()) / np.sum((x - x.mean()) ** 2)  # of each row on the slope
    rate = float(pull @ y)
    intercept = float(y.mean() - rate * x.mean())
    parts = [] if errors is None else [np.abs(pull) @ -np.log1p(-errors / distances)]
    if len(x) > 2:
        parts.append(math.sqrt(np.sum((y - intercept - rate * x) ** 2) / (len(x) - 2) * (pull @ pull)))
    return PowerLaw(math.exp(intercept), rate, math.hypot(*parts) if parts else math.nan)
