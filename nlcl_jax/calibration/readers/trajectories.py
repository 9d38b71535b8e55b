"""A table of trajectories: a row for each sample of each vehicle."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from nlcl_jax.calibration.readers import names
from nlcl_jax.calibration.readers.cells import is_missing
from nlcl_jax.calibration.readers.codes import masked
from nlcl_jax.calibration.readers.options import Column, ReadOptions
from nlcl_jax.calibration.readers.table import SECOND, HeadedTable, listed
from nlcl_jax.calibration.surveys import edie
from nlcl_jax.calibration.surveys.conversion import factor
from nlcl_jax.calibration.surveys.survey import Survey
from nlcl_jax.calibration.units import Unit, unit

_STREAMS = ("location", "recording", "direction")  # columns whose values must not be binned together
STRAIGHT = 5.0  # a road within this many degrees of the x axis lies along it: lengths differ by 0.4%
BENT = 0.03  # the share of the squared travel across the road from which it is not straight


def holds_trajectories(table: HeadedTable, roles: dict[str, Column], options: ReadOptions) -> bool:
    """Whether the table follows vehicles, and is not one of detectors that have a number."""
    if options.bins is not None or "vehicle" in roles:
        return True
    if any(role in roles or names.find(table.header, role) for role in ("density", "flow")):
        return False
    return bool(names.find(table.header, "vehicle")) and not (options.quantity or options.stations)


def _from_ngsim(table: HeadedTable, options: ReadOptions) -> tuple[HeadedTable, dict[str, Column]]:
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


def _check_one_stream(table: HeadedTable, used: list[int], options: ReadOptions) -> None:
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


def _seen_elsewhere(
    whole: HeadedTable,
    chosen: Bool[np.ndarray, " rows"],
    who: int,
    axes: dict[str, int],
    options: ReadOptions,
) -> Bool[np.ndarray, "chosen 2"]:
    """For each chosen row, whether the vehicle's sample before it, and the one after it, are rows left out."""
    if not chosen.all():
        with suppress(ValueError):  # the other rows may be of another kind
            values = whole.read(axes, options).values
            return edie.changes(pd.factorize(whole.body[who])[0], values["t"], values["x"], chosen)[chosen]
    return np.zeros((chosen.sum(), 2), dtype=bool)


def _along_road(
    table: HeadedTable,
    column: int,
    samples: tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]],
    length: Unit | None,
    roles: dict[str, Column],
    options: ReadOptions,
) -> tuple[Float[np.ndarray, " rows"], str]:
    """The distance along the road, and how it was found. The `samples` are the vehicle, t and x of each row."""
    (vehicle, t, x), name = samples, table.name(column)
    given = table.column("y", roles["y"]) if "y" in roles else None
    other = next(iter(names.across(table.header, column)), None) if given is None and table.header else given
    if other is None:
        return x, name
    options.use("columns.y")
    try:
        values, units, _ = table.read({"x": other}, options)
    except ValueError:
        if given is None:
            return x, name
        raise
    y = masked(values["x"], options) * (units["x"].size / length.size if length and "x" in units else 1.0)
    (cos, sin), scatter = edie.heading(vehicle, t, x, y)
    both, askew = f"{name} and {table.name(other)}", cos < np.cos(np.radians(STRAIGHT))
    if scatter > BENT:
        warnings.warn(
            f"in {both} the tracks do not follow one straight road, so speed comes out too low and density too "
            "high. Add a column with the distance along the road, and name it in columns={'x': ...}.",
            stacklevel=2,
        )
    angle = f"the tracks run at {np.degrees(np.arctan2(abs(sin), cos)):.0f}° to the axis of {name}"
    choice = f"columns={{'x': {table.label(column)}, 'y': {table.label(other)}}}"
    if given is None and askew and scatter <= BENT:
        taken = (
            "which is taken alone" if "x" in roles else f"so the position is measured along them from {both}"
        )
        warnings.warn(
            f"{angle}, {taken}. Give {choice} if these are the coordinates of a map; otherwise remove "
            f"{table.name(other)}.",
            stacklevel=2,
        )
    if given is None and (not askew or scatter > BENT or "x" in roles):
        return x, name
    return cos * x + sin * y, f"{both}, along the road"


def read_trajectories(table: HeadedTable, roles: dict[str, Column], options: ReadOptions) -> Survey:
    """Density, flow and speed in the boxes `options.bins`, which are in the units of the result."""
    whole, ngsim = _from_ngsim(table, options)
    table = whole.only(chosen := whole.chosen(options.where))
    who, when, where = _columns(table, ngsim | roles)
    _check_one_stream(table, [who, when, where], options)
    values, units, clock = table.read({"t": when, "x": where}, options)
    vehicle, labels = pd.factorize(table.body[who], use_na_sentinel=False)
    t, x = values["t"], masked(values["x"], options)
    length = options.given_units.get("x", units.get("x"))
    x, source = (
        (x, table.name(where))
        if ngsim
        else _along_road(table, where, (vehicle, t, x), length, roles, options)
    )
    options.use("columns.vehicle", "columns.t", "columns.x", "units.x")
    options.use("units.t", only_if=not clock or options.given_units.get("t") == SECOND)
    known = np.isfinite(t + x) & ~np.array([is_missing(label) for label in labels])[vehicle]
    if not known.any():
        raise ValueError("no row has a vehicle, a time and a position.")

    units |= {"t": unit("0.1 s", "t")} if when == ngsim.get("t") else {}
    units |= options.given_units | ({"t": SECOND} if clock else {})
    in_frames = "t" in units and units["t"].name[0].isdigit()
    wanted = units | ({"t": SECOND} if in_frames else {}) | options.wanted_units
    t_factor, x_factor = (factor(units.get(axis), wanted.get(axis), axis) for axis in "tx")
    origin = t[known].min() if clock else 0.0
    elsewhere = _seen_elsewhere(whole, chosen, who, {"t": when, "x": where}, options)[known]
    legs = edie.legs_of(vehicle[known], (t[known] - origin) * t_factor, x[known] * x_factor, elsewhere)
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
        f"t from {table.name(when)}, x from {source}"
    )
    return replace(survey, notes=(note,))
