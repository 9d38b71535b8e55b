"""Dates and times of day, as seconds.

Left to itself, pandas guesses the order of day and month for each cell anew, and takes UTC+1 as an hour behind
UTC. So zones, weekdays and dates of numbers alone are read here, for the whole column at once.
"""

import calendar
import datetime
import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from nlcl_jax.calibration.readers.cells import check_calculated, is_clock, is_missing, locate
from nlcl_jax.calibration.surveys.survey import TimeStamps

DAY = 86400.0
THURSDAY = 3  # the weekday on which 1970 began
Seconds = Float[np.ndarray, " n"]
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY = rf"\(?\b({'|'.join(_WEEKDAYS)})[a-z]*\b[.,)]*"
_TIME_OF_DAY = r"^(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?$"
_NUMERIC_DATE = r"^(|.*[ ,])(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?![\d:])(.*)"
_ZONE = (
    r"^(?P<local>.*?\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]\.?m\.?)?) ?\(?(?P<name>z|utc|[a-z]{2,3}t)? ?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?(?: ?[(\[][a-z][^()\[\]]*[)\]]| [a-z]{2,3}t)?"
    r"(?P<year> \d{4})?$"
)
# The hours by which a zone is ahead of UTC. Such names are not unique, so they count only where a column has several.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
# A spreadsheet's time of day that has run past 24:00 comes as a date in the first month of its calendar.
_OVERRUN = r"^(1900|1904)-01-(\d\d)(?:[t ](.*))?$"
_STRPTIME_START = calendar.timegm((1900, 1, 1, 0, 0, 0))  # the day of a time that is parsed without a date


def holds_clock(column: pd.Series) -> bool:
    """Whether the column holds dates or times of day, by the most of its first cells."""
    if column.dtype.kind in "fiumM":
        return column.dtype.kind in "mM"
    cells = [cell for cell in column.iloc[:100] if not is_missing(cell)]
    return 2 * sum(map(is_clock, cells)) > len(cells)


def holds_dates(column: pd.Series) -> bool:
    """A column called day may hold weekdays or counts, which are no dates."""
    return bool(holds_clock(column) or re.fullmatch(r"\d{8}(\.0)?", str(column.iloc[0])))


def _since_1970(dates: pd.Series) -> Seconds:
    return (pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def _parsed(texts: pd.Series, form: str) -> Seconds:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what is not read is reported
        dates = pd.to_datetime(texts, format=form, utc=True, errors="coerce")
    return _since_1970(
        dates.where(dates.dt.year.between(1700, 2200))
    )  # a date without its year is put in year 1


def _times_of_day(texts: pd.Series) -> Seconds:
    parts = texts.str.extract(_TIME_OF_DAY)
    hour, minute, second = (parts[k].str.replace(",", ".").astype(float) for k in range(3))
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * (parts[3] == "p"))
    return (3600 * hour + 60 * minute + second.fillna(0)).to_numpy()


def _without_zones(texts: pd.Series) -> tuple[pd.Series, Seconds]:
    """The local times, and how far each is ahead of UTC."""
    parts = texts.str.extract(_ZONE)
    zoned = parts["name"].notna() | parts["sign"].notna()
    if not zoned.any():
        return texts, np.zeros(len(texts))
    if not zoned.all():
        raise ValueError(
            f"{texts[zoned].iloc[0]!r} has a time zone, but {texts[~zoned].iloc[0]!r} has none. Use one form."
        )
    hours = parts["hours"].astype(float) + parts["minutes"].astype(float).fillna(0) / 60
    hours = hours.where(parts["sign"] == "+", -hours)
    if hours.isna().all() and parts["name"].nunique() == 1:
        hours = hours.fillna(0)
    hours = hours.fillna(parts["name"].map(_ZONES).astype(float))
    if hours.isna().any():
        raise ValueError(
            f"the time zone of {texts[hours.isna()].iloc[0]!r} is not known. Write it as an offset, such as +01:00."
        )
    return parts["local"] + parts["year"].fillna(""), 3600 * hours.to_numpy()


def _dates(texts: pd.Series) -> Seconds:
    """Dates in any form. Where the order of day and month is open, all orders must give the same intervals."""
    weekdays = (
        texts.str.extract(_WEEKDAY)[0].map({name: k for k, name in enumerate(_WEEKDAYS)}).to_numpy(float)
    )
    bare = texts.str.replace(_WEEKDAY, "", regex=True).str.strip(" ,")
    before, *numbers, after = (part for _, part in bare.str.extract(_NUMERIC_DATE).items())
    if before.isna().all():
        # pandas would give a lone time of day the date of today.
        return _parsed(
            bare.where(bare.map(is_clock) & ~bare.str.fullmatch(r"[\d:.]+ ?([ap]m)?")).str.upper(), "mixed"
        )
    clock = _times_of_day((before + after).str.strip(" ,t-").replace("", "0:00"))
    unread = np.isnan(clock) & before.notna()
    clock = np.where(unread, _parsed("1970-01-01 " + (before + after).where(unread), "mixed"), clock)
    dotted = bare.str.contains(r"(?:^|[ ,])\d\d?\.\d\d?\.").all()
    readings = []
    for year, month, day in [(2, 1, 0)] if dotted else [(2, 0, 1), (2, 1, 0), (0, 1, 2)]:
        years = numbers[year].where(numbers[year].str.len() == 4, "20" + numbers[year])
        readings.append(_parsed(years + "-" + numbers[month] + "-" + numbers[day], "%Y-%m-%d"))
    whole = [days for days in readings if not np.isnan(days).any()]
    on_their_weekdays = [days for days in whole if ((days // DAY + THURSDAY) % 7 == weekdays).all()]
    whole = on_their_weekdays or whole
    if any(np.ptp(days - whole[0]) > 0 for days in whole):
        raise ValueError(
            f"dates such as {texts.iloc[0]!r} leave open which number is the day. Give their format, such as "
            'time_format="%d/%m/%Y %H:%M" or time_format="%m/%d/%Y %H:%M".'
        )
    return clock + min(whole or readings, key=lambda days: np.isnan(days).sum())


def _as_written(texts: pd.Series) -> tuple[Seconds, bool]:
    """The seconds that the texts say, and whether they have dates."""
    texts, ahead = _without_zones(texts.str.lower())
    values = _times_of_day(texts)
    if not np.isnan(values).all():
        year, day, time = (part for _, part in texts.str.extract(_OVERRUN).items())
        overrun = DAY * (day.astype(float) - (year == "1904")) + _times_of_day(time.fillna("0:00"))
        values = np.fmin(values, overrun.to_numpy())
    dated = 2 * np.isnan(values).sum() > values.size
    return (_dates(texts) if dated else values) - ahead, dated


def _in_format(texts: pd.Series, form: str) -> tuple[Seconds, bool]:
    """As `_as_written`, by a format of `strptime`."""
    if re.fullmatch(r"(%[YymdHMS])+", form):  # as a number, 0115 has lost its zero, and would be read as 11:5
        texts = texts.str.zfill(len(datetime.datetime(2000, 1, 1).strftime(form)))
    values = _parsed(texts, form)
    dated = bool(re.search("%[dj]", form) or (np.abs(values - _STRPTIME_START) > 2 * DAY).any())
    return (values if dated else values % DAY), dated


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


def _texts(column: pd.Series) -> pd.Series:
    cells = column.astype(str).str.removesuffix(".0").mask(column.isna())
    return cells.mask(cells.isin([cell for cell in cells.unique() if is_missing(cell)]))


def _read(column: pd.Series, form: str | None) -> tuple[Seconds, bool]:
    """The seconds in one column, and whether they count from 1970. Each distinct text is parsed once."""
    if column.dtype.kind == "M":
        return _since_1970(column), True
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(), False
    index, distinct = pd.factorize(cells := _texts(column))
    if (texts := pd.Series(distinct, dtype=object)).empty:
        raise ValueError("the column of times is empty.")
    for text in texts[texts.str.startswith("=")]:
        check_calculated(cells, text)
    values, dated = _in_format(texts, form) if form and form != "mixed" else _as_written(texts)
    if np.isnan(values).any():
        like = f"of the form {form!r}." if form else 'like the others. Correct it, or give time_format="...".'
        raise ValueError(
            f"{locate(cells, texts[np.isnan(values)].iloc[0])} is not a date or a clock time {like}"
        )
    return np.append(values, np.nan)[index], dated


def _halves(form: str | None) -> tuple[str | None, str | None]:
    """The parts of a format for a column of dates and for one of times."""
    date, *time = re.split(r"[ T,]*(?=%[HIX])", form or "", maxsplit=1)
    return date or None, "".join(time) or None


def midnights(dates: pd.Series, form: str | None) -> Seconds:
    """The start of each day, in seconds since 1970."""
    if dates.dtype.kind == "M":
        return _since_1970(dates.dt.tz_localize(None).dt.normalize())
    texts = _texts(dates).str.replace(r",?[ T]\d+:\d\d.*", "", regex=True)
    form = _halves(form)[0] or ("%Y%m%d" if texts.dropna().str.fullmatch(r"\d{8}").all() else None)
    return _read(texts, form)[0]


def seconds(
    column: pd.Series, form: str | None, dates: pd.Series | None = None
) -> tuple[Seconds, TimeStamps]:
    """Seconds since 1970 or since midnight, and which of the two. `dates` go with times that have none."""
    if dates is not None and column.dtype.kind not in "mM":
        try:
            values, dated = _read(column, _halves(form)[1])
        except ValueError:  # the whole format may be that of the one column
            if not form:
                raise
        else:
            if not dated:
                return values + midnights(dates, form), "date"
    values, dated = _read(column, form)
    if dated or column.dtype.kind == "m":
        return values, "date" if dated else None
    return _past_midnight(values), "time of day"
