"""The residuals that a fit minimises."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from nlcl_jax.calibration.fits.runs import Runs
from nlcl_jax.calibration.fits.search import Guess, Matrix, Trial
from nlcl_jax.calibration.fits.unknowns import Unknowns
from nlcl_jax.calibration.fits.window import Given, RoadEnd, TimeWindow, measured
from nlcl_jax.calibration.measurements import SpaceTime


class Misfit:
    """Modelled minus measured values, then the penalties.

    Each quantity is scaled so that its own mean, as a model, would have a squared error of 1 / `len(match)`.

    Attributes:
        places: the indices of the time and of the position of each compared value.
    """

    def __init__(self, runs: Runs, unknowns: Unknowns, window: TimeWindow, match: tuple[str, ...]) -> None:
        self._runs, self._unknowns, self._window, self._match = runs, unknowns, window, match
        self._given = window.given[runs.boundary]
        self._targets = {}
        for quantity in match:
            values = measured(window.target, quantity)
            known = ~np.isnan(values)
            if known.sum() <= unknowns.first.size:
                raise ValueError(
                    f"{known.sum()} measured values of {quantity} cannot determine {unknowns.first.size} "
                    "unknowns. Widen train=."
                )
            values = values[known]
            spread = max(values.std(), 1e-3 * np.abs(values).max()) or 1.0
            self._targets[quantity] = known, values, spread * (values.size * len(match)) ** 0.5
        self.places = np.concatenate([np.argwhere(known) for known, _, _ in self._targets.values()]).T

    def noisy_data(self, best: Trial, count: int) -> list[Given]:
        """The datum and the ends as they might also have been measured: with errors borrowed from elsewhere."""
        window, quantity = self._window, self._runs.boundary
        x, (cells, left, right) = window.target.x, window.grid.centres()
        errors = np.nan_to_num(measured(window.target, quantity) - best.modelled[quantity])
        errors = np.vstack([errors[-1:], errors])

        def noisy(share: float) -> Given:
            rolled = np.roll(errors, -round(share * len(errors)), axis=0)
            at = lambda places: RoadEnd(x, rolled).at(x[0] + (places + share * np.ptp(x)) % (np.ptp(x) or 1))
            noise = np.interp(cells, x, rolled[0]), at(left - left[0]), at(right - right[0] + np.ptp(x) / 2)
            return Given(
                *(np.maximum(a + b, np.minimum(a, 0)) for a, b in zip(self._given, noise, strict=True))
            )

        return [noisy((k + 0.5) / count) for k in range(count)]

    def residuals(self, u: Guess, fields: Mapping[str, SpaceTime]) -> Float[np.ndarray, " residuals"]:
        errors = [
            (fields[name][known] - values) / scale for name, (known, values, scale) in self._targets.items()
        ]
        return np.concatenate([*errors, self._unknowns.penalties(u)[0]])

    def __call__(self, batch: Matrix, dt: float, data: Sequence[Given] = ()) -> list[Trial]:
        """One compiled run gives the residuals of a batch and, in forward mode, their derivatives.

        `data` has a datum and ends for each member, in place of the measured ones.
        """
        stacked = Given(*map(np.array, zip(*(data or [self._given] * len(batch)), strict=True)))
        fields, slopes, status = self._runs.linearise(batch, stacked, self._window, dt, self._match)

        def trial(k: int) -> Trial:
            u, modelled = batch[k], {quantity: values[k] for quantity, values in fields.items()}
            rows = [slopes[name][k][known] / scale for name, (known, _, scale) in self._targets.items()]
            jacobian = np.concatenate([*rows, self._unknowns.penalties(u)[1]])
            return Trial(u, self.residuals(u, modelled), jacobian, modelled, status[k], self.places.shape[1])

        return [trial(k) for k in range(len(batch))]
