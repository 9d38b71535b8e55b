"""Treiber and Helbing's adaptive smoothing, which estimates a field from detectors without a model."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from nlcl_jax.calibration.fits.window import TimeWindow, measured
from nlcl_jax.calibration.measurements import SpaceTime

TUNING_SAMPLE = (200, 12)  # the most times and positions on which the filter is tuned
TUNING_EVALUATIONS = 200


def _log_sums(
    t: Float[np.ndarray, " time"], logs: Float[np.ndarray, "series time"], at: SpaceTime
) -> Float[np.ndarray, "series ..."]:
    """log Σ exp(logs[i] − |at − t[i]|), from running sums. Logarithms keep far readings from vanishing."""
    nothing = np.full((len(logs), 1), -np.inf)
    before = np.hstack([nothing, np.logaddexp.accumulate(logs + t, axis=1)])
    after = np.hstack([np.logaddexp.accumulate((logs - t)[:, ::-1], axis=1)[:, ::-1], nothing])
    i = np.searchsorted(t, at)
    return np.logaddexp(before[:, i] - at, after[:, i] + at)


@dataclass(frozen=True)
class Smoothing:
    """Averages of the innermost prescribed readings, later ones too, with weights exp(−|Δx|/σ − |Δt − s·Δx|/τ).

    One follows the waves of a jam, with the slowness s = `jam`, and one those of `free` traffic. They are mixed
    by a tanh of the `guide`, "speed" or "density", that turns at `switch` over `width`.
    """

    sigma: float
    tau: float
    jam: float
    free: float
    guide: str
    switch: float
    width: float

    def _along(
        self, slowness: float, window: TimeWindow, quantity: str, t: np.ndarray, x: np.ndarray
    ) -> SpaceTime:
        left, right = window.ends[quantity]
        ends = (left.x[-1], left.values[:, -1]), (right.x[0], right.values[:, 0])
        floor = min(values.min() for _, values in ends)
        start, sums = window.data.t[0], []
        for place, values in ends:
            logs = np.stack([np.zeros_like(values), np.log(values - floor + 1e-300)])
            at = (t[:, None] - start - slowness * (x - place)) / self.tau
            sums.append(
                _log_sums((window.data.t - start) / self.tau, logs, at) - np.abs(x - place) / self.sigma
            )
        weight, total = np.logaddexp(*sums)
        return floor + np.exp(total - weight)

    def __call__(
        self, window: TimeWindow, quantity: str, part: tuple[slice, slice] = np.s_[:, :]
    ) -> SpaceTime:
        """The estimate of a `part` of the window's target."""
        t, x = window.target.t[part[0]], window.target.x[part[1]]
        jam, free = (
            {name: self._along(slowness, window, name, t, x) for name in {quantity, self.guide}}
            for slowness in (self.jam, self.free)
        )
        if self.guide == "speed":
            congestion = self.switch - np.minimum(jam["speed"], free["speed"])
        else:
            congestion = np.maximum(jam["density"], free["density"]) - self.switch
        share = (1 + np.tanh(congestion / self.width)) / 2
        return share * jam[quantity] + (1 - share) * free[quantity]


def textbook(window: TimeWindow, kmh: float) -> Smoothing:
    """The usual settings, where 1 km/h is `kmh` in the units of the data."""
    sigma, tau = (window.grid.last - window.grid.first) / 2, float(np.median(np.diff(window.data.t))) / 2
    return Smoothing(sigma, tau, -1 / (15 * kmh), 1 / (80 * kmh), "speed", 60 * kmh, 20 * kmh)


def tuned(window: TimeWindow, quantity: str) -> Smoothing:
    """The settings that estimate this window best. They need no units."""
    from scipy.optimize import minimize

    values, t = measured(window.target, quantity), window.data.t
    strides = (-(-size // most) for size, most in zip(values.shape, TUNING_SAMPLE, strict=True))
    rows, columns = (slice(stride // 2, None, stride) for stride in strides)
    part = np.s_[:, :] if np.isnan(values[rows, columns]).all() else (rows, columns)
    error = lambda smoothing: float(np.nanmean((smoothing(window, quantity, part) - values[part]) ** 2))

    guide = "speed" if "speed" in window.ends else "density"
    readings = np.concatenate([end.values.ravel() for end in window.ends[guide]])
    length, tick, width = window.grid.last - window.grid.first, np.median(np.diff(t)), readings.std() or 1.0
    first = Smoothing(length / 2, tick, 0.0, 0.0, guide, readings.mean(), width / 2)
    # The error has a dip for each wave that repeats, so the two slownesses are first found by a scan.
    slownesses = np.geomspace(tick / 4, (t[-1] - t[0]) / 2, 24) / length
    jam, free = (
        min(sign * slownesses, key=lambda s: error(replace(first, jam=s, free=s))) for sign in (-1, 1)
    )

    def settings(p: Float[np.ndarray, "5"]) -> Smoothing:
        sizes = np.exp(np.clip(p[:4], -7, 7)) * [first.sigma, first.tau, jam, free]
        sigma, tau, slow, fast = sizes.tolist()
        return Smoothing(
            sigma, tau, slow, fast, guide, float(first.switch + p[4] * width), float(first.width)
        )

    start = min(
        (np.array([0, 0, 0, 0, switch]) for switch in (-4, -1, 0, 1, 4.0)), key=lambda p: error(settings(p))
    )
    simplex = start + np.vstack([np.zeros(5), np.diag([0.7, 0.7, 0.2, 0.2, 1])])
    options = {"initial_simplex": simplex, "maxfev": TUNING_EVALUATIONS, "xatol": 0.02, "fatol": np.inf}
    return settings(minimize(lambda p: error(settings(p)), start, method="Nelder-Mead", options=options).x)
