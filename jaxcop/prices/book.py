"""From the grid of a file of positions to a book."""

import re

import numpy as np
import pandas as pd

from jaxcop.prices import words
from jaxcop.prices.dates import counted_moments, dates_of_counts, parse_dates
from jaxcop.prices.grid import DATED, EMPTY, GAP, NUMBER, TEXT, Grid
from jaxcop.prices.layout import cell_numbers
from jaxcop.prices.options import Notes, Options
from jaxcop.prices.rows import numbers_in

_ROLES = {
    "asset": "ticker symbol asset instrument security stock ric code isin name",
    "amount": "amount amounts marketvalue mv value exposure notional position positions usd eur gbp",
    "shares": "shares quantity qty units sharecount numberofshares nshares count",
    "date": "date asof asofdate positiondate datum day",
    "side": "side direction longshort ls",
    "currency": "currency ccy",
    "weight": "weight weights percent allocation",
}
"""The headers of each kind of column. Where a file has several of one kind, the earliest word here is taken."""
_SIZES = {"amount", "shares"}
_SIGNS = {"long": 1, "l": 1, "buy": 1, "short": -1, "s": -1, "sell": -1}
_TOTALS = ("total", "grandtotal", "sum", "nettotal")
_FORMS = "Give it the columns asset and amount, or asset and shares, and maybe date; or a column of amounts per asset."


def book_of(grid: Grid, options: Options, notes: Notes) -> tuple[pd.Series | pd.DataFrame, bool]:
    """Give the book, and whether it counts shares."""
    filled = np.flatnonzero(grid.kinds.any(axis=1))
    numeric = (grid.kinds[filled] & NUMBER).any(axis=1)
    if not numeric.any():
        raise ValueError(f"It holds no numbers. {_FORMS}")
    head = _header_row(grid, filled[: numeric.argmax()])
    if np.any(filled < head):
        notes.add("Text above the header is left out.")
    rows = filled[filled > head]
    used = np.flatnonzero(grid.kinds[rows].any(axis=0)).tolist()
    titles = {j: grid.text(head, j) if head >= 0 else "" for j in used}
    if head >= 0 and (beyond := [j for j in used[1:] if not titles[j]]):
        row = rows[grid.kinds[rows, beyond[0]] > EMPTY][0]
        raise ValueError(
            f"{grid.line(row)} has more cells than the header. Put a number with commas in quotation marks."
        )
    roles = _roles(titles)
    texts = [j for j in used if (grid.kinds[rows, j] == TEXT).any() and j not in roles.values()]
    if "asset" not in roles and texts:
        roles["asset"] = texts[0]
    if "date" not in roles and (grid.kinds[rows, used[0]] == DATED).all():
        roles["date"] = used[0]
    if "asset" not in roles and roles.keys() & _SIZES and set(used) == set(roles.values()):
        raise ValueError(f"No column names the assets. {_FORMS}")
    if "asset" not in roles:
        return _wide(grid, rows, titles, roles.get("date"), options, notes), False
    if head < 0 and len(rest := set(used) - set(roles.values())) == 1:
        notes.warn("There is no header, so the numbers are taken for amounts of money. Head them amount or shares.")
        roles["amount"] = rest.pop()
    return _long(grid, rows, titles, roles, options, notes), "amount" not in roles


def _header_row(grid: Grid, above_numbers: np.ndarray) -> int:
    """Prefer a row that names the positions' size, since the first position may lack its number."""
    wide = [row for row in above_numbers[::-1] if np.count_nonzero(grid.kinds[row]) > 1]
    sized = (row for row in wide if _roles({j: grid.text(row, j) for j in range(grid.shape[1])}).keys() & _SIZES)
    return next(sized, wide[0] if wide else above_numbers.max(initial=-1))


def _header_word(title: str) -> str:
    """Reduce a header to one word, without a currency after it."""
    return re.sub(r"(?<=.)(?:usd|eur|gbp|chf|jpy)$", "", words.word(title.partition("(")[0]))


def _roles(titles: dict[int, str]) -> dict[str, int]:
    named = {_header_word(title): j for j, title in titles.items()}
    found = {role: [named[word] for word in known.split() if word in named] for role, known in _ROLES.items()}
    return {role: columns[0] for role, columns in found.items() if columns}


def _long(
    grid: Grid, rows: np.ndarray, titles: dict[int, str], roles: dict[str, int], options: Options, notes: Notes
) -> pd.Series | pd.DataFrame:
    if not roles.keys() & _SIZES:
        weights = " Pass weights as portfolio= (--weights)." if "weight" in roles else ""
        raise ValueError(f"No column says whether it holds money or shares. {_FORMS}{weights}")
    column = roles.get("amount", roles.get("shares", 0))
    if titles[column]:
        notes.add(f"The column {titles[column]!r} is read as {'money' if 'amount' in roles else 'numbers of shares'}.")
    read = [column, *(roles.get(role) for role in ("asset", "date", "side", "currency"))]
    if others := [title or f"column {j + 1}" for j, title in titles.items() if j not in read]:
        notes.add(f"These columns are left out: {', '.join(others)}.")
    totals = np.array([any(words.word(grid.text(row, j)) in _TOTALS for j in titles) for row in rows])
    if totals.any():
        notes.add(f"{grid.line(rows[totals][0])} is a total, and is left out.")
    rows = rows[~totals]
    for j in (j for j in read[:4] if j is not None):
        if (empty := grid.kinds[rows, j] <= (GAP if j == column else EMPTY)).any():
            raise ValueError(
                f"{grid.line(rows[empty][0])} has no {titles[j] or 'entry'}. Fill it in, or delete the line."
            )
    if "currency" in roles and len(currencies := set(grid.texts(rows, roles["currency"]))) > 1:
        raise ValueError(f"It has the currencies {', '.join(sorted(currencies))}. Convert the book and prices to one.")
    values = _amounts(grid, rows, {column: titles[column]}, options)[:, 0]
    if "side" in roles:
        values = _signed(values, grid, rows, roles["side"])
    lots = pd.Series(values, grid.texts(rows, roles["asset"]))
    if "date" not in roles:
        return lots.groupby(level=0, sort=False).sum()
    dates = _dates(grid, rows, roles["date"], options, notes)
    notes.add("Each date lists the whole book at its close, so an asset that it lacks is not held.")
    return lots.groupby([dates, lots.index]).sum().unstack(fill_value=0.0)


def _amounts(grid: Grid, rows: np.ndarray, titles: dict[int, str], options: Options) -> np.ndarray:
    if any("%" in text for j in titles for text in grid.texts(rows, j)):
        raise ValueError("It holds percentages. Give amounts of money, or pass weights as portfolio= (--weights).")
    return cell_numbers(grid, rows, titles, options)


def _signed(values: np.ndarray, grid: Grid, rows: np.ndarray, column: int) -> np.ndarray:
    signs = np.array([_SIGNS.get(words.word(side), 0) for side in grid.texts(rows, column)])
    if (unclear := (signs == 0) | ((signs > 0) & (values < 0))).any():
        row = rows[unclear][0]
        raise ValueError(
            f"{grid.line(row)} has the side {grid.text(row, column)!r}. Say short, or long if it is positive."
        )
    return signs * np.abs(values)


def _wide(
    grid: Grid, rows: np.ndarray, titles: dict[int, str], dated: int | None, options: Options, notes: Notes
) -> pd.Series | pd.DataFrame:
    assets = {j: title for j, title in titles.items() if j != dated}
    if not all(assets.values()) or (dated is None and len(rows) > 1):
        raise ValueError(f"No column names the assets. {_FORMS}")
    values = _amounts(grid, rows, assets, options)
    notes.add("Each column is read as an asset's amount of money.")
    if np.isnan(values).any():
        notes.warn(f"{np.isnan(values).sum():,} empty cell(s) are read as no position.")
    book = pd.DataFrame(np.nan_to_num(values), columns=list(assets.values()))
    if dated is None:
        return book.iloc[0].rename(None)
    dates = _dates(grid, rows, dated, options, notes)
    if dates.has_duplicates:
        raise ValueError(f"It has the date {dates[dates.duplicated()][0]:%Y-%m-%d} twice. Keep one row per date.")
    return book.set_axis(dates).sort_index()


def _dates(grid: Grid, rows: np.ndarray, column: int, options: Options, notes: Notes) -> pd.DatetimeIndex:
    kinds = grid.kinds[rows, column]
    if (kinds == NUMBER).all() and counted_moments(numbers := numbers_in(grid, rows, column)) is not None:
        return dates_of_counts(numbers, options, notes)
    if (undated := kinds & DATED == 0).any():
        raise ValueError(f"{grid.line(rows[undated][0])} has no readable date. Spell it like 2024-01-31.")
    return parse_dates(grid.cells(rows, column), grid.lines[rows], options, notes)
