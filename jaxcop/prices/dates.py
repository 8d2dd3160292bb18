"""Dates as people spell them. A time of day and a zone are dropped, so the date is the local one."""

import re
from datetime import date

import pandas as pd

_MONTHS = ("jan", "feb", "m(?:ar|är|rz)", "apr", "ma[iy]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_TIME = r"(?:,?[ t_]+\d{1,2}:\d\d[\d:.,]* ?(?:[ap]m)? ?(?:[a-z]{1,4})? ?(?:[+-]\d\d:?\d{0,2})?|t\d{6}z?|\.0+)$"
_NUMERIC = r"(?:\d{4}[-/. ]\d\d?[-/. ]\d\d?|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{4}|\d\d))\.?"
_COMPACT = r"(?:18|19|20)\d\d[01]\d[0-3]\d"
_NAMED = (
    rf"(?:{_DAY}[-/. ]*{_MONTH}[-/, ]*\d{{2,4}}|{_MONTH}[-/ ]*{_DAY}[-/, ]+\d{{2,4}}|\d{{4}}[-/ ]{_MONTH}[-/ ]{_DAY})"
)
DATE = rf"'?(?:{_WEEKDAY[1:]})?(?:{_NUMERIC}|{_COMPACT}|{_NAMED})(?:{_TIME[:-1]})?"
COUNT = r"(?:[1-7]\d{4}|\d{9,10}|\d{12,13})(?:[.,]\d+(?:e0)?)?"
"""A spreadsheet's day number, or Unix seconds or milliseconds. It is a date only under a header that says so."""


def parse_dates(cells: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    """``cells`` is indexed by line number, for the errors."""
    if cells.str.fullmatch(COUNT).all() and not cells.str.fullmatch(DATE).any():
        counts = cells.str.replace(",", ".").astype(float)
        days = (counts / 86400).where(counts < 1e11, counts / 864e5).where(counts > 1e5, counts - 25569)
        return pd.DatetimeIndex(pd.to_datetime(days // 1, unit="D"), name="date").as_unit("us")
    distinct = cells.drop_duplicates()
    text = distinct.str.lower().str.lstrip("'").str.replace(_WEEKDAY, "", regex=True).str.replace(_TIME, "", regex=True)
    parts = [_parts(each) for each in text]
    orders = {True: ["dmy"], False: ["mdy"], None: ["dmy", "mdy", "ymd"]}[dayfirst]
    readings = {order: _read(parts, order).set_axis(distinct.index) for order in orders}
    best = max(readings.values(), key=pd.Series.count)
    if best.isna().any():
        line = best.index[best.isna()][0]
        raise ValueError(f"Line {line} has {cells[line]!r}, which is no date in the order of the others. Correct it.")
    valid = [dates for dates in readings.values() if dates.notna().all()]
    # A reading that takes the day for a two-digit year scatters the rows over decades.
    shortest = min(dates.max() - dates.min() for dates in valid) + pd.Timedelta(days=366)
    valid = [d for d in valid if d.max() - d.min() <= shortest]
    for other in valid[1:]:
        if (differ := other != valid[0]).any():
            line = differ.idxmax()
            raise ValueError(
                f"Day and month are ambiguous: {cells[line]!r} on line {line} could be {valid[0][line]:%d %B %Y} or "
                f"{other[line]:%d %B %Y}. Pass dayfirst=True or False (--dayfirst or --monthfirst)."
            )
    return pd.DatetimeIndex(cells.map(valid[0].set_axis(distinct)), name="date").as_unit("us")


def _parts(text: str) -> tuple[list[str], str | None]:
    """Three numbers, and their order if the spelling shows it."""
    numbers = [text[:4], text[4:6], text[6:]] if re.fullmatch(_COMPACT, text) else re.findall(r"\d+", text)
    month = [str(i) for i, name in enumerate(_MONTHS, 1) if re.search(name, text)][:1]
    if len(numbers + month) != 3:
        return ["0"] * 3, None
    if month:
        return numbers + month, "ydm" if len(numbers[0]) == 4 else "dym"
    return numbers, "ymd" if len(numbers[0]) == 4 else None


def _read(parts: list[tuple[list[str], str | None]], order: str) -> pd.Series:
    rows = [dict(zip(known or order, map(int, numbers), strict=True)) for numbers, known in parts]
    table = pd.DataFrame(rows).rename(columns={"y": "year", "m": "month", "d": "day"})
    century = 100 * (19 + (table.year <= date.today().year % 100 + 1))
    table["year"] += century.where(table.year < 100, 0)
    return pd.to_datetime(table.where(table.day.between(1, 31) & table.month.between(1, 12)), errors="coerce")
