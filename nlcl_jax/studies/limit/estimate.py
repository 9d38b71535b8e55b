"""The equation's own L1 distance, and the error of that estimate, from its values on finer and finer grids.

`extrapolate` needs numbers that settle at a steady order. A distance seldom does: a shock meets each grid at
another place, and errors of both signs cancel in the sum, so two grids can agree by luck. Numerical viscosity can
even hold the distance still while the solution is far from settled. So the error is taken from the whole field
ρ − ρ_local. Its change in L1 from one grid to the next has no cancellation, and bounds the change of the distance.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nlcl_jax.studies.fields import Field, coarsened

_SAFETY = 1.25
# The factor by which the field's change shrinks on each finer grid:
_FASTEST = 0.5  # no less is counted on, since a shock that coarse grids do not see yet allows no less
_UNSEEN = 0.72  # assumed where two grids give only one change: about order 1/2, as at a contact
_STALLED = 0.9  # beyond this the grids do not settle
# The last change as a share of the distance:
_SLIGHT = 0.003  # below this it need not be seen to shrink, which rounding or a moving shock can hide
_GROSS = 0.15  # above this one change alone tells nothing


class Estimate(NamedTuple):
    distance: float
    error: float


def estimate(
    differences: Sequence[Field], norm: Callable[[Field], float], order: float, noise: float
) -> Estimate:
    """From ρ − ρ_local on grids that each double the last. The error is infinite unless they settle.

    Args:
        norm: the L1 norm on the domain.
        order: that of the scheme.
        noise: the L1 error that no grid removes, such as rounding.
    """
    differences = differences[-3:]
    distances = [norm(field) for field in differences]
    if len(distances) < 2:
        return Estimate(distances[-1], math.inf)

    def change(coarse: Field, fine: Field) -> float:
        """What the coarse cells show of it, and what they average away of the finer distance."""
        seen = coarsened(fine, coarse.shape)
        return norm(seen - coarse) + max(norm(fine) - norm(seen), 0.0)

    changes = [change(*pair) for pair in pairwise(differences)]
    if max(changes) <= noise:
        return Estimate(distances[-1], 2 * noise)
    shrink = max(changes[1] / max(changes[0], noise), _FASTEST) if len(changes) > 1 else _UNSEEN
    allowed = _GROSS if len(changes) == 1 else _SLIGHT if shrink > _STALLED else math.inf
    if changes[-1] / allowed > distances[-1]:
        return Estimate(distances[-1], math.inf)
    shrink = min(shrink, _STALLED)
    # A change that fell faster than the scheme can, or than the kinks of |·| allow, is small by luck.
    least = 2.0 ** -min(order, 2)
    last = max(changes[-1], least * changes[0])
    error = _SAFETY * last * shrink / (1 - shrink) + noise

    # Richardson's extrapolation, at the observed order where that is plausible, and at the scheme's otherwise.
    steps = np.diff(distances)
    ratio = steps[-1] / steps[0] if len(steps) > 1 and steps[0] else least
    ratio = min(max(ratio, least), shrink) if ratio > 0 else 0.0
    return Estimate(max(distances[-1] + steps[-1] * ratio / (1 - ratio), 0.0), error)
