"""Dates and times of day, as seconds."""

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from nlcl_jax.calibration.readers.cells import is_clock, is_missing, locate
from nlcl_jax.calibration.surveys.survey import TimeStamps

DAY = 86400.0
Seconds = Float[np.ndarray, " n"]
_TIME_OF_DAY = r"^(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?$"
_NUMERIC_DATE = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d),?(.*)"
_ZONE = r":\d\d(?:[.,]\d+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"


def holds_clock(column: pd.Series) -> bool:
    """Whether the column holds dates or times of day, by the most of its first cells."""
    if column.dtype.kind in "fiumM":
        return column.dtype.kind in "mM"
    cells = [cell for cell in column.iloc[:100] if not is_missing(cell)]
    return 2 * sum(map(is_clock, cells)) > len(cells)


def _are_dates(column: pd.Series, form: str | None) -> bool:
    """A column called day may hold weekdays or counts, which are no dates."""
    return bool(holds_clock(column) or "%d" in (form or "") or re.fullmatch(r"\d{8}", str(column.iloc[0])))


def _since_1970(dates: pd.Series) -> Seconds:
    return (pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def _times_of_day(texts: pd.Series) -> Seconds:
    parts = texts.str.lower().str.extract(_TIME_OF_DAY)
    hour, minute, second = (parts[k].str.replace(",", ".").astype(float) for k in range(3))
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * (parts[3] == "p"))
    return (3600 * hour + 60 * minute + second.fillna(0)).to_numpy()


def _parsed(texts: pd.Series, form: str) -> Seconds:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a zone's abbreviation; what is not read is reported
        return _since_1970(pd.to_datetime(texts, format=form, utc=True, errors="coerce"))


def _dates(texts: pd.Series) -> Seconds:
    """Dates in any form. Where the order of day and month is open, all orders must give the same intervals."""
    zoned = texts.str.contains(_ZONE, case=False)
    if zoned.any() and not zoned.all():
        raise ValueError(
            f"{texts[zoned].iloc[0]!r} has a time zone, but {texts[~zoned].iloc[0]!r} has none. Use one form."
        )
    parts = texts.str.extract(_NUMERIC_DATE)
    if parts[0].isna().all():
        # Left to itself, pandas would give a lone time of day the date of today.
        return _parsed(texts.where(texts.map(is_clock) & ~texts.str.match(r"\d+:")), "mixed")
    readings = []
    for year, month, day in [(2, 1, 0)] if "." in texts.iloc[0][:3] else [(2, 0, 1), (2, 1, 0), (0, 1, 2)]:
        years = parts[year].where(parts[year].str.len() == 4, "20" + parts[year])
        days = _parsed(years + "-" + parts[month] + "-" + parts[day], "%Y-%m-%d")
        readings.append(days + _parsed("1970-01-01 " + parts[3], "mixed"))
    whole = [reading for reading in readings if not np.isnan(reading).any()]
    if any(np.ptp(reading - whole[0]) > 1e-3 for reading in whole):
        raise ValueError(
            f"dates such as {texts.iloc[0]!r} leave open which number is the day. Give their format, such as "
            'time_format="%d/%m/%Y %H:%M" or time_format="%m/%d/%Y %H:%M".'
        )
    return min(readings, key=lambda reading: np.isnan(reading).sum())


def _past_midnight(times: Seconds) -> Seconds:
    """Times of day, with a day added to those that the order of the rows puts after midnight."""
    known = times[~np.isnan(times)]
    if np.ptp(known) <= DAY / 2 or known.max() >= DAY:
        return times
    for ordered in (known, known[::-1]):
        unrolled = ordered + DAY * (ordered < ordered[0])
        in_order = (np.diff(pd.unique(unrolled)) > 0).all() and unrolled[-1] == unrolled.max()
        if in_order and np.ptp(unrolled) <= np.ptp(known):
            return times + DAY * (times < ordered[0])
    if np.diff(np.unique(known)).max() > DAY / 2 and (np.diff(pd.unique(known)) < 0).any():
        raise ValueError(
            "the times of day may or may not pass midnight. Sort the rows by time, or add dates."
        )
    return times


def seconds(
    column: pd.Series, form: str | None, dates: pd.Series | None = None
) -> tuple[Seconds, TimeStamps]:
    """Seconds since 1970 or since midnight, and which of the two. `dates` may go with times of day."""
    if column.dtype.kind == "M":
        return _since_1970(column), "date"
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(), None
    cells = column.astype(str).str.removesuffix(".0").mask(column.isna())
    if (
        dates is not None
        and _are_dates(dates, form)
        and cells.iloc[:100].str.lower().str.match(_TIME_OF_DAY).any()
    ):
        cells = dates.astype(str).str.replace(r"[ T]00:00:00$", "", regex=True) + " " + cells
    index, distinct = pd.factorize(
        cells.mask(cells.isin([cell for cell in cells.unique() if is_missing(cell)]))
    )
    texts = pd.Series(distinct, dtype=str)
    if texts.empty:
        raise ValueError("the column of times is empty.")
    if form:
        values, dated = _parsed(texts, form), bool(re.search("%[dj]", form))
        values = values if dated else values % DAY
    else:
        values = _times_of_day(texts)
        dated = 2 * np.isnan(values).sum() > values.size
        values = _dates(texts) if dated else values
    if np.isnan(values).any():
        raise ValueError(
            f"{locate(cells, texts[np.isnan(values)].iloc[0])} is not a date or a clock time "
            + (
                f"of the form {form!r}."
                if form
                else 'like the others. Correct it, or give time_format="...".'
            )
        )
    values = np.append(values, np.nan)[index]
    return (values, "date") if dated else (_past_midnight(values), "time of day")
