"""Finding the dates, the names and the prices in a grid of text."""

import re

import pandas as pd

from jaxcop.prices.dates import COUNT, DATE, parse_dates
from jaxcop.prices.numbers import is_gap, is_number, parse_numbers
from jaxcop.runtime.messages import warn

_PRICES = (
    *("adjclose", "adjustedclose", "adjusted", "closeadj", "close", "closelast"),
    *("closingprice", "pxlast", "price", "last", "value", "return"),
)
_OTHER_FIELDS = ("open", "high", "low", "volume", "vol")
_TICKERS = ("ticker", "symbol", "asset", "instrument", "security", "stock", "isin", "permno", "id", "name")
_DATES = ("date", "datum", "day", "time", "timestamp", "datetime", "tradedate")


def price_table(
    grid: pd.DataFrame, asset: str, delimiter: str, field: str | None, dayfirst: bool | None, decimal: str | None
) -> pd.DataFrame:
    """A column per asset. ``asset`` names the only one of a file that has just fields, such as Open and Close."""
    when, dated = _date_column(grid)
    others = grid.drop(columns=when)
    numeric = others.apply(is_number)
    if not (dated & numeric.any(axis=1)).any():
        raise ValueError(
            "No row has both a date and a number. It needs a column of dates, and one of prices per asset."
        )
    head = others[(grid.index < (dated & numeric.any(axis=1)).idxmax()) & ~dated]
    below = grid.index > max(head.index, default=0)
    body = _data_rows(grid[below], dated, numeric, grid[~below])
    dates = parse_dates(body[when], dayfirst)
    filled = ~others.loc[body.index].apply(is_gap)
    header = _header(head.loc[:, filled.any()])
    if len(header) and (header.iloc[-1] == "").any():
        body = body.drop(columns=_row_counters(body, header))
    columns = [j for j in others if j in body and (filled[j].any() or (len(header) and head.loc[header.index[-1], j]))]
    names, fields = _names(head.loc[header.index, columns], asset)
    text = [j for j in columns if numeric.loc[body.index, j].sum() < 0.5 * filled[j].sum()]
    tickers = [j for word in _TICKERS for j in columns if _word(names[j]) == word] or (
        text if dates.has_duplicates else []
    )
    values = _price_columns(
        {j: fields[j] for j in columns if j not in tickers and (j not in text or not tickers)}, field
    )
    if not tickers and (stray := [j for j in values if j in text and not numeric.loc[body.index, j].any()]):
        warn(f"Columns without numbers are left out: {', '.join(repr(names[j]) for j in stray)}.")
        values = [j for j in values if j not in stray]
    if unnamed := [j for j in values if not names[j]]:
        line = filled[unnamed[0]].idxmax()
        raise ValueError(
            f"Line {line} has a value under no name. Name the column, or quote numbers that contain the delimiter."
        )
    prices = parse_numbers(body[values].set_axis([names[j] for j in values], axis=1), decimal, delimiter)
    if tickers:
        if len(values) != 1:
            raise ValueError(f"Which column holds the prices: {[names[j] for j in values]}? Pass field= (--field).")
        return _widened(prices[:, 0], dates, body[tickers[0]])
    _check_distinct(dates, body.index)
    alone = len(values) == 1 and fields == names and _word(names[values[0]]) in (*_PRICES, *_OTHER_FIELDS)
    return pd.DataFrame(prices, dates, [asset] if alone else [names[j] for j in values])


def _word(name: str) -> str:
    return re.sub(r"\W|_", "", name.lower())


def _date_column(grid: pd.DataFrame) -> tuple[int, pd.Series]:
    top = grid[:200]
    counts = top.apply(lambda column: column.str.fullmatch(DATE, case=False).sum())
    titled = [j for j in grid if top[j][:30].map(_word).isin(_DATES).any()]
    for j in titled:
        if counts[j] > 0.5 * counts.max():
            return j, grid[j].str.fullmatch(DATE, case=False)
        if top[j].str.fullmatch(COUNT).sum() > counts.max():
            return j, grid[j].str.fullmatch(COUNT)
    if titled and len(grid) == 1:
        raise ValueError("It has a header but no prices. Export it again, with its rows.")
    if not counts.any():
        raise ValueError("No column of dates was found. Add one, spelled like 2024-01-31.")
    return counts.idxmax(), grid[counts.idxmax()].str.fullmatch(DATE, case=False)


def _data_rows(rows: pd.DataFrame, dated: pd.Series, numeric: pd.DataFrame, above: pd.DataFrame) -> pd.DataFrame:
    """Without notes, repeated headers and totals."""
    last = dated[::-1].idxmax()
    headers = set(above.itertuples(index=False))
    for line in rows.index[~dated[rows.index] & numeric.loc[rows.index].any(axis=1)]:
        label = next(cell for cell in rows.loc[line] if cell)
        if tuple(rows.loc[line]) in headers:
            continue
        if line < last or re.search(r"\d", label):
            raise ValueError(
                f"Line {line} has numbers but no readable date; it begins {label!r}. Correct or delete it."
            )
        warn(f"Line {line} ({label!r}) has no date, and is left out.")
    return rows[dated[rows.index]]


def _header(head: pd.DataFrame) -> pd.DataFrame:
    """The last one or two rows above the data that have text over its columns."""
    full = head[(head != "").any(axis=1)]
    if len(full) > 1:
        upper = full.iloc[-2]
        lower = full.iloc[-1]
        layered = any(row.map(_word).isin(_OTHER_FIELDS + _PRICES[:5]).any() for row in (upper, lower))
        complete = (upper != "").all()
        if layered and (complete or lower[lower != ""].duplicated().any()):
            return full[-2:]
        if complete and not upper.duplicated().any() and lower.duplicated().any():  # the last row gives units
            return full[-2:-1]
    return full[-1:]


def _row_counters(body: pd.DataFrame, header: pd.DataFrame) -> list[int]:
    """Unnamed columns that only number the rows, as pandas and R write them."""
    unnamed = [j for j in header if not header[j].any() and body[j].str.fullmatch(r"\d{1,9}").all()]
    return [j for j in unnamed if body[j].astype(int).diff().abs().median() == 1]


def _names(header: pd.DataFrame, asset: str) -> tuple[dict[int, str], dict[int, str]]:
    """Each column's asset and its field. With one row of names they are the same."""
    if header.empty:
        names = {j: asset if header.shape[1] == 1 else f"{asset} {i + 1}" for i, j in enumerate(header)}
        return names, names
    if len(header) == 1:
        return (header.iloc[0].to_dict(),) * 2
    rows = [row.mask(row == "").ffill().fillna("") for _, row in header.iterrows()]  # merged cells
    rows.sort(key=lambda row: row.map(_word).isin(_OTHER_FIELDS + _PRICES).sum())
    return rows[0].to_dict(), rows[1].to_dict()


def _price_columns(fields: dict[int, str], field: str | None) -> list[int]:
    words = {j: _word(name) for j, name in fields.items()}
    if field is not None:
        if _word(field) not in words.values():
            raise ValueError(f"There is no field {field!r}, only {list(dict.fromkeys(fields.values()))}.")
        return [j for j in words if words[j] == _word(field)]
    known = [word in _PRICES + _OTHER_FIELDS for word in words.values()]
    # One such word among other names is a ticker, as LOW and OPEN are.
    for price in _PRICES if sum(known) >= min(2, len(known)) or {*_PRICES[:9]} & {*words.values()} else ():
        if price in words.values():
            return [j for j in words if words[j] == price]
    return list(words)


def _widened(prices: object, dates: pd.DatetimeIndex, tickers: pd.Series) -> pd.DataFrame:
    if (tickers == "").any():
        raise ValueError(f"Line {(tickers == '').idxmax()} has no ticker. Fill it in.")
    keys = pd.MultiIndex.from_arrays([dates, tickers.rename(None)])
    _check_distinct(keys, tickers.index)
    return pd.Series(prices, keys).unstack()[tickers.unique()]


def _check_distinct(keys: pd.Index, lines: pd.Index) -> None:
    if keys.has_duplicates:
        again = keys.duplicated().argmax()
        day = keys.get_level_values(0)[again]
        raise ValueError(
            f"Line {lines[again]} has the duplicate date {day:%Y-%m-%d}. Keep one price per asset and day."
        )
