"""A table of trajectories: a row for each sample of each vehicle."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from nlcl_jax.calibration.readers import names
from nlcl_jax.calibration.readers.cells import is_missing
from nlcl_jax.calibration.readers.codes import masked
from nlcl_jax.calibration.readers.options import Column, Options
from nlcl_jax.calibration.readers.table import SECOND, HeadedTable, listed
from nlcl_jax.calibration.surveys import edie
from nlcl_jax.calibration.surveys.conversion import factor
from nlcl_jax.calibration.surveys.survey import Survey
from nlcl_jax.calibration.units import unit

_STREAMS = ("location", "recording", "direction")  # columns whose values must not be binned together


def holds_trajectories(table: HeadedTable, roles: dict[str, Column], options: Options) -> bool:
    """Whether the table follows vehicles, and is not one of detectors that have a number."""
    if options.bins is not None or "vehicle" in roles:
        return True
    if any(role in roles or names.find(table.header, role) for role in ("density", "flow")):
        return False
    return bool(names.find(table.header, "vehicle")) and not (options.quantity or options.stations)


def _from_ngsim(table: HeadedTable, options: Options) -> tuple[HeadedTable, dict[str, Column]]:
    """NGSIM's files count frames of 0.1 s, afresh in each recording; the offset to Global_Time tells which."""
    at = {names.words(name): j for j, name in enumerate(table.header)}
    if not at.keys() >= {"vehicle id", "frame id", "local y"}:
        return table, {}
    if "global time" in at:
        values = table.read({"clock": at["global time"], "frame": at["frame id"]}, options).values
        body = table.body.copy()
        body[len(table.header)] = values["clock"] - 100 * values["frame"]
        table = replace(table, body=body, header=[*table.header, "recording"])
    return table, {"t": at["frame id"], "x": at["local y"]}


def _check_one_stream(table: HeadedTable, used: list[int], options: Options) -> None:
    chosen = [*used, *(table.column(name, name) for name in options.where or ())]
    streams = [j for j, name in enumerate(table.header) if names.words(name) in _STREAMS and j not in chosen]
    values = {str(table.header[j]): table.keys(j).value_counts().index.tolist() for j in streams}
    if mixed := {name: found for name, found in values.items() if len(found) > 1}:
        raise ValueError(
            f"the trajectories mix {' and '.join(f'{name} {listed(found)}' for name, found in mixed.items())}. "
            f"Choose, as with where={ {name: found[0] for name, found in mixed.items()} }."
        )


def _columns(table: HeadedTable, roles: dict[str, Column]) -> Iterator[int]:
    for role in ("vehicle", "t", "x"):
        if (column := table.column(role, roles.get(role))) is None:
            raise ValueError(
                f"trajectories need a {names.LABELS.get(role, role)} column, and none has that name. Give "
                "columns={'vehicle': ..., 't': ..., 'x': ...}, as names or as numbers from 0."
            )
        yield column


def read_trajectories(table: HeadedTable, roles: dict[str, Column], options: Options) -> Survey:
    """Density, flow and speed in the boxes `options.bins`, which are in the units of the result."""
    table, ngsim = _from_ngsim(table, options)
    table = table.only(options.where)
    who, when, where = _columns(table, ngsim | roles)
    _check_one_stream(table, [who, when, where], options)
    values, units, clock = table.read({"t": when, "x": where}, options)
    vehicle, labels = pd.factorize(table.body[who], use_na_sentinel=False)
    t, x = values["t"], masked(values["x"], options)
    known = np.isfinite(t + x) & ~np.array([is_missing(label) for label in labels])[vehicle]
    if not known.any():
        raise ValueError("no row has a vehicle, a time and a position.")

    units |= {"t": unit("0.1 s", "t")} if when == ngsim.get("t") else {}
    units |= options.given_units | ({"t": SECOND} if clock else {})
    in_frames = "t" in units and units["t"].name[0].isdigit()
    wanted = units | ({"t": SECOND} if in_frames else {}) | options.wanted_units
    t_factor, x_factor = (factor(units.get(axis), wanted.get(axis), axis) for axis in "tx")
    origin = t[known].min() if clock else 0.0
    legs = edie.legs_of(vehicle[known], (t[known] - origin) * t_factor, x[known] * x_factor)
    if options.bins is None:
        t_unit, x_unit = (f" {wanted[axis].name}" if axis in wanted else "" for axis in "tx")
        raise ValueError(
            f"these are trajectories of {len(labels):,} vehicles, spanning {np.ptp(legs.t):g}{t_unit} in t and "
            f"{np.ptp(legs.x):g}{x_unit} in x. Give bins=(dt, dx), the size of the boxes to average over."
        )
    survey = edie.binned(legs, options.bins, options.direction, wanted.get("t"), wanted.get("x"))
    if clock:
        survey = replace(
            survey, t=origin + survey.t / t_factor, units=survey.units | {"t": SECOND}, clock=clock
        )
    note = (
        f"trajectories of {len(labels):,} vehicles in {known.sum():,} rows, binned by Edie's definitions: "
        f"t from {table.name(when)}, x from {table.name(where)}"
    )
    return replace(survey, notes=(note,))
