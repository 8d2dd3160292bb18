"""The dates of a price file. A time of day and a zone are dropped, unless a timezone is asked for."""

from collections.abc import Sequence
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jaxcop.core.spelling import MONTHLY, hour_of_day, spelled_days
from jaxcop.prices.options import Notes, Options

_ZONED = r"(\d\d?):(\d\d)[\d:.,]* ?([ap]m)? ?(?:(?:utc|gmt|z)? ?([+-])(\d\d):?(\d\d)?|utc|gmt|z)$"
_TICKS_A_DAY = {1e8: 864e2, 1e11: 864e5, 1e14: 864e8, 1e17: 864e11}
"""Of Unix time in seconds and its thousandths, by the least value of each."""
_UNIX_DAY = 25569
"""A spreadsheet's number for 1 January 1970."""

Cell = str | float | date


def counted_moments(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Read a column as a spreadsheet's day numbers, as months like 202401, or as Unix time, if it can be one."""
    low = numbers.min()
    high = numbers.max()
    if low >= 10_000 and high < 80_000:
        return pd.to_datetime((numbers - _UNIX_DAY) // 1, unit="D")
    if low >= 180_001 and high < 210_000 and np.isin(numbers % 100, range(1, 13)).all():
        return pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m")
    for least, ticks in _TICKS_A_DAY.items():
        if low >= least and high < 42 * least:
            return pd.to_datetime(numbers * 864e2 // ticks, unit="s", utc=True)
    return None


def dates_of_counts(numbers: np.ndarray, options: Options, notes: Notes) -> pd.DatetimeIndex:
    moments = counted_moments(numbers)
    assert moments is not None
    notes.add(f"Numbers such as {numbers[0]:.15g} are read as dates, that one as {moments[0]:%Y-%m-%d}.")
    if moments.tz is None:
        return moments.as_unit("us")
    local = pd.Series(moments.tz_localize(None))
    return _in_zone(
        local.dt.normalize(), local - local.dt.normalize(), pd.Series(pd.Timedelta(0), local.index), options, notes
    )


def parse_dates(cells: Sequence[Cell], lines: np.ndarray, options: Options, notes: Notes) -> pd.DatetimeIndex:
    """Read typed dates and text alike. ``lines`` are for the errors."""
    keys = [(cell, cell.utcoffset() if isinstance(cell, datetime) else None) for cell in cells]
    numbers: dict[tuple, int] = {}
    codes = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    first_lines = lines[np.unique(codes, return_index=True)[1]]
    distinct = pd.Series([cell for cell, _ in numbers], dtype=object)
    typed = distinct.map(lambda cell: isinstance(cell, date)).astype(bool)
    parts = [_typed(distinct[typed])] if typed.any() else []
    if not typed.all():
        texts = distinct[~typed].map(lambda cell: cell if isinstance(cell, str) else f"{cell:.0f}")
        parts.append(_spelled(texts.astype(object), first_lines, options.dayfirst, notes))
    found = pd.concat(parts).loc[codes].reset_index(drop=True)
    return _in_zone(found["day"], found["time"], found["offset"], options, notes)


def _in_zone(days: pd.Series, times: pd.Series, offsets: pd.Series, options: Options, notes: Notes) -> pd.DatetimeIndex:
    """Return the dates as they are written, or else in the zone that was asked for. An offset is NaT without a zone."""
    zoned = offsets.notna()
    if options.timezone is not None and zoned.any():
        try:
            zone = ZoneInfo(options.timezone)
        except (KeyError, ValueError):
            raise ValueError(f"There is no timezone {options.timezone!r}. Give one such as 'Europe/Berlin'.") from None
        moments = (days + times - offsets).dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
        days = moments.dt.normalize().where(zoned, days)
    elif options.timezone is not None:
        notes.add("The dates have no zone, so timezone= changes nothing.")
    elif (late := (offsets == pd.Timedelta(0)) & (times >= pd.Timedelta(hours=10))).any():
        weekdays = set(days[late].dt.day_of_week)
        if 6 in weekdays and not weekdays >= {4, 5}:
            notes.warn(
                "The times are in UTC, and some fall on Sundays. Local midnight written in UTC puts each price a day "
                "early. Pass the market's timezone= (--timezone), such as 'Europe/Berlin'."
            )
        else:
            notes.add("The times are in UTC, and so are the dates. Pass timezone= for those of another zone.")
    return pd.DatetimeIndex(days, name=None).as_unit("us")


def _typed(cells: pd.Series) -> pd.DataFrame:
    moments = [cell if isinstance(cell, datetime) else datetime(cell.year, cell.month, cell.day) for cell in cells]
    local = pd.Series([moment.replace(tzinfo=None) for moment in moments], cells.index, "datetime64[us]")
    offsets = pd.Series([moment.utcoffset() for moment in moments], cells.index, "timedelta64[us]")
    return pd.DataFrame({"day": local.dt.normalize(), "time": local - local.dt.normalize(), "offset": offsets})


def _spelled(cells: pd.Series, lines: np.ndarray, dayfirst: bool | None, notes: Notes) -> pd.DataFrame:
    if cells.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
        no_time = pd.Series(pd.NaT, cells.index, "timedelta64[us]")
        return pd.DataFrame({"day": spelled_days(cells, lines, dayfirst), "time": no_time, "offset": no_time})
    text = cells.str.lower()
    hour, minute, half, sign, hours, minutes = (part for _, part in text.str.extract(_ZONED).items())
    time = pd.to_timedelta(60 * hour_of_day(hour, half) + minute.astype(float), unit="m")
    offset = (60 * hours.astype(float).fillna(0) + minutes.astype(float).fillna(0)) * np.where(sign == "-", -1, 1)
    if (monthly := text.str.fullmatch(f"'?{MONTHLY}")).any():
        notes.add(f"A month such as {cells[monthly].iloc[0]!r} is dated its first day.")
    day = spelled_days(cells, lines, dayfirst)
    return pd.DataFrame({"day": day, "time": time, "offset": pd.to_timedelta(offset, unit="m").where(time.notna())})
