"""The measured, modelled and residual fields of a fit or a prediction."""

import numpy as np

from nlcl_jax.calibration.fits.window import measured
from nlcl_jax.calibration.measurements import Measurements, SpaceTime
from nlcl_jax.io.cf import with_unit
from nlcl_jax.plotting.figures import DENSITY, Panels, draw_map, flat, new_axes


def plot_fields(
    data: Measurements, modelled: SpaceTime, quantity: str, rmse: float, title: str, ax: Panels | None
) -> Panels:
    """Three maps, with missing values in grey. The `rmse` is NaN if the run failed."""
    axes = flat(new_axes(3) if ax is None else ax)
    if axes.size != 3:
        raise ValueError(f"ax must be three axes, for the three fields, not {axes.size}.")
    seen = measured(data, quantity)
    named = lambda label, key: with_unit(label, data.units.get(key))
    label, residual = named(DENSITY if quantity == "density" else quantity, quantity), modelled - seen
    shared = {"vmin": np.nanmin([seen, modelled]), "vmax": np.nanmax([seen, modelled])}
    largest = np.abs(np.nan_to_num(residual)).max() or 1.0
    panels = (
        (title, seen, label, shared),
        ("modelled: the run failed" if np.isnan(rmse) else "modelled", modelled, label, shared),
        (
            f"residual, RMSE {rmse:.4g}",
            residual,
            named("modelled − measured", quantity),
            {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest},
        ),
    )
    for one, (heading, values, legend, style) in zip(axes, panels, strict=True):
        draw_map(one, data.t, data.x, values.T, legend, **style)
        one.set(title=heading, ylabel=named("position x", "x"), facecolor="0.7")
    for one in axes if ax is not None else axes[-1:]:
        one.set_xlabel(named("time t", "t"))
    return axes
