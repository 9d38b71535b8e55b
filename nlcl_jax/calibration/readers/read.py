"""`read_measurements`. It loads pandas only when it is called."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from nlcl_jax.calibration.measurements import Measurements
from nlcl_jax.calibration.readers.options import Bins, Column, Missing, ReadOptions
from nlcl_jax.calibration.surveys.conversion import to_measurements
from nlcl_jax.calibration.surveys.survey import Survey

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FileName = str | os.PathLike[str]
InMemory: TypeAlias = "pd.DataFrame | xr.Dataset | xr.DataArray | np.ndarray | Mapping[str, np.ndarray]"
Source: TypeAlias = "str | os.PathLike[str] | InMemory"


def measurements_of(survey: Survey, options: ReadOptions) -> Measurements:
    """What a fit gets from a survey. A lone speed must have been asked for."""
    held = survey.fields.keys() - {"observed"}
    if "density" not in held and not held >= {"speed", "flow"} and options.quantity != "speed":
        raise ValueError(
            f"no column is named density, and {' and '.join(sorted(held))} alone does not give it. Add a file "
            "with speed= or flow= (--speed or --flow), or give columns={'density': name}."
            + ' To use speed alone, give quantity="speed".'
            * ("speed" in held)
        )
    return to_measurements(survey, options.wanted_units, options.scale, options.speed_scale)


def read_measurements(
    path: Source,
    *,
    speed: "Source | None" = None,
    flow: "Source | None" = None,
    quantity: Literal["density", "speed", "flow"] | None = None,
    rows: Literal["t", "x"] | None = None,
    dt: float | None = None,
    dx: float | None = None,
    t0: float = 0.0,
    x0: float = 0.0,
    scale: float = 1.0,
    speed_scale: float = 1.0,
    units: Mapping[str, str] | None = None,
    to: Mapping[str, str] | None = None,
    direction: Literal["increasing", "decreasing"] | None = None,
    missing: Missing | None = None,
    columns: Sequence[Column] | Mapping[str, Column] | None = None,
    where: Mapping[str, object] | None = None,
    stations: Mapping[Column, float] | None = None,
    bins: Bins | None = None,
    sheet: str | int | None = None,
    time_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: tuple[int, int] | None = None,
    blank: Literal["skip", "missing"] | None = None,
) -> Measurements:
    """Read density, or any two of density, speed and flow, from a table, a matrix or trajectories.

    Args:
        path: a text, xlsx, npy, npz, mat, NetCDF or Parquet file, which may be compressed; or a DataFrame,
            an xarray object, an array or a dictionary of arrays.
        speed, flow: further sources, which hold that quantity. The options apply to them too.
        quantity: what `path` holds, if it does not say so itself. Left out, that is density.
        rows: "t" if each row is one time, "x" if each row is one position.
        dt, dx: the spacings of a matrix without coordinates; negative if it runs backwards.
        t0, x0: the time and position of the first entry of that matrix.
        scale: a last factor on the density.
        speed_scale: a factor that brings the speed to units of x per unit of t, in place of `units`.
        units: the units of "t", "x", "density", "speed" and "flow" in the files. They overrule a header's.
        to: the units wanted for "t", "x" and "density". Left out, the numbers stay those of the file.
        direction: "decreasing" if traffic runs toward lower positions. Then x is minus the position.
        missing: numbers or words that mark a missing value. Empty cells, NaN and NA always do.
        columns: names or numbers from 0, as (t, x, density) or in a dictionary with any of the keys "t",
            "date", "x", "y", "station", "vehicle", "density", "speed" and "flow". The header tells the others.
        where: the rows to keep, as {column: value or list of values}.
        stations: the position of each station, by its name.
        bins: the boxes (dt, dx) for trajectories, in the units of the result. Each is a width or the edges.
        sheet: the sheet of a workbook, by name or number from 0.
        time_format: the form of the dates, as for `strptime`, where the file leaves it open.
        decimal: the decimal mark, where the file leaves it open.
        skip: how many rows and columns of labels the matrix starts with. Titles do not count.
        blank: what a row or column of empty cells in a matrix is.

    Raises `ValueError`, naming the cause, if a file is malformed or could be read in two ways. A warning
    names any option that had no effect on these files.
    """
    given = locals()
    options = ReadOptions(**{name: given[name] for name in ReadOptions.__annotations__})
    from nlcl_jax.calibration.readers.survey import blamed, read_survey

    survey = read_survey(path, {"speed": speed, "flow": flow}, options)
    with blamed(path, speed, flow):
        return measurements_of(survey, options)
