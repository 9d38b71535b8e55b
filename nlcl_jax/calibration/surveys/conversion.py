"""From any two of density, speed and flow, in any units, to the `Measurements` that a model can meet."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nlcl_jax.calibration.measurements import Measurements, SpaceTime
from nlcl_jax.calibration.surveys.survey import QUANTITIES, Survey
from nlcl_jax.calibration.units import EXAMPLES, Unit, unit


def _need(survey: Survey, names: tuple[str, ...], purpose: str) -> None:
    if unknown := [name for name in names if name not in survey.units]:
        example = {name: EXAMPLES[name] for name in unknown}
        counts = " A flow that counts the vehicles between two times has the unit 'veh'." * (
            "flow" in unknown
        )
        raise ValueError(
            f"{purpose} needs the unit of {' and '.join(unknown)}. Give units={example}, or whatever the "
            f"file holds.{counts}"
        )


def _flow_size(survey: Survey) -> float:
    """The unit of flow in vehicles per second."""
    flow = survey.units["flow"]
    if flow.name.removesuffix("/lane") != "veh":
        return flow.size
    _need(survey, ("t",), "a flow that is a count")
    steps = np.diff(survey.t)
    usual = np.quantile(steps, 0.5, method="lower") if steps.size else 0.0
    # A longer step is a gap in the record, if it is a multiple of the usual one.
    if not usual or (np.abs(steps / usual - np.maximum(np.round(steps / usual), 1)) > 0.1).any():
        raise ValueError(
            "the flow is a count, but the times do not tell over how long. Give units={'flow': 'veh/5 min'}, "
            "or whatever the file holds."
        )
    return 1 / (usual * survey.units["t"].size)


def _flow_over(survey: Survey, divisor: str) -> tuple[SpaceTime, Unit | None]:
    """Density as flow over speed, or speed as flow over density; missing where the divisor is zero."""
    values, units = survey.fields[divisor], survey.units
    ratio = survey.fields["flow"] / np.where(values == 0, np.nan, values)
    if "flow" not in units and divisor not in units:
        return ratio, None
    _need(survey, ("flow", divisor), f"dividing flow by {divisor}")
    if divisor == "speed":
        length = units["speed"].name.partition("/")[0]
        result = unit(f"veh/{length}" + "/lane" * units["flow"].per_lane, "density")
    elif units["flow"].per_lane == units["density"].per_lane:
        result = unit("m/s", "speed")
    else:
        raise ValueError(
            "only one of flow and density is per lane. Give both per lane, or both for the road."
        )
    return ratio * (_flow_size(survey) / units[divisor].size / result.size), result


def density_of(survey: Survey) -> tuple[SpaceTime | None, Unit | None]:
    """The density, measured or derived, and its unit."""
    if survey.fields.keys() >= {"flow", "speed"} and "density" not in survey.fields:
        return _flow_over(survey, "speed")
    return survey.fields.get("density"), survey.units.get("density")


def speed_of(survey: Survey, scale: float = 1.0) -> SpaceTime | None:
    """The speed, measured or derived, in the survey's unit of x per its unit of t."""
    if "speed" in survey.fields:
        speed, known = survey.fields["speed"], survey.units.get("speed")
    elif survey.fields.keys() >= {"flow", "density"}:
        speed, known = _flow_over(survey, "density")
    else:
        return None
    if scale != 1:
        return speed * scale
    if known:
        _need(survey, ("t", "x"), f"a speed in {known.name}")
        return speed * (known.size * survey.units["t"].size / survey.units["x"].size)
    if survey.units.keys() & {"t", "x"}:
        names = ("speed",) if "speed" in survey.fields else ("density", "flow")
        example = {name: EXAMPLES[name] for name in (*names, "x", "t") if name not in survey.units}
        doubt = (
            f"the speed has no unit, and may not be in units of x per unit of t. Give units={example}, or "
        )
        doubt += "whatever the file holds."
        if survey.incidental:
            raise ValueError(doubt)
        warnings.warn(doubt, stacklevel=4)
    return speed


def factor(known: Unit | None, wanted: Unit | None, name: str) -> float:
    """What turns numbers in the known unit into numbers in the wanted one."""
    if wanted is None:
        return 1.0
    if known is None:
        raise ValueError(
            f"the {name} cannot be converted to {wanted.name}, for its own unit is not known. "
            f"Give units={ {name: EXAMPLES[name]} }, or whatever the file holds."
        )
    if known.per_lane != wanted.per_lane:
        raise ValueError(f"from {known.name} to {wanted.name} takes the number of lanes. Give it as scale.")
    return known.size / wanted.size


def to_measurements(
    survey: Survey, to: Mapping[str, Unit], scale: float = 1.0, speed_scale: float = 1.0
) -> Measurements:
    """Density and speed in the units `to`, or else the survey's, with x rising in the direction of travel."""
    rho, density_unit = density_of(survey)
    try:
        speed = speed_of(survey, speed_scale)
    except ValueError:
        if not survey.incidental:
            raise
        speed = None
    known = {"t": survey.units.get("t"), "x": survey.units.get("x"), "density": density_unit}
    if rho is None:
        del known["density"]
    factors = {name: factor(known[name], to.get(name), name) for name in known}
    labels = {name: to.get(name, old).name for name, old in known.items() if old}
    if scale != 1:
        labels.pop("density", None)
    if speed is not None and labels.keys() >= {"t", "x"}:
        labels["speed"] = f"{labels['x']}/{labels['t']}"
    x = 0 - survey.x if survey.direction == "decreasing" else survey.x
    return Measurements(
        (survey.t - survey.t[0] if survey.clock else survey.t) * factors["t"],
        x * factors["x"],
        None if rho is None else rho * (factors["density"] * scale),
        None if speed is None else speed * (factors["x"] / factors["t"]),
        units=labels,
        start=survey.when(survey.t[0]) if survey.clock else None,
    )


def completed(survey: Survey) -> Survey:
    """With all three of density, speed and flow if two are known. Flow is per hour where its unit is known."""
    fields, units = dict(survey.fields), dict(survey.units)
    if len(fields.keys() & QUANTITIES) < 2:
        return survey
    for name, divisor in (("density", "speed"), ("speed", "density")):
        if name not in fields:
            fields[name], derived = _flow_over(survey, divisor)
            units |= {name: derived} if derived else {}
    fields.setdefault("flow", fields["density"] * fields["speed"])
    if units.keys() >= {"density", "speed"} and ("flow" in units or "flow" not in survey.fields):
        size = _flow_size(survey) if "flow" in survey.fields else units["density"].size * units["speed"].size
        units["flow"] = unit("veh/h" + "/lane" * units.get("flow", units["density"]).per_lane, "flow")
        fields["flow"] = fields["flow"] * (size / units["flow"].size)
    return replace(survey, fields=fields, units=units)
