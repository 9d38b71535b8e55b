"""One Riemann problem of ∂t ρ + ∂x g(ρ) = 0, for any continuous flux g, by Osher's formula.

With ξ = x/t, the entropy solution is the state u between `left` and `right` that makes ξ·u − g(u) largest
when left < right, and smallest otherwise. That extreme value is a primitive of the solution in ξ, so its
differences are exact cell averages. The formula is from S. Osher, "Riemann solvers, the entropy condition,
and difference approximations" (1984).
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.backend.compiling import compiled
from nlcl_jax.backend.formulas.functions import TracedFunction
from nlcl_jax.model.functions import trace_pointwise, with_slope

_SAMPLES = 2**14  # intervals between the two states
_BLOCK = 4096  # points in each call to the flux
_BISECTIONS = 40  # with the sampling, this locates a state to the last bit
_EPS = np.finfo(float).eps

Samples = Float[np.ndarray, " n"]


@compiled()
def _with_slope(g: TracedFunction, u: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    return with_slope(jax.vmap(g), u)


class LocalFlux:
    """A JAX function g(ρ) and its slope, on NumPy arrays, in float64 whatever JAX's setting."""

    def __init__(self, g: Callable[[Float[Array, ""]], Float[Array, ""]]) -> None:
        with jax.enable_x64(True):
            self._g = trace_pointwise(g, "the local flux g(rho)", np.float64)

    def __call__(self, u: Samples) -> tuple[Samples, Samples]:
        # Blocks of one size, so that the flux compiles once.
        blocks = np.resize(np.asarray(u, float), (-(-len(u) // _BLOCK), _BLOCK))
        with jax.enable_x64(True):
            both = np.hstack([np.asarray(_with_slope(self._g, block)) for block in blocks])
        return both[0, : len(u)], both[1, : len(u)]

    def at(self, u: float) -> float:
        return float(self(np.array([u]))[0][0])


class Wave:
    """The self-similar solution from `left` to a different state `right`.

    It differs from those states only for `slowest` ≤ x/t ≤ `fastest`.
    """

    def __init__(self, flux: LocalFlux, left: float, right: float) -> None:
        self.flux, self.left, self.right = flux, left, right
        self._sign = 1.0 if left < right else -1.0
        self._u = np.linspace(left, right, _SAMPLES + 1)
        self._g = flux(self._u)[0]
        # The end slopes are taken from inside: a kink or a root singularity may sit on either state.
        inside = self._u.copy()
        nudge = self._sign * min(4 * _EPS * max(abs(left), abs(right)), abs(right - left) / 2)
        inside[[0, -1]] += [nudge, -nudge]
        self._slope = flux(inside)[1]
        self._check_flux()
        self._arcs = self._rising_arcs()
        self.slowest, self.fastest = self._edge(0), self._edge(-1)
        self.fastest = max(self.slowest, self.fastest)  # one shock, but for rounding

    def state(self, xi: Samples) -> Samples:
        """The solution at x/t = xi, a one-dimensional array."""
        u = np.where(xi < self.slowest, self.left, self.right)
        within = (self.slowest <= xi) & (xi < self.fastest)
        u[within] = self._extremum(xi[within])[0]
        return u

    def averages(self, faces: Float[np.ndarray, " cells+1"], t: float) -> Float[np.ndarray, " cells"]:
        """The averages between increasing `faces`, measured from the initial jump, at time t ≥ 0."""
        lo, hi = self.slowest * t, self.fastest * t
        before, after = faces <= lo, faces >= hi
        primitive = np.where(before, faces * self.left - t * self._g[0], faces * self.right - t * self._g[-1])
        within = ~before & ~after
        primitive[within] = t * self._extremum(faces[within] / t)[1]
        rho = np.clip(np.diff(primitive) / np.diff(faces), self._u.min(), self._u.max())
        return np.where(before[1:], self.left, np.where(after[:-1], self.right, rho))

    def flux_at_origin(self) -> float:
        """Godunov's flux: g of the solution at x = 0."""
        return -float(self._extremum(np.zeros(1))[1][0])

    def _check_flux(self) -> None:
        bad = ~np.isfinite(self._g) | ~np.isfinite(self._slope)
        if bad.any():
            raise ValueError(
                f"The local flux or its slope is not finite at rho = {self._u[bad][0]:.6g}, between the "
                f"states {self.left:g} and {self.right:g}. Keep the datum where the flux is defined."
            )
        du, size = abs(self.right - self.left) / _SAMPLES, np.abs(self._slope)
        allowed = du * (2 * np.maximum(size[1:], size[:-1]) + 0.01 * np.median(size))
        jumps = np.abs(np.diff(self._g)) > allowed + 1e-9 * np.abs(self._g).max() + 1e-14
        if jumps.any():
            raise ValueError(
                f"The local flux jumps near rho = {self._u[:-1][jumps][0]:.4g}. The exact solution needs a "
                "continuous flux; kinks are fine."
            )

    def _rising_arcs(self) -> list[tuple[int, int]]:
        """The runs of samples along which the slope does not fall. Only those can be part of a fan."""
        rounding = 64 * _EPS * (np.abs(self._slope[1:]) + np.median(np.abs(self._slope)))
        rising = np.diff(self._slope) >= -rounding
        ends = np.flatnonzero(np.diff(rising, prepend=False, append=False))
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _extremum(self, xi: Samples) -> tuple[Samples, Samples]:
        """Osher's state and the value of ξ·u − g(u) there: the best of the two ends and of each arc."""
        at_left, at_right = xi * self.left - self._g[0], xi * self.right - self._g[-1]
        use_right = self._sign * (at_right - at_left) >= 0
        u, value = np.where(use_right, self.right, self.left), np.where(use_right, at_right, at_left)
        for first, last in self._arcs:
            slope = np.maximum.accumulate(self._slope[first : last + 1])
            on = np.flatnonzero((slope[0] <= xi) & (xi <= slope[-1]))
            if not on.size:
                continue
            k = first + np.clip(np.searchsorted(slope, xi[on]), 1, last - first)
            candidate = self._bisect(xi[on], self._u[k - 1], self._u[k])
            its_value = xi[on] * candidate - self.flux(candidate)[0]
            # Beside an end state the two values agree to rounding, and the arc's state is the right one.
            rounding = 4 * _EPS * (np.abs(xi[on] * candidate) + np.abs(its_value))
            better = self._sign * (its_value - value[on]) >= -rounding
            u[on[better]], value[on[better]] = candidate[better], its_value[better]
        return u, value

    def _bisect(self, xi: Samples, slow: Samples, fast: Samples) -> Samples:
        """The states between `slow` and `fast` where the slope passes xi, which at a kink it does at once."""
        for _ in range(_BISECTIONS):
            middle = (slow + fast) / 2
            too_slow = self.flux(middle)[1] < xi
            slow, fast = np.where(too_slow, middle, slow), np.where(too_slow, fast, middle)
        return (slow + fast) / 2

    def _edge(self, end: int) -> float:
        """The speed of the edge beside the state `end` (0 or -1): the extreme slope of a chord from it."""
        pick = np.min if end == 0 else np.max
        u0, g0 = self._u[end], self._g[end]
        shortest = 1e-6 * max(abs(self.left), abs(self.right))  # a shorter chord's slope is mostly rounding
        if abs(self.right - self.left) <= shortest:
            return float(pick(self._slope))
        far = np.abs(self._u - u0) > shortest
        speed = pick(np.append((self._g[far] - g0) / (self._u[far] - u0), self._slope[end]))
        for _ in range(3):  # move the chord's far end from a sample to the point of tangency
            u = self._extremum(np.array([speed]))[0][0]
            chord = (self.flux.at(u) - g0) / (u - u0) if abs(u - u0) > shortest else speed
            if pick([speed, chord]) == speed:
                break
            speed = chord
        return float(speed)
