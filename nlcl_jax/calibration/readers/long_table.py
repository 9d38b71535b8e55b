"""A long table: a row for each pair of time and position."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from nlcl_jax.calibration.readers.cells import is_word
from nlcl_jax.calibration.readers.codes import decoded
from nlcl_jax.calibration.readers.options import Column, Options
from nlcl_jax.calibration.readers.table import IF_MATRIX, HeadedTable, key, listed
from nlcl_jax.calibration.surveys.survey import QUANTITIES, Field, Survey, levels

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


def _placed(table: HeadedTable, roles: dict[str, Column], options: Options) -> tuple[HeadedTable, int]:
    """The table with a column of positions, which may come from the names of stations; and that column."""
    if not options.stations:
        x = table.column("x", roles.get("x"))
        if x is None:
            raise absent(table, "x or position or postmile")
        if all(is_word(cell) and cell[0].isalpha() for cell in table.body[x].iloc[:100]):
            raise ValueError(
                f"{table.name(x)} holds names, such as {table.body[x].iloc[0]!r}. Give {_STATIONS}."
            )
        return table, x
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
    if (body := body.dropna(subset=[column])).empty:
        raise ValueError("stations leaves out every station. Give their positions.")
    return replace(table, body=body), column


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


def _clash(table: HeadedTable, one: int, other: int, used: list[int], name: str, place: str) -> ValueError:
    rows = table.body.iloc[[one, other]].drop(columns=used)
    # Of the columns in which the rows differ, one with few values is the likeliest to be a lane or a day.
    differing = [j for j in rows if key(rows[j].iloc[0]) != key(rows[j].iloc[1])] if table.header else []
    cure = "Keep one, or add them up if they are lanes."
    if differing:
        j = min(differing, key=lambda j: table.body[j].nunique())
        cure = f"Choose rows, as with where={{{table.name(j)}: {key(rows[j].iloc[0])!r}}}, or add up lanes."
    plural = name.replace("density", "densitie") + "s"
    return ValueError(
        f"{table.place(one)} and {table.place(other)} give different {plural} for {place}. {cure}"
    )


def read_long(table: HeadedTable, roles: dict[str, Column], quantity: str | None, options: Options) -> Survey:
    """The fields of rows in any order; absent pairs are missing. `quantity` is what the table must hold."""
    if not table.header and not roles and table.body.shape[1] == 3:
        roles = {"t": 0, "x": 1, quantity or "density": 2}
    time = table.column("t", roles.get("t"))
    if time is None:
        raise absent(table, "t or time or timestamp")
    table, position = _placed(table, roles, options)
    columns, beside = _measured(table, roles, quantity, [time, position])
    columns = {"t": time, "x": position} | columns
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

    def gridded(role: str, cells: Float[np.ndarray, " rows"]) -> Field:
        cells = cells if role == "observed" else decoded(cells, role, options)
        field, known = np.full((t.size, x.size), np.nan), ~np.isnan(cells)
        field[i[known], j[known]] = cells[known]
        for one in np.flatnonzero(known & (field[i, j] != cells)).tolist():
            other = np.flatnonzero((i == i[one]) & (j == j[one]) & (cells == field[i, j]))[0]
            place = f"t = {survey.when(t[i[one]])}, x = {x[j[one]]:g}"
            raise _clash(table, one, other, list(columns.values()), role, place)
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
    if not fields.keys() & MEASURED:
        raise absent(table, "density or rho, speed or flow")
    layout = f"a long table of {i.size:,} rows: " + ", ".join(
        f"{r} from {table.name(c)}" for r, c in columns.items()
    )
    return replace(survey, fields=fields, units=units, notes=(layout, *notes), incidental=incidental)
