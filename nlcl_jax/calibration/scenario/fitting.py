"""Fitting a scenario to files of measurements, and predicting others with the result."""

import os
from dataclasses import replace
from typing import Any

from nlcl_jax.calibration.fits.fit import fit
from nlcl_jax.calibration.fits.result import Fit
from nlcl_jax.calibration.fits.scores import Score
from nlcl_jax.calibration.measurements import Measurements
from nlcl_jax.calibration.readers.read import FileName, read_measurements
from nlcl_jax.calibration.scenario.fit_table import FitTable, fit_table, solver
from nlcl_jax.calibration.scenario.saved import stored_scenario
from nlcl_jax.io.scenario.file import Scenario
from nlcl_jax.model.kernels import Tabulated


def _read(table: FitTable, path: FileName, others: dict[str, FileName]) -> Measurements:
    options: dict[str, Any] = dict(table.data) | others
    return read_measurements(path, **options).window(x=table.positions)


def _tabulated(scenario: Scenario) -> Tabulated:
    """The kernel from which a fitted one starts."""
    kernel = scenario.kernel()
    if isinstance(kernel, dict) and len(kernel) == 1:
        (kernel,) = kernel.values()
    if not isinstance(kernel, Tabulated):
        raise ValueError(
            f'{scenario.name}: fit.kernel needs type = "tabulated" under [kernel], with values to start from.'
        )
    return kernel


def fit_scenario(scenario: Scenario, path: FileName, **others: FileName) -> Fit:
    """Fit a scenario to the measurements in a file, and in the `others`: one of `speed`, one of `flow`."""
    table = fit_table(scenario)
    if not (table.bounds or table.kernel or table.lanes or table.ramps):
        raise ValueError(
            f"{scenario.name} does not say what to fit. Add a table [fit.bounds] with lines such as "
            f"`{next(iter(scenario.parameters), 'vmax')} = [0.5, 2]`, or `kernel = true` under [fit]."
        )
    scenario.check_parameters(table.bounds)
    scenario.warn_of_jumps(table.bounds)
    code = solver(scenario)
    kernel = _tabulated(scenario) if table.kernel else None
    data = _read(table, path, others)
    if data.speed is None and (table.match, table.boundary) != ("density", "density"):
        raise ValueError(
            f"{scenario.name} uses measured speed, and {path} has none. Give a file with --speed."
        )
    result = fit(
        code.model,
        data,
        scenario.scheme,
        start={name: scenario.parameters[name] for name in table.bounds},
        kernel=kernel,
        **{key: value for key, value in table if key not in ("kernel", "positions", "data")},
        **{key: getattr(scenario, key) for key in ("cells", "dt", "reach")},
        **code.numerics,
    )
    files = {name: os.fspath(file) for name, file in ({"data": path} | others).items()}
    return replace(result, provenance=files | {"scenario": scenario.text})


def predict_files(
    result: Fit, window: tuple[float, float] | None, path: FileName, **others: FileName
) -> Score:
    """Predict the measurements in these files, which are read as the fit's scenario says."""
    scenario = stored_scenario(result.provenance)
    if scenario is None:
        raise ValueError(
            "this report was saved from Python, so it holds no scenario. "
            "Use nl.read_fit(path, model, scheme).predict(data)."
        )
    return result.predict(_read(fit_table(scenario), path, others), window)
