"""The measured, modelled and residual fields of a fit."""

from typing import Any

import numpy as np

from nlcl_jax.plotting.figures import DENSITY, draw_map, new_axes
from nlcl_jax.studies.fits.result import Fit


def plot_fit(fit: Fit, window: str | None = None, *, ax: Any = None) -> Any:
    """Three maps of the "training" or "held-out" window; by default the held-out one if there is one.

    `ax` is three axes. Missing values are grey. Returns the axes.
    """
    scores = fit.scores()
    window = list(scores)[-1] if window is None else window
    if window not in scores:
        raise ValueError(f"this fit has no window {window!r}. Choose {' or '.join(map(repr, scores))}.")
    axes = np.ravel(new_axes(3) if ax is None else ax)
    if axes.size != 3:
        raise ValueError(f"ax must be three axes, for the three fields, not {axes.size}.")
    score = scores[window]
    measured, residual = score.measured, score.modelled - score.measured.rho
    both = [measured.rho, score.modelled]
    shared = {"vmin": np.nanmin(both), "vmax": np.nanmax(both)}
    largest = np.abs(np.nan_to_num(residual)).max() or 1.0
    panels = (
        (f"measured, {window} window", measured.rho, DENSITY, shared),
        ("modelled: the run failed" if score.failure else "modelled", score.modelled, DENSITY, shared),
        (
            f"residual, RMSE {score.rmse:.4g}",
            residual,
            "modelled − measured",
            {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest},
        ),
    )
    for one, (title, values, label, style) in zip(axes, panels, strict=True):
        draw_map(one, measured.t, measured.x, values.T, label, **style)
        one.set(title=title, ylabel="position x", facecolor="0.7")
    for one in axes if ax is not None else axes[-1:]:
        one.set_xlabel("time t")
    return axes
