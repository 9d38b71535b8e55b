"""A model's error on a window, beside those of estimates that need no model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nlcl_jax.calibration import units
from nlcl_jax.calibration.fits import smoothing
from nlcl_jax.calibration.fits.smoothing import Smoothing
from nlcl_jax.calibration.fits.window import TimeWindow, measured
from nlcl_jax.calibration.measurements import Measurements, SpaceTime

if TYPE_CHECKING:
    from nlcl_jax.plotting.figures import Panels

# Each rival's field in a `Score`, and its name in a sentence.
RIVALS = {
    "constant": "a constant",
    "interpolation": "interpolation",
    "smoothing": "textbook adaptive smoothing",
    "tuned": "tuned adaptive smoothing",
    "local": "the local model",
}


@dataclass(frozen=True, eq=False)
class Score:
    """The fitted model on one time window, over the measured values that it was not given. Print it for a table.

    The errors are root-mean-square errors. One that the data do not allow is None.

    Attributes:
        measured, modelled: the measurements to predict, and the prediction. A saved report keeps neither.
        rmse: the model's error. If the run failed it is NaN, as `modelled` is, and `failure` is the cause.
        constant: that of the training window's mean.
        interpolation: that of a straight line between the two ends.
        smoothing, tuned: those of adaptive smoothing, as in the textbook and as tuned on the training window.
        local: that of the same law with `Dirac()`, fitted afresh.
        times, values: the first and last time compared, and the number of values.
        quantity: "density" or "speed".
        speed: in a score of density, that of speed, if any was measured.
    """

    measured: Measurements | None
    modelled: SpaceTime | None = field(repr=False)
    rmse: float
    constant: float | None
    interpolation: float | None
    failure: str | None
    times: tuple[float, float]
    values: int
    smoothing: float | None = None
    tuned: float | None = None
    local: float | None = None
    quantity: str = "density"
    speed: "Score | None" = None

    def quantities(self) -> dict[str, "Score"]:
        """The score of each quantity that was measured."""
        return {score.quantity: score for score in (self, self.speed) if score and score.values}

    def rivals(self) -> dict[str, float]:
        """The errors that the model is compared with."""
        return {name: error for name in RIVALS if (error := getattr(self, name)) is not None}

    def plot(
        self, quantity: str | None = None, *, ax: "Panels | None" = None, title: str = "measured"
    ) -> "Panels":
        """Draw the measured, modelled and residual fields, on three axes `ax` if given. Returns the axes.

        `quantity` is "density" or "speed". Missing values are grey.
        """
        from nlcl_jax.calibration.fits.plots import plot_fields

        parts = self.quantities()
        if (quantity := quantity or next(iter(parts))) not in parts:
            raise ValueError(f"no {quantity!r} was measured. Choose {' or '.join(map(repr, parts))}.")
        score = parts[quantity]
        if score.measured is None or score.modelled is None:
            raise ValueError(
                "a saved report holds no fields. Draw those of a new run: fit.predict(data).plot()."
            )
        return plot_fields(score.measured, score.modelled, quantity, score.rmse, title, ax)

    def __str__(self) -> str:
        return table({"predicted": self})


def table(scores: Mapping[str, Score]) -> str:
    """A row for each window and quantity, and the cause of each failure."""
    rows = [
        (window if part.quantity == "density" else f"{window} speed", part)
        for quantity in ("density", "speed")
        for window, score in scores.items()
        if (part := score.quantities().get(quantity))
    ]
    columns = [name for name in RIVALS if any(name in score.rivals() for _, score in rows)]
    cells = [["RMSE", "model", *columns, "compared on"]]
    for name, score in rows:
        errors = [score.rmse, *(getattr(score, column) for column in columns)]
        first, last = np.round(score.times, 4 - int(np.log10(np.ptp(score.times) or 1)))
        where = f"{score.values} values, t from {first:.15g} to {last:.15g}"
        cells.append([name, *("-" if error is None else f"{error:.4g}" for error in errors), where])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]) for row in cells
    ]
    return "\n".join(
        lines + [f"The {name} run failed: {s.failure}" for name, s in scores.items() if s.failure]
    )


def between_ends(window: TimeWindow, quantity: str) -> SpaceTime:
    """The straight line between the innermost prescribed values, at each time of the target."""
    left, right = window.ends[quantity]
    share = (window.target.x - left.x[-1]) / (right.x[0] - left.x[-1])
    return (1 - share) * left.values[1:, -1:] + share * right.values[1:, :1]


def _kmh(labels: Mapping[str, str]) -> float | None:
    """1 km/h in the units of the data, if they are known."""
    try:
        return units.size("km/h") * units.size(labels["t"]) / units.size(labels["x"])
    except (KeyError, ValueError):
        return None


@dataclass(frozen=True)
class Baselines:
    """What the estimates that need no model have learned from the training window, by quantity."""

    means: dict[str, float] = field(default_factory=dict)
    tuned: dict[str, Smoothing] = field(default_factory=dict)

    @classmethod
    def learn(cls, training: TimeWindow) -> "Baselines":
        fields = {name: measured(training.target, name) for name in ("density", "speed")}
        means = {
            name: float(np.nanmean(values)) for name, values in fields.items() if np.isfinite(values).any()
        }
        return cls(means, {name: smoothing.tuned(training, name) for name in means if name in training.ends})

    def _estimates(self, window: TimeWindow, quantity: str) -> dict[str, SpaceTime | float | None]:
        estimates: dict[str, SpaceTime | float | None] = {"constant": self.means.get(quantity)}
        if quantity in window.ends:
            kmh = _kmh(window.data.units)
            filters = {
                "smoothing": kmh and smoothing.textbook(window, kmh),
                "tuned": self.tuned.get(quantity),
            }
            estimates["interpolation"] = between_ends(window, quantity)
            estimates |= {
                name: f(window, quantity) for name, f in filters.items() if f and f.guide in window.ends
            }
        return estimates

    def score(
        self,
        window: TimeWindow,
        modelled: Mapping[str, SpaceTime],
        failure: str | None,
        local: Mapping[str, SpaceTime],
    ) -> Score:
        """The score of the `modelled` fields. `local` are those of the local model, if there is one."""

        def of(quantity: str) -> Score:
            values, t = measured(window.target, quantity), window.target.t
            known = ~np.isnan(values)

            def rmse(estimate: SpaceTime | float | None) -> float | None:
                if estimate is None or not known.any():
                    return None
                error = float(np.sqrt(np.mean((estimate - values)[known] ** 2)))
                return error if math.isfinite(error) else None

            estimates = self._estimates(window, quantity) | {"local": local.get(quantity)}
            error = rmse(modelled[quantity])
            rivals: dict[str, Any] = {name: rmse(estimates.get(name)) for name in RIVALS}
            return Score(
                measured=window.target,
                modelled=modelled[quantity],
                rmse=math.nan if error is None else error,
                failure=failure,
                times=(float(t[0]), float(t[-1])),
                values=int(known.sum()),
                quantity=quantity,
                **rivals,
            )

        return replace(of("density"), speed=of("speed") if "speed" in modelled else None)
