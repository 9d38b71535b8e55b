"""What a fit varies, as one vector of numbers near 1."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.model import checks
from nlcl_jax.model.kernels import Tabulated
from nlcl_jax.model.problem import Problem

MAX_CORNERS = 64


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"the bounds of {name} must be a pair (lower, upper), not {pair!r}.")
    lower, upper = (checks.concrete(end, f"a bound of {name}") for end in pair)
    if lower >= upper:
        raise ValueError(
            f"the bounds of {name} must have lower < upper, not ({lower:g}, {upper:g}). "
            "To hold a parameter fixed, give it no bounds."
        )
    return lower, upper


class Unknowns:
    """Each parameter runs from 1 to 2 between its bounds; a kernel's values follow, over their mean size.

    From 0 to 1 would not do: SciPy sizes its first trust region by the norm of the starting point.
    """

    def __init__(
        self,
        model: Callable[..., Problem] | Problem,
        bounds: Mapping[str, tuple[float, float]],
        start: Mapping[str, float],
        kernel: Tabulated | None,
    ) -> None:
        if not bounds and kernel is None:
            raise ValueError('there is nothing to fit. Give bounds={"name": (lower, upper)} or kernel=.')
        if not callable(model) and (bounds or not isinstance(model, Problem)):
            raise TypeError("model must be a function of the parameters in bounds that returns a Problem.")
        if kernel is not None and not isinstance(kernel, Tabulated):
            raise TypeError(f"kernel must be a Tabulated to start from, not {type(kernel).__name__}.")
        if stray := [name for name in start if name not in bounds]:
            raise ValueError(
                f"start has {stray[0]!r}, which has no bounds. Give bounds for it, or remove it."
            )
        self._model, self._kernel = model, kernel
        self._ranges = {name: _bounds(name, pair) for name, pair in bounds.items()}
        self.names = tuple(bounds)
        first = []
        for name, (lower, upper) in self._ranges.items():
            value = checks.concrete(start.get(name, (lower + upper) / 2), f"the start of {name}")
            if not lower <= value <= upper:
                raise ValueError(
                    f"{name} starts at {value:g}, outside its bounds ({lower:g}, {upper:g}). Change either."
                )
            first.append(1 + (value - lower) / (upper - lower))
        values = np.asarray(() if kernel is None else kernel.values, dtype=float)
        self._size = float(np.abs(values).mean()) if values.any() else 1.0
        floor = 0.0 if kernel is not None and kernel.normalize else -np.inf
        self.first = np.concatenate([first, values / self._size])
        self.lower = np.array([1.0] * len(first) + [floor] * values.size)
        self.upper = np.array([2.0] * len(first) + [np.inf] * values.size)

    def parameters(self, u: Any) -> dict[str, Any]:
        return {
            name: (2 - u[i]) * lower + (u[i] - 1) * upper
            for i, (name, (lower, upper)) in enumerate(self._ranges.items())
        }

    def kernel(self, u: Any) -> Tabulated | None:
        """The kernel; if it is normalised, with values that are its density."""
        if self._kernel is None:
            return None
        a, b = map(float, (self._kernel.a, self._kernel.b))
        values, normalize = u[len(self.names) :], self._kernel.normalize
        scale = 1 / (values.mean() * (b - a)) if normalize else self._size
        return Tabulated(values * scale, a, b, normalize=normalize)

    def problem(self, u: Any) -> Problem:
        problem = self._model(**self.parameters(u)) if callable(self._model) else self._model
        if not isinstance(problem, Problem):
            raise TypeError(f"model must return a Problem, not {type(problem).__name__}.")
        return problem if self._kernel is None else problem.replace(kernel=self.kernel(u))

    def penalties(self, u: jax.Array, smoothing: float) -> jax.Array:
        """Further residuals: the kernel's roughness, and one that pins the scale that normalising frees."""
        values = u[len(self.names) :]
        if self._kernel is None:
            return values
        if not self._kernel.normalize:
            return smoothing**0.5 * jnp.diff(values, 2)
        return jnp.append(smoothing**0.5 * jnp.diff(values / values.mean(), 2), values.mean() - 1)

    def reach(self) -> tuple[float, float]:
        """The hull of the kernel's supports at the start and at the corners of the bounds."""
        count = len(self.names)
        corners: Any = itertools.product((1.0, 2.0), repeat=count)
        if 2**count > MAX_CORNERS:
            corners = np.concatenate([1 + np.eye(count), 2 - np.eye(count)])
        supports: list[Any] = [self.problem(self.first).kernel.support()]
        for corner in corners:
            # A corner may be no valid problem, as with a width of zero; the search stays strictly inside.
            inside = np.clip(corner, 1 + 1e-12, 2 - 1e-12)
            with suppress(ValueError):
                supports.append(self.problem(np.concatenate([inside, self.first[count:]])).kernel.support())
        lo, hi = float(np.min(supports)), float(np.max(supports))
        slack = 1e-6 * (hi - lo)
        return lo - slack, hi + slack
