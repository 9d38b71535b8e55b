"""A long table: a row for each pair of time and position."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nlcl_jax.calibration.measurements import SpaceTime
from nlcl_jax.calibration.readers import times
from nlcl_jax.calibration.readers.cells import UncalculatedError, is_word
from nlcl_jax.calibration.readers.codes import decoded
from nlcl_jax.calibration.readers.options import Column, ReadOptions
from nlcl_jax.calibration.readers.table import IF_MATRIX, HeadedTable, key, listed
from nlcl_jax.calibration.surveys.survey import QUANTITIES, Survey, levels

MEASURED = (*QUANTITIES, "occupancy")
_STATIONS = "stations={name: position, ...}"


def absent(table: HeadedTable, wanted: str) -> ValueError:
    """The error for a column that is needed and not found."""
    if not table.header:
        return ValueError(
            f"there are {table.body.shape[1]} columns and no header, where a long table has t, x and density. "
            f'{IF_MATRIX} If its first row and column are coordinates, give only rows="t" or rows="x". '
            "Otherwise give columns=(t, x, density) as numbers from 0."
        )
    stations = f"If rows or columns are named for stations, give {_STATIONS}. " * wanted.startswith("x")
    return ValueError(
        f"no column is named {wanted}; the header has {listed(table.header)}. Give columns=(t, x, density) as "
        f'names, or as numbers from 0. {stations}If the header holds coordinates, give rows="t" or rows="x". '
        + IF_MATRIX
    )


def _placed(
    table: HeadedTable, roles: dict[str, Column], options: ReadOptions
) -> tuple[HeadedTable, int, pd.Series]:
    """The table with a column of positions, which may come from stations; that column; and what it held."""
    if not options.stations:
        options.use("columns.x", only_if="x" in roles)
        x = table.column("x", roles.get("x"))
        if x is None:
            raise absent(table, "x or position or postmile")
        if all(is_word(cell) and cell[0].isalpha() for cell in table.body[x].iloc[:100]):
            raise ValueError(
                f"{table.name(x)} holds names, such as {table.body[x].iloc[0]!r}. Give {_STATIONS}."
            )
        return table, x, table.body[x]
    options.use("columns.station" if "station" in roles else "columns.x", only_if=roles)
    options.use("stations")
    column = table.column("station", roles.get("station", roles.get("x")))
    column = table.column("x") if column is None else column
    if column is None:
        raise absent(table, "station or detector")
    keys, positions = table.keys(column), {key(name): x for name, x in options.stations.items()}
    if unplaced := [repr(name) for name in keys.unique() if name not in positions]:
        raise ValueError(
            f"stations gives no position for {listed(unplaced)}. Add one, or nan to leave a station out."
        )
    body = table.body.copy()
    body[column] = keys.map(positions).astype(float)
    if not (placed := body[column].notna().to_numpy()).any():
        raise ValueError("stations leaves out every station. Give their positions.")
    return replace(table, body=body[placed]), column, keys[placed]


def _measured(
    table: HeadedTable, roles: dict[str, Column], quantity: str | None, axes: list[int]
) -> tuple[dict[str, int], list[str]]:
    """The columns of what was measured and asked for, and the roles that may be found beside them."""
    needed = [role for role in QUANTITIES if role in roles or role == quantity]
    if quantity is None and "density" not in roles and table.column("density") is not None:
        needed.insert(0, "density")
    needed = needed if "density" in needed or quantity else list(QUANTITIES)
    columns = {role: j for role in needed if (j := table.column(role, roles.get(role))) is not None}
    rest = [j for j in table.body if j not in axes]
    if quantity and quantity not in columns:
        if len(rest) != 1 or any(table.column(role) == rest[0] for role in MEASURED):
            raise absent(table, quantity)
        columns[quantity] = rest[0]
    if len({*axes, *columns.values()}) < len(axes) + len(columns):
        raise ValueError("columns must name different columns for t, x and what was measured.")
    return columns, [role for role in (*MEASURED, "observed") if role not in needed]


def _cure(table: HeadedTable, rows: list[int], used: list[int], places: Int[np.ndarray, " rows"]) -> str:
    """How to be rid of one of two rows for the same time and position, and keep the rest of the road."""
    keys = {j: table.keys(j) for j in table.body if j not in used}
    keys = {j: column for j, column in keys.items() if column.iloc[rows].nunique() == 2}
    # Of the columns in which the rows differ, one with few values is the likeliest to be a lane or a day.
    for j, column in sorted(keys.items(), key=lambda item: item[1].nunique()):
        kept, dropped = column.iloc[rows]
        if 2 * np.unique(places[column == kept]).size > places.max() + 1:
            return f"Choose rows, as with where={{{table.label(j)}: {kept!r}}}, or add up lanes."
        if (column.groupby(places).nunique().sum() == column.nunique()) and column.nunique() < len(
            column
        ) / 1.5:
            others = listed([repr(name) for name in column.unique() if name != dropped])
            return (
                f"{table.name(j)} has both {kept} and {dropped} there. Leave one out, as with "
                f"where={{{table.label(j)}: [{others}]}}, or place them with {_STATIONS}."
            )
    return "Keep one, or add them up if they are lanes."


def read_long(
    table: HeadedTable, roles: dict[str, Column], quantity: str | None, options: ReadOptions
) -> Survey:
    """The fields of rows in any order; absent pairs are missing. `quantity` is what the table must hold."""
    if not table.header and not roles and table.body.shape[1] == 3:
        roles = {"t": 0, "x": 1, quantity or "density": 2}
    time = table.column("t", roles.get("t"))
    if time is None and table.header:  # whatever its name, the only column of clock times will do
        clocks = [j for j in table.body if times.holds_clock(table.body[j])]
        time = clocks[0] if len(clocks) == 1 else None
    if time is None:
        raise absent(table, "t or time or timestamp")
    table, position, stations = _placed(table, roles, options)
    columns, beside = _measured(table, roles, quantity, [time, position])
    columns = {"t": time, "x": position} | columns
    options.use(*(f"columns.{role}" for role in columns if role in roles and role != "x"))
    values, units, clock = table.read(columns, options)
    for row in np.flatnonzero(~np.isfinite(values["t"] + values["x"])).tolist():
        raise ValueError(f"{table.place(row)} lacks its time or position. Fill it in or drop it.")
    (t, i), (x, j) = levels(values["t"]), levels(values["x"])
    if t.size * x.size > 20 * i.size:
        raise ValueError(
            f"{i.size} rows have {t.size} different times and {x.size} different positions, so they do not lie "
            "on a grid. Check the order of the columns. If they are trajectories, name the vehicle's column, "
            f"as in columns={{'vehicle': 0, 't': 1, 'x': 2}}. {IF_MATRIX}"
        )
    survey = Survey(t, x, {}, units, clock)

    def gridded(role: str, cells: Float[np.ndarray, " rows"]) -> SpaceTime:
        cells = cells if role == "observed" else decoded(cells, role, options)
        field, known = np.full((t.size, x.size), np.nan), ~np.isnan(cells)
        field[i[known], j[known]] = cells[known]
        for one in np.flatnonzero(known & (field[i, j] != cells)).tolist():
            other = np.flatnonzero((i == i[one]) & (j == j[one]) & (cells == field[i, j]))[0]
            place = f"t = {survey.when(t[i[one]])}, x = {x[j[one]]:g}"
            cure = _cure(table, [one, other], list(columns.values()), j)
            if options.stations and len(there := stations[j == j[one]].unique()) > 1:
                cure = f"stations puts {listed(there)} there. Move one, or give it nan to leave it out."
            plural = role.replace("density", "densitie") + "s"
            raise ValueError(
                f"{table.place(one)} and {table.place(other)} give different {plural} for {place}. {cure}"
            )
        return field

    fields = {role: gridded(role, values[role]) for role in columns if role not in ("t", "x")}
    incidental, notes = list(fields) == ["density"], []
    for role in beside:  # a fault in a column that nobody asked for must not cost the others
        try:
            if (column := table.column(role)) is not None and column not in columns.values():
                extra = table.read(columns | {role: column}, options)
                fields[role] = gridded(role, extra.values[role])
                columns[role], units = column, extra.units
        except ValueError as error:
            notes.append(f"the {role} is left out: {error}")
            if isinstance(error, UncalculatedError):
                warnings.warn(notes[-1], stacklevel=2)
    if not fields.keys() & MEASURED:
        raise absent(table, "density or rho, speed or flow")
    layout = f"a long table of {i.size:,} rows: " + ", ".join(
        f"{r} from {table.name(c)}" for r, c in columns.items()
    )
    return replace(survey, fields=fields, units=units, notes=(layout, *notes), incidental=incidental)
