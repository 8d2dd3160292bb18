"""Dates as people spell them. It loads pandas, so import it only where there is a table."""

import re
from datetime import date

import numpy as np
import pandas as pd

_MONTHS = ("jan", "feb", "m(?:ar|är|rz)", "apr", "ma[iy]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_TIME = r"(?:,?[ t_]+\d{1,2}:\d\d[\d:.,]* ?(?:[ap]m)? ?(?:[a-z]{1,4})? ?(?:[+-]\d\d:?\d{0,2})?|t\d{6}z?|\.0+)$"
_NUMERIC = r"(?:\d{4}[-/. ]\d\d?[-/. ]\d\d?|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{4}|\d\d))\.?"
COMPACT = r"(?:18|19|20)\d\d[01]\d[0-3]\d"
_NAMED = (
    rf"(?:{_DAY}[-/. ]*{_MONTH}[-/, ]*\d{{2,4}}|{_MONTH}[-/ ]*{_DAY}[-/, ]+\d{{2,4}}|\d{{4}}[-/ ]{_MONTH}[-/ ]{_DAY})"
)
MONTHLY = rf"(?:(?:18|19|20)\d\d[-/m](?:0[1-9]|1[0-2])|(?:0?[1-9]|1[0-2])/(?:18|19|20)\d\d|{_MONTH}[- ]\d{{4}})"
DATE = rf"'?(?:{_WEEKDAY[1:]})?(?:(?:{_NUMERIC}|{COMPACT}|{_NAMED})(?:{_TIME[:-1]})?|{MONTHLY})"
_ISO = r"\d{4}-\d\d-\d\d"


class AmbiguousDates(ValueError):
    """Day and month could be read either way."""


def spelled_days(cells: pd.Series, lines: np.ndarray, dayfirst: bool | None) -> pd.Series:
    """Read distinct cells, whose index points into ``lines``."""
    if cells.str.match(_ISO).all():
        days = pd.to_datetime(cells.str[:10], format="%Y-%m-%d", errors="coerce")
        if days.notna().all():
            return days
    text = cells.str.lower().str.lstrip("'").str.replace(_WEEKDAY, "", regex=True).str.replace(_TIME, "", regex=True)
    parts = [_parts(each) for each in text]
    orders = {True: ["dmy"], False: ["mdy"], None: ["dmy", "mdy", "ymd"]}[dayfirst]
    readings = {order: _read(parts, order).set_axis(cells.index) for order in orders}
    best = max(readings.values(), key=pd.Series.count)
    if best.isna().any():
        line = best.index[best.isna()][0]
        raise ValueError(f"Line {lines[line]} has {cells[line]!r}, which is no date in the others' order. Correct it.")
    valid = [dates for dates in readings.values() if dates.notna().all()]
    # A reading that takes the day for a two-digit year scatters the rows over decades.
    shortest = min(dates.max() - dates.min() for dates in valid) + pd.Timedelta(days=366)
    valid = [d for d in valid if d.max() - d.min() <= shortest]
    for other in valid[1:]:
        if (differ := other != valid[0]).any():
            line = differ.idxmax()
            raise AmbiguousDates(
                f"Day and month are ambiguous: {cells[line]!r} on line {lines[line]} could be "
                f"{valid[0][line]:%d %B %Y} or {other[line]:%d %B %Y}. "
                "Pass dayfirst=True or False (--dayfirst or --monthfirst)."
            )
    return valid[0]


def hour_of_day(hour: pd.Series, half: pd.Series) -> pd.Series:
    """Read hours on a clock of 24, or of 12 where ``half`` is "am" or "pm"."""
    return hour.astype(float).where(half.isna(), hour.astype(float) % 12 + 12 * (half == "pm"))


def _parts(text: str) -> tuple[list[str], str | None]:
    """Return three numbers, and their order if the spelling shows it."""
    numbers = [text[:4], text[4:6], text[6:]] if re.fullmatch(COMPACT, text) else re.findall(r"\d+", text)
    month = [str(i) for i, name in enumerate(_MONTHS, 1) if re.search(name, text)][:1]
    if re.fullmatch(MONTHLY, text):
        return [*sorted(numbers + month, key=len), "1"], "myd"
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
