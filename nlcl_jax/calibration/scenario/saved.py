"""Opening a saved fit, with the scenario that the command stored in its report."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.predictor import Setup, Solver
from nlcl_jax.calibration.fits.report import Json, fit_fields, load_report
from nlcl_jax.calibration.fits.result import Fit
from nlcl_jax.numerics.methods.base import Scheme

if TYPE_CHECKING:
    from nlcl_jax.io.scenario.file import Scenario


def stored_scenario(provenance: Json) -> "Scenario | None":
    """The scenario of a fit that the command made, as its flags changed it."""
    from nlcl_jax.io.scenario.file import parse_scenario

    if "scenario" not in provenance:
        return None
    return parse_scenario(provenance["scenario"], "the report's scenario").changed(
        provenance.get("overrides", {})
    )


def _load(path: str | os.PathLike[str]) -> Fit:
    report = load_report(path)
    try:
        fit = Fit(**fit_fields(report))
        str(fit)  # which visits every number
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        cause = f"it has no entry {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}. Save the fit again.") from None
    return fit


def read_fit(
    path: str | os.PathLike[str],
    model: Callable[..., Model] | Model | None = None,
    scheme: Scheme | None = None,
    *,
    ends: tuple[int, int] | None = None,
) -> Fit:
    """Open the report of a fit. It has the numbers but not the fields, which `predict` makes again.

    A report from `nlcl fit` holds its scenario. To predict with one from Python, give the `model` and the `scheme`
    that were fitted, and also the `ends` if release 0.1.0 saved it.
    """
    fit = _load(path)
    if (model is None) != (scheme is None):
        raise TypeError("give read_fit both the model and the scheme that were fitted, or neither.")
    solver = None if model is None or scheme is None else Solver(model, scheme)
    if scenario := stored_scenario(fit.provenance):
        from nlcl_jax.calibration.scenario import fit_table

        solver = solver or fit_table.solver(scenario)
        if fit.setup.positions is None:  # release 0.1.0 left these to the scenario
            table = fit_table.fit_table(scenario)
            fit = replace(
                fit, setup=Setup(ends=table.ends, positions=table.positions, fixed_dt=bool(scenario.dt))
            )
    elif solver and fit.setup.positions is None and ends is None:
        raise ValueError(f"{path} does not say how many positions were prescribed. Give the fit's ends=.")
    return replace(fit, solver=solver, setup=replace(fit.setup, ends=ends or fit.setup.ends))
