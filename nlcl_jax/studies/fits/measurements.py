"""A measured density field."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


def _axis(name: str, values: ArrayLike) -> np.ndarray:
    axis = np.array(values, dtype=float)
    if axis.ndim != 1 or axis.size == 0 or not np.isfinite(axis).all():
        raise ValueError(f"{name} must be a one-dimensional array of finite numbers, and not empty.")
    distinct, counts = np.unique(axis, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{name} holds {distinct[counts.argmax()]:g} more than once. Give each value once.")
    return axis


def _within(name: str, axis: np.ndarray, span: tuple[float, float] | None) -> np.ndarray:
    if span is None:
        return np.ones(axis.size, dtype=bool)
    if np.shape(span) != (2,) or not span[0] <= span[1]:
        raise ValueError(f"a window of {name} must be a pair (first, last) with first <= last, not {span!r}.")
    # An end typed as 0.3 must catch a coordinate computed as 3 * 0.1, also in float32.
    slack = 1e-3 * np.diff(axis).min() if axis.size > 1 else 0.0
    keep = (axis >= span[0] - slack) & (axis <= span[1] + slack)
    if not keep.any():
        raise ValueError(
            f"no measurement has {name} in [{span[0]:g}, {span[1]:g}]: the data run from {axis[0]:g} to "
            f"{axis[-1]:g}. Give the window in the units of {name}, not as indices."
        )
    return keep


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Measurements:
    """Density `rho[time, position]` at times `t` and positions `x`; NaN or a mask marks a missing value.

    The axes need be neither evenly spaced nor in order: they are sorted, and `rho` with them.
    """

    t: np.ndarray
    x: np.ndarray
    rho: np.ndarray

    def __init__(self, t: ArrayLike, x: ArrayLike, rho: ArrayLike) -> None:
        t, x = _axis("t", t), _axis("x", x)
        rho = np.asarray(np.ma.asarray(rho, dtype=float).filled(np.nan))
        if rho.shape != (t.size, x.size):
            cure = " Transpose it." if rho.shape == (x.size, t.size) else ""
            raise ValueError(f"rho has shape {rho.shape}, but t and x ask for {(t.size, x.size)}.{cure}")
        if np.isinf(rho).any():
            i, j = np.argwhere(np.isinf(rho))[0]
            raise ValueError(f"rho is infinite at t = {t[i]:g}, x = {x[j]:g}. Mark a missing value with NaN.")
        rho = rho[np.ix_(np.argsort(t), np.argsort(x))]
        for name, array in (("t", np.sort(t)), ("x", np.sort(x)), ("rho", rho)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def window(
        self, *, t: tuple[float, float] | None = None, x: tuple[float, float] | None = None
    ) -> "Measurements":
        """The measurements with times and positions in the given (first, last) ranges, ends included."""
        times, positions = _within("t", self.t, t), _within("x", self.x, x)
        return Measurements(self.t[times], self.x[positions], self.rho[np.ix_(times, positions)])

    def __repr__(self) -> str:
        return (
            f"Measurements({self.t.size} times in [{self.t[0]:g}, {self.t[-1]:g}], "
            f"{self.x.size} positions in [{self.x[0]:g}, {self.x[-1]:g}], {np.isnan(self.rho).sum()} missing)"
        )
