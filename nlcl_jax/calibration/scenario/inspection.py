"""Looking at measurements before a fit."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.readers.read import FileName, measurements_of
from nlcl_jax.calibration.readers.survey import read_survey
from nlcl_jax.calibration.scenario.data_table import DataTable
from nlcl_jax.calibration.surveys.checks import suspect_detectors
from nlcl_jax.calibration.surveys.conversion import completed, speed_of
from nlcl_jax.calibration.surveys.summary import summary
from nlcl_jax.calibration.surveys.survey import Survey
from nlcl_jax.io.scenario.checks import validated
from nlcl_jax.io.scenario.file import read_scenario


class Inspection(NamedTuple):
    """The survey with all that can be derived from it, the suspect positions, and what there is to say of it."""

    survey: Survey
    doubted: Float[np.ndarray, " doubted"]
    lines: dict[str, list[str]]

    def __str__(self) -> str:
        return "\n".join(
            f"{'' if k else heading:<11}{line}"
            for heading, lines in self.lines.items()
            for k, line in enumerate(lines)
        )


def reading_options(scenario: FileName | None, changes: Mapping[str, object]) -> ReadOptions:
    """Those under a scenario's [fit.data], with some changed. A key such as units.x changes one entry."""
    stored = (read_scenario(scenario).fit or {}).get("data", {}) if scenario else {}
    table = dict(validated(DataTable, stored, f"{scenario}: fit.data"))
    for name, value in changes.items():
        outer, dot, inner = name.partition(".")
        entries = table.get(outer)
        table[outer] = (entries if isinstance(entries, dict) else {}) | {inner: value} if dot else value
    return ReadOptions(**dict(validated(DataTable, table)))


def _for_a_fit(survey: Survey, options: ReadOptions) -> list[str]:
    """The ranges and units of the numbers that a fit would get, or why it would get none."""
    try:
        data = measurements_of(survey, options)
    except ValueError as error:
        return [f"nothing yet: {error}"]
    lines = [
        f"{name} from {np.nanmin(values):.6g} to {np.nanmax(values):.6g} {data.units.get(name, '')}".strip()
        for name, values in {"t": data.t, "x": data.x, "density": data.rho, "speed": data.speed}.items()
        if values is not None and not np.isnan(values).all()
    ]
    if data.speed is None:
        try:
            speed_of(survey, options.speed_scale)
        except ValueError as error:
            lines.append(f"no speed: {error}")
    return lines


def inspect(
    path: FileName, speed: FileName | None, flow: FileName | None, options: ReadOptions
) -> Inspection:
    """Read the files, even if they do not yet give what a fit needs."""
    whole = survey = read_survey(path, {"speed": speed, "flow": flow}, options)
    with suppress(ValueError):  # the last lines give the reason
        whole = completed(survey)
    doubted = np.unique(np.concatenate([[], *suspect_detectors(survey).values()]))
    return Inspection(whole, doubted, summary(survey, whole) | {"a fit gets": _for_a_fit(survey, options)})
