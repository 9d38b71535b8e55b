"""Reading the files of a survey: which layout each has, and joining them."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlcl_jax.calibration.readers import formats, names, wide_table
from nlcl_jax.calibration.readers.cells import Sheet
from nlcl_jax.calibration.readers.header import table_of
from nlcl_jax.calibration.readers.long_table import read_long
from nlcl_jax.calibration.readers.matrix import read_matrix
from nlcl_jax.calibration.readers.options import Column, ReadOptions
from nlcl_jax.calibration.readers.table import IF_MATRIX, SECOND, HeadedTable, as_cell
from nlcl_jax.calibration.readers.trajectories import holds_trajectories, read_trajectories
from nlcl_jax.calibration.surveys.survey import QUANTITIES, Survey, joined


def _name(source: object) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"


@contextmanager
def blamed(*sources: object) -> Iterator[None]:
    """Puts the names of the sources before the message of an error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"{' and '.join(_name(one) for one in sources if one is not None)}: {error}"
        ) from error


def _doubt_density(name: str, held: Collection[str], options: ReadOptions) -> None:
    """Warn if anything speaks against taking as density a source that does not say what it holds."""
    signs = {word.replace("velocity", "speed"): "its name" for word in names.words(Path(name).name).split()}
    if "density" in signs or "density" in options.given_units:
        return
    signs |= {quantity: f"the unit of {quantity}" for quantity in options.given_units.keys() - held}
    for quantity in ("flow", "speed"):
        if quantity in signs:
            options.use(f"units.{quantity}")
            warnings.warn(
                f'{name} is taken as density, in spite of {signs[quantity]}. Give quantity="{quantity}" or '
                'quantity="density".',
                stacklevel=2,
            )
            return


def _read_one(
    source: object, quantity: str | None, roles: dict[str, Column], options: ReadOptions
) -> tuple[Survey, bool]:
    """One source, in the units that it states or that are given; and whether it is only presumed to be density."""
    contents = formats.load(source, quantity, options)
    if options.is_matrix:
        survey, presumed = read_matrix(contents, quantity or "density", options), not quantity
    else:
        table = table_of(contents, options) if isinstance(contents, Sheet) else HeadedTable.of_frame(contents)
        if options.rows and not table.header:
            table = replace(table, header=table.body.iloc[0].tolist(), body=table.body.iloc[1:])
        if table.body.empty:
            raise ValueError(f"there is only one row. {IF_MATRIX}")
        if rows := wide_table.orientation(table.header, as_cell(table.body.iloc[0, 0]), options):
            long, quantity = wide_table.as_long(
                table.only(table.chosen(options.where)), rows, quantity, options
            )
            survey, presumed = read_long(long, {}, quantity or "density", options), not quantity
            note = f"a wide table, taken as {quantity or 'density'}, with a row for each {names.LABELS[rows]}"
            survey = replace(survey, notes=(note,))
        elif holds_trajectories(table, roles, options):
            return read_trajectories(table, roles, options), False
        else:
            survey = read_long(table.only(table.chosen(options.where)), roles, quantity, options)
            presumed = not (quantity or table.header or isinstance(options.columns, Mapping))
    given = {name: unit for name, unit in options.given_units.items() if name in ("t", "x", *survey.fields)}
    if survey.clock and given.get("t") != SECOND:
        given.pop("t", None)
    options.use(*(f"units.{name}" for name in given))
    incidental = survey.incidental and not given.keys() & {"speed", "flow"}
    return replace(survey, units=survey.units | given, incidental=incidental), presumed


def _warn_of_idle_options(survey: Survey, options: ReadOptions) -> None:
    known = QUANTITIES if len(survey.fields.keys() & QUANTITIES) > 1 else survey.fields
    options.use("to.t", "to.x")
    options.use("to.density", "scale", only_if="density" in known)
    options.use("speed_scale", only_if="speed" in known)
    # A table may have a column that was not recognised. A matrix hides nothing that a unit could be meant for.
    options.use(
        *(f"units.{name}" for name in QUANTITIES), only_if=options.is_matrix and "density" in survey.units
    )
    if idle := options.idle():
        warnings.warn(
            f"{' and '.join(idle)} had no effect, for the data were read as {'; '.join(survey.notes)}. If that is "
            f"right, leave {'them' if idle[1:] else 'it'} out.",
            stacklevel=4,
        )


def _warn_of_serial_dates(survey: Survey) -> None:
    """A spreadsheet counts days from 1900, and saves that count if a column has lost its format."""
    t, steps = survey.t, 86400 * np.diff(survey.t)
    fractions = steps.size and steps.min() <= 3600.5 and np.allclose(steps, steps.round(), rtol=0, atol=0.05)
    if fractions and "t" not in survey.units and 32874 < t[0] < t[-1] < 54789:  # 1990 to 2050
        warnings.warn(
            f"times such as {t[1]:.10g} may be a spreadsheet's dates, which count days. If so, give "
            "units={'t': 'day'} and to={'t': 's'}; if not, give their unit.",
            stacklevel=4,
        )


def _directed(survey: Survey, options: ReadOptions) -> Survey:
    """With the direction that is given, or that speeds show by being negative; those become positive."""
    speed = survey.fields.get("speed", np.zeros(0))
    if survey.direction or survey.incidental or not (speed < 0).any() or (speed > 0).any():
        return replace(survey, direction=survey.direction or options.direction)
    if options.direction == "increasing":
        raise ValueError(
            'the speeds are negative. Give direction="decreasing", or speeds with their sign changed.'
        )
    fields = {
        name: np.abs(field) if name in ("speed", "flow") else field for name, field in survey.fields.items()
    }
    return replace(survey, fields=fields, direction="decreasing")


def read_survey(first: object, others: Mapping[str, object], options: ReadOptions) -> Survey:
    """The first source, joined by those that hold one quantity each. A source of None is left out."""
    others = {quantity: source for quantity, source in others.items() if source is not None}
    if options.quantity in others:
        raise ValueError(
            f"the first file and another are both said to hold {options.quantity}. Leave one out."
        )
    roles = {
        role: column
        for role, column in options.roles(options.quantity or "density").items()
        if role not in others
    }
    with blamed(first):
        survey, presumed = _read_one(first, options.quantity, roles, options)
    if presumed:
        _doubt_density(_name(first), others, options)
    survey = replace(survey, notes=tuple(f"{_name(first)}: {note}" for note in survey.notes))
    for quantity, source in others.items():
        roles = {
            role: column
            for role, column in options.roles("density").items()
            if role == quantity or role not in QUANTITIES
        }
        if not isinstance(options.columns, Mapping | None) and isinstance(options.columns[2], int):
            roles[quantity] = options.columns[2]
        with blamed(source):
            other, _ = _read_one(source, quantity, roles, options)
        fields = {name: field for name, field in other.fields.items() if name in (quantity, "observed")}
        units = {name: unit for name, unit in other.units.items() if name in (quantity, "t", "x")}
        notes = tuple(f"{_name(source)}: {note}" for note in other.notes)
        with blamed(first, source):
            if options.is_matrix and (survey.t.size, survey.x.size) != (other.t.size, other.x.size):
                raise ValueError("the matrices differ in shape. Give two of the same times and positions.")
            survey = joined(survey, replace(other, fields=fields, units=units, notes=notes))
    _warn_of_idle_options(survey, options)
    _warn_of_serial_dates(survey)
    with blamed(first):
        return _directed(survey, options)
