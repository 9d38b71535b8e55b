"""A survey in words."""

import numpy as np

from nlcl_jax.calibration.surveys.checks import carried, suspect_detectors, wave_directions
from nlcl_jax.calibration.surveys.survey import Survey

_WAYS = {"increasing": "rising", "decreasing": "falling"}


def _some(items: list[str], most: int = 10) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most} more" * (len(items) > most)


def _unit(survey: Survey, name: str) -> str:
    return f" {survey.units[name].name}" if name in survey.units else ""


def _axis(survey: Survey, name: str) -> str:
    values, unit = getattr(survey, name), _unit(survey, name)
    first, last = (survey.when(end) if name == "t" else f"{end:g}" for end in values[[0, -1]])
    text = f"{values.size:,}, from {first} to {last}{'' if name == 't' and survey.clock else unit}"
    if (steps := np.diff(values)).size:
        even = np.ptp(steps) <= 1e-3 * steps.min()
        text += (
            f", every {steps.mean():g}{unit}"
            if even
            else f", {steps.min():.4g} to {steps.max():.4g}{unit} apart"
        )
    return text + ("" if unit else " (no unit)")


def _range(survey: Survey, name: str) -> str:
    values = survey.fields[name][~np.isnan(survey.fields[name])]
    if not values.size:
        return "all missing"
    unit = _unit(survey, name) or " (no unit)" * (name != "occupancy")
    unit += " from one time to the next" * (unit.removesuffix("/lane") == " veh")
    return f"{values.min():.4g} to {values.max():.4g}{unit}, mean {values.mean():.4g}"


def _gaps(survey: Survey) -> list[str]:
    gaps = [
        f"{np.isnan(values).sum():,} of {values.size:,} values of {name} are missing"
        for name, values in survey.fields.items()
        if name != "observed" and np.isnan(values).any()
    ]
    measured = np.any(
        [~np.isnan(values) for name, values in survey.fields.items() if name != "observed"], axis=(0, 2)
    )
    t = survey.t[measured]
    if (
        t.size > 2
        and (long := np.flatnonzero(np.diff(t) > 1.5 * np.quantile(np.diff(t), 0.5, method="lower"))).size
    ):
        gaps.append(
            "nothing between " + _some([f"{survey.when(t[k])} and {survey.when(t[k + 1])}" for k in long], 4)
        )
    return gaps or ["none"]


def _direction(survey: Survey, whole: Survey) -> list[str]:
    taken = survey.direction or "increasing"
    lines = [f"toward {_WAYS[taken]} x" + ("" if survey.direction else ", by default")]
    if whole.fields.keys() >= {"density", "flow"}:
        evidence = carried(whole.fields["density"], whole.fields["flow"])
        seen = "increasing" if evidence > 0 else "decreasing"
        if evidence and seen == taken:
            return [f"{lines[0]}; the balance of vehicles agrees (correlation {abs(evidence):.2f})"]
        if evidence:
            advice = f'Check, and give direction="{seen}".'
            return [
                *lines,
                f"BUT the balance of vehicles says {_WAYS[seen]} x (correlation {abs(evidence):.2f}). {advice}",
            ]
    field = next(values for name, values in whole.fields.items() if name != "observed")
    if len(waves := wave_directions(field)) == 2:
        return [
            *lines,
            "some waves then run with the traffic and some against the traffic, as in a jam with ripples.",
        ]
    if waves:
        along = waves == {taken == "increasing"}
        meaning = "with the traffic, as in free flow" if along else "against the traffic, as in a jam"
        other = "decreasing" if taken == "increasing" else "increasing"
        return [*lines, f'the waves then run {meaning}. If that is wrong, give direction="{other}".']
    return [lines[0] + "; the data do not show it" * (not survey.direction)]


def summary(survey: Survey, whole: Survey) -> dict[str, list[str]]:
    """Lines under their headings. `whole` is the survey with the quantities that can be derived."""
    lines = {"read": list(survey.notes), "times": [_axis(survey, "t")], "positions": [_axis(survey, "x")]}
    for name in whole.fields:
        if name != "observed":
            lines[name] = [
                _range(survey, name) if name in survey.fields else f"{_range(whole, name)} (derived)"
            ]
    suspects = [
        f"{reason}: x = {_some([f'{x:g}' for x in at])}" for reason, at in suspect_detectors(survey).items()
    ]
    return lines | {
        "direction": _direction(survey, whole),
        "gaps": _gaps(survey),
        "suspect": suspects or ["none"],
    }
