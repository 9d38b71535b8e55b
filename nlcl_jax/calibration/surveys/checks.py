"""What the measurements say about themselves: which detectors to doubt, and which way traffic runs."""

from collections import defaultdict

import numpy as np
from jaxtyping import Bool, Float, Int

from nlcl_jax.calibration.measurements import SpaceTime
from nlcl_jax.calibration.surveys.survey import QUANTITIES, Survey

UNLIKE = 1.5  # a mean this many times above or below its neighbours' is suspect
WAVES = (1, 3, 7, 15, 31)  # waves are followed in the field smoothed over so many times and positions


def _mean(values: SpaceTime) -> Float[np.ndarray, " x"]:
    """The mean over time, NaN where nothing was measured."""
    return np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)


def _longest_standstill(values: SpaceTime) -> Int[np.ndarray, " x"]:
    """The most readings in a row that are equal, at each position."""
    index = np.arange(len(values))[:, None]
    changes = np.where(np.diff(values, axis=0, prepend=np.nan) != 0, index, 0)
    return (index - np.maximum.accumulate(changes, axis=0)).max(axis=0) + 1


def _against_neighbours(mean: Float[np.ndarray, " x"]) -> Float[np.ndarray, " x"]:
    """Each mean over the median of the five nearest, so that a lasting step, as at a ramp, gives 1."""
    ratio, known = np.ones(mean.size), np.flatnonzero(np.isfinite(mean))
    if known.size >= 3:
        windows = np.lib.stride_tricks.sliding_window_view(mean[known], min(5, known.size))
        usual = np.median(windows, axis=1)[np.clip(np.arange(known.size) - 2, 0, len(windows) - 1)]
        ratio[known] = mean[known] / np.where(usual > 0, usual, np.nan)
    return ratio


def suspect_detectors(survey: Survey) -> dict[str, Float[np.ndarray, " n"]]:
    """The positions to doubt, by the reason."""
    doubts: dict[str, Bool[np.ndarray, " x"]] = defaultdict(lambda: np.zeros(survey.x.size, dtype=bool))
    empty = survey.fields.get("density", np.ones(1)) == 0  # an empty road has no speed
    if "observed" in survey.fields:
        observed = survey.fields["observed"]
        doubts["mostly imputed, not observed"] = _mean(observed) < (50 if (observed > 1).any() else 0.5)
    for name in (*QUANTITIES, "occupancy"):
        if (values := survey.fields.get(name)) is None:
            continue
        doubts["mostly missing"] |= (np.isnan(values) & ~empty).mean(axis=0) > 0.5
        doubts[f"negative {name}"] = np.nan_to_num(values).min(axis=0) < -1e-6 * np.nan_to_num(values).max()
        standstill = _longest_standstill(values)
        stuck = (standstill >= max(6, len(values) / 10)) & (_against_neighbours(standstill) >= 3)
        doubts[f"{name} stuck at one value"] = stuck
        ratio = _against_neighbours(_mean(values))
        doubts[f"mean {name} far below its neighbours'"] = ratio < 1 / UNLIKE
        doubts[f"mean {name} far above its neighbours'"] = ratio > UNLIKE
    return {reason: survey.x[doubted] for reason, doubted in doubts.items() if doubted.any()}


def wave_directions(field: SpaceTime) -> set[bool]:
    """Whether waves run toward rising x, for ripples and for longer waves, as far as the field shows."""
    from scipy.ndimage import uniform_filter

    found, known, deviation = set(), np.isfinite(field), np.nan_to_num(field - _mean(field))
    for width in (size for size in WAVES if size == 1 or 3 * size <= min(field.shape)):
        total, count = (uniform_filter(part, width) for part in (deviation, known.astype(float)))
        smooth = np.where(known, total / np.maximum(count, 1e-9), np.nan)
        inner = smooth[width // 2 : len(field) - width // 2, width // 2 : field.shape[1] - width // 2]
        if evidence := carried(inner, inner, width):
            found.add(evidence > 0)
    return found


def carried(density: SpaceTime, flux: SpaceTime, width: int = 1) -> float:
    """The correlation of ∂t density with −∂x flux: 1 if the flux carries the density toward rising x.

    Each detector's mean is taken out first, since ramps and lanes make the means differ. With the density as
    the flux, the sign is that of the waves' speed. It is 0 if the evidence is within chance,
    which grows with the `width` over which the fields were smoothed.
    """
    flux = flux - _mean(flux)
    gain = np.diff(density[:, 1:] + density[:, :-1], axis=0)
    inflow = -np.diff(flux[1:] + flux[:-1], axis=1)
    known = np.isfinite(gain + inflow)
    gain, inflow = gain[known], inflow[known]
    norm = np.linalg.norm(gain) * np.linalg.norm(inflow)
    correlation = float(gain @ inflow / norm) if norm else 0.0
    return correlation if abs(correlation) * np.sqrt(gain.size / width) > 4 else 0.0
