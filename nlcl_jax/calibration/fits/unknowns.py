"""What a fit varies, as one vector of numbers near 1."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from nlcl_jax.calibration.fits import models
from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.road import Range, Road, RoadPlan
from nlcl_jax.calibration.fits.search import Guess
from nlcl_jax.calibration.fits.site import Site
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval, Scalar
from nlcl_jax.model.kernels import Kernel, Tabulated

MAX_CORNERS = 64

TracedGuess = Float[Array | np.ndarray, " unknowns"]  # a `Guess` that may be traced


def parameter_ranges(bounds: Mapping[str, Interval], start: Mapping[str, float]) -> dict[str, Range]:
    """The checked bounds and start of each parameter."""
    if stray := [name for name in start if name not in bounds]:
        raise ValueError(f"start has {stray[0]!r}, which has no bounds. Give bounds for it, or remove it.")
    ranges = {}
    for name, pair in bounds.items():
        if np.shape(pair) != (2,):
            raise ValueError(f"the bounds of {name} must be a pair (lower, upper), not {pair!r}.")
        lower, upper = (checks.concrete(end, f"a bound of {name}") for end in pair)
        if lower >= upper:
            raise ValueError(
                f"the bounds of {name} must have lower < upper, not ({lower:g}, {upper:g}). "
                "To hold a parameter fixed, give it no bounds."
            )
        value = checks.concrete(start.get(name, (lower + upper) / 2), f"the start of {name}")
        if not lower <= value <= upper:
            raise ValueError(
                f"{name} starts at {value:g}, outside its bounds ({lower:g}, {upper:g}). Change either."
            )
        ranges[name] = Range(lower, value, upper)
    return ranges


@dataclass(frozen=True)
class Unknowns:
    """The parameters, the numbers of the road, and the values of a kernel, in that order.

    The first two kinds run from 1 to 2 between their bounds. A kernel's values are over their mean size.

    Attributes:
        kernel: a `Tabulated` one is fitted. Any other just takes the place of the model's.
        smoothing: the weight of the penalty on a rough kernel.
    """

    model: Callable[..., Model] | Model
    parameters: Mapping[str, Range]
    plan: RoadPlan | None = None
    kernel: Kernel | None = None
    smoothing: float = 0.0
    ranges: dict[str, Range] = field(init=False)

    def __post_init__(self) -> None:
        learned = self.plan.ranges if self.plan else {}
        for name in sorted(self.parameters.keys() & learned.keys()):
            raise ValueError(
                f"{name!r} names both a parameter and a learned number of the road. Rename the parameter."
            )
        object.__setattr__(self, "ranges", {**self.parameters, **learned})

    @cached_property
    def _heights(self) -> Float[np.ndarray, " pieces"]:
        return np.asarray(self.kernel.values if isinstance(self.kernel, Tabulated) else (), float)

    @property
    def _size(self) -> float:
        return float(np.abs(self._heights).mean()) if self._heights.any() else 1.0

    @property
    def names(self) -> list[str]:
        return [*self.ranges, *(f"kernel[{k}]" for k in range(self._heights.size))]

    @property
    def first(self) -> Guess:
        shares = [(r.start - r.lower) / (r.upper - r.lower) for r in self.ranges.values()]
        return np.concatenate([1 + np.array(shares), self._heights / self._size])

    @property
    def bounds(self) -> tuple[Guess, Guess]:
        floor = 0.0 if isinstance(self.kernel, Tabulated) and self.kernel.normalize else -np.inf
        counts = len(self.ranges), self._heights.size
        return np.repeat([1.0, floor], counts), np.repeat([2.0, np.inf], counts)

    def starts(self, count: int) -> Float[np.ndarray, "starts unknowns"]:
        """The first point, and others whose parameters fill their ranges evenly, each in its own order."""
        starts = np.tile(self.first, (count if self.parameters else 1, 1))
        others = len(starts) - 1
        levels = 1 + (np.arange(others) + 0.5) / max(others, 1)
        random = np.random.default_rng(0)
        for k in range(len(self.parameters)):
            starts[1:, k] = random.permutation(levels)
        return starts

    def values(self, u: TracedGuess) -> dict[str, Scalar]:
        """Each unknown in its own units. A normalised kernel's are its density, if their mean is 1."""
        values = [(2 - u[i]) * r.lower + (u[i] - 1) * r.upper for i, r in enumerate(self.ranges.values())]
        if isinstance(self.kernel, Tabulated):
            scale = 1 / float(self.kernel.b - self.kernel.a) if self.kernel.normalize else self._size
            values += list(scale * u[len(self.ranges) :])
        return dict(zip(self.names, values, strict=True))

    def sizes(self, u: Guess) -> list[float]:
        """What a change in each value is measured against: itself, unless it is near zero; or the kernel's peak."""
        values = np.abs(list(map(float, self.values(u).values())))
        own = [
            max(value, (r.upper - r.lower) / 20)
            for value, r in zip(values, self.ranges.values(), strict=False)
        ]
        return own + [values[len(own) :].max(initial=0)] * self._heights.size

    def parts(self, u: TracedGuess) -> tuple[dict[str, Scalar], Kernel | None, Road]:
        """The parameters, the kernel and the road."""
        values, kernel = self.values(u), self.kernel
        if isinstance(kernel, Tabulated):
            a, b, heights = float(kernel.a), float(kernel.b), u[len(self.ranges) :]
            scale = 1 / (heights.mean() * (b - a)) if kernel.normalize else self._size
            kernel = Tabulated(heights * scale, a, b, normalize=kernel.normalize)
        road = self.plan.road(values) if self.plan else Road()
        return {name: values[name] for name in self.parameters}, kernel, road

    def site(self, u: TracedGuess) -> Site:
        return Site.of(self.model, *self.parts(u))

    def penalties(
        self, u: Guess
    ) -> tuple[Float[np.ndarray, " penalties"], Float[np.ndarray, "penalties unknowns"]]:
        """Further residuals and their Jacobian: a kernel's roughness, and its scale if normalising frees that."""
        pick = np.eye(u.size)[len(self.ranges) :]
        if not isinstance(self.kernel, Tabulated):
            return np.zeros(0), pick
        bend = self.smoothing**0.5 * np.diff(pick, 2, axis=0)
        if not self.kernel.normalize:
            return bend @ u, bend
        average = pick.mean(axis=0)
        mean, rough = average @ u, bend @ u / (average @ u)
        return np.append(rough, mean - 1), np.vstack([(bend - np.outer(rough, average)) / mean, average])

    def reach(self) -> tuple[float, float] | None:
        """The hull of the kernels' supports at the start and at the corners of the bounds."""
        count, first = len(self.parameters), self.first
        supports = lambda u: [kernel.support() for kernel in models.kernels(self.site(u).lane)]
        if not (ends := supports(first)):
            return None
        corners: Iterable[ArrayLike] = itertools.product((1.0, 2.0), repeat=count)
        if 2**count > MAX_CORNERS:
            corners = np.concatenate([1 + np.eye(count), 2 - np.eye(count)])
        for corner in corners:
            # A corner may be no valid problem, as with a width of zero; the search stays strictly inside.
            with suppress(ValueError):
                ends += supports(np.concatenate([np.clip(corner, 1 + 1e-12, 2 - 1e-12), first[count:]]))
        lo, hi = min(float(a) for a, _ in ends), max(float(b) for _, b in ends)
        slack = 1e-6 * (hi - lo)
        return lo - slack, hi + slack
