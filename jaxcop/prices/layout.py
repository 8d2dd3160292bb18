"""From a grid to a table of prices. Every row and column is accounted for, and what is left out is noted."""

import numpy as np
import pandas as pd

from jaxcop.core.screens import MISSING_CODES
from jaxcop.prices.columns import Columns
from jaxcop.prices.dates import dates_of_counts, parse_dates
from jaxcop.prices.grid import GAP, NUMBER, Grid
from jaxcop.prices.headers import Heading, headings
from jaxcop.prices.numbers import BadNumber, parse_numbers
from jaxcop.prices.options import Notes, Options
from jaxcop.prices.rows import Body, find_body, numbers_in, runs_across, second_table, turned


def price_table(grid: Grid, alone: str, options: Options, notes: Notes) -> pd.DataFrame:
    """Return a column per asset.

    ``alone`` names the only one of a file that has just fields, such as Open and Close.
    """
    if options.layout == "transposed" or (options.layout is None and options.date_column is None and runs_across(grid)):
        grid = turned(grid, notes)
    body = find_body(grid, options, notes)
    main = next(iter(body.dated))
    columns = _columns(grid, body, alone, options, notes)
    owners = _owners(grid, body, list(columns.headings))
    rows = {j: body.rows[body.dated[j][body.rows]] for j in {main, *owners.values()}}
    dates = _dates(grid, body, rows, options, notes)
    names = columns.take_names(dates[main]) if len(rows) == 1 and len(rows[main]) == len(body.rows) else None
    assets = columns.take_prices(alone, long=names is not None)
    columns.report()
    for j in body.dated.keys() - {owners[j] for j in assets}:
        notes.add(f"The dates in column {j + 1} are left out. Pass date_column= to use them.")

    prices = cell_numbers(grid, body.rows, {j: columns.name(j) for j in assets}, options)
    for k, j in enumerate(assets):
        if (split := columns.splits.get(j)) and len(rows[owners[j]]) == len(body.rows):
            stated = cell_numbers(grid, body.rows, {split.column: split.title}, options)[:, 0]
            prices[:, k] = split.adjusted(prices[:, k], stated, dates[owners[j]], names, notes)
    tables = []
    for owner in dict.fromkeys(owners[j] for j in assets):
        own = [owners[j] == owner for j in assets]
        dated = body.dated[owner][body.rows]
        if (stray := ~dated & ~np.isnan(prices[:, own]).all(axis=1)).any():
            raise ValueError(f"{grid.line(body.rows[stray][0])} has a price but no date beside it. Fill it in.")
        if names is None:
            _check_distinct(dates[owner], grid, body, rows[owner])
            titles = [name for j, name in assets.items() if owners[j] == owner]
            tables.append(pd.DataFrame(prices[dated][:, own], dates[owner], titles, copy=False))
        else:
            tables.append(_widened(prices[:, 0], dates[owner], names, grid, body))
    if len(tables) > 1:
        notes.add("Each price is dated by the column of dates beside it.")
    return _without_codes(pd.concat(tables, axis=1, sort=True) if len(tables) > 1 else tables[0], options, notes)


def _columns(grid: Grid, body: Body, alone: str, options: Options, notes: Notes) -> Columns:
    used = grid.kinds[body.rows].any(axis=0)
    titled = grid.kinds[body.head[-1]] > 0 if len(body.head) else used
    candidates = [j for j in np.flatnonzero(used | titled).tolist() if j not in body.dated]
    found = headings(grid, body, candidates, options.field, notes)
    if found is None:
        columns = Columns(grid, body, {j: Heading("") for j in candidates if used[j]}, options, notes)
        if len(columns.headings) > 1:
            columns.drop_counters(before=min(body.dated))
        single = len(columns.headings) == 1
        columns.headings = {j: Heading(alone if single else f"{alone} {i + 1}") for i, j in enumerate(columns.headings)}
        notes.add("There is no header, so the assets are named after the file.")
        return columns
    filled = (grid.kinds[body.rows] > GAP).any(axis=0)
    columns = Columns(grid, body, {j: found[j] for j in candidates if filled[j] or found[j].title}, options, notes)
    columns.drop_dates()
    columns.drop_counters()
    columns.refuse_unnamed()
    return columns


def _owners(grid: Grid, body: Body, columns: list[int]) -> dict[int, int]:
    """Give each column its column of dates: its own, where every asset has one, and otherwise the main one."""
    main = next(iter(body.dated))
    dated = np.array(sorted(body.dated))
    if len(dated) == 1:
        return dict.fromkeys(columns, main)
    numeric = [j for j in columns if (grid.kinds[body.rows, j] & NUMBER).any()]
    dates_follow = bool(numeric) and numeric[0] < dated[0] and numeric[-1] < dated[-1]
    nearest = np.searchsorted(dated, columns) - (not dates_follow)
    owners = dict(zip(columns, dated[np.clip(nearest, 0, len(dated) - 1)].tolist(), strict=True))

    def is_a_history(j: int) -> bool:
        cells = grid.cells(body.rows[body.dated[j][body.rows]], j)
        return len(set(cells)) > 0.9 * len(cells)

    owning = {owners[j] for j in numeric}
    histories = {j for j in owning if is_a_history(j)}
    return {j: owner if len(histories) > 1 and owner in histories else main for j, owner in owners.items()}


def _dates(
    grid: Grid, body: Body, rows: dict[int, np.ndarray], options: Options, notes: Notes
) -> dict[int, pd.DatetimeIndex]:
    """Read all the columns of dates together, so that one which settles the order of day and month does so for all."""
    if body.counted:
        return {j: dates_of_counts(numbers_in(grid, own, j), options, notes) for j, own in rows.items()}
    firsts, codes = zip(*(grid.distinct(own, j) for j, own in rows.items()), strict=True)
    cells = [cell for j, own in zip(rows, firsts, strict=True) for cell in grid.cells(own, j)]
    dates = parse_dates(cells, grid.lines[np.concatenate(firsts)], options, notes)
    starts = np.cumsum([0, *map(len, firsts[:-1])])
    return {j: dates[start + own] for j, start, own in zip(rows, starts, codes, strict=True)}


def cell_numbers(grid: Grid, rows: np.ndarray, titles: dict[int, str], options: Options) -> np.ndarray:
    cells = np.ix_(rows, np.array(list(titles)))
    prices = grid.typed[cells]
    written = (grid.kinds[cells] > GAP) & np.isnan(prices)
    if written.any():
        try:
            prices[written] = parse_numbers(
                grid.words.take(grid.places[cells][written]), options.decimal, grid.delimiter
            )
        except BadNumber as bad:
            place, message = bad.args
            i, k = np.argwhere(written)[place]
            j, name = list(titles.items())[k]
            where = f"{grid.text(rows[i], j)!r} on {grid.line(rows[i]).lower()}, column {name!r},"
            raise ValueError(message.replace("{}", where)) from None
    return prices


def _without_codes(table: pd.DataFrame, options: Options, notes: Notes) -> pd.DataFrame:
    given = options.na_values
    codes = MISSING_CODES if given is None else pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").dropna()
    coded = np.isin(table.to_numpy(), codes)
    if not coded.any():
        return table
    if given is None:
        rows = coded.argmax(axis=0)
        places = [
            f"{table.iat[rows[j], j]:g} in {table.columns[j]} on {table.index[rows[j]]:%Y-%m-%d}"
            for j in np.flatnonzero(coded.any(axis=0))[:5]
        ]
        notes.warn(
            f"{coded.sum():,} cell(s) hold a usual code for a missing value, and are read as gaps: "
            f"{', '.join(places)}. "
            "Pass na_values= to name the codes yourself."
        )
    return table.mask(coded)


def _widened(
    prices: np.ndarray, dates: pd.DatetimeIndex, names: pd.Categorical, grid: Grid, body: Body
) -> pd.DataFrame:
    if "" in names.categories:
        raise ValueError(f"{grid.line(body.rows[np.argmax(names == '')])} has no ticker. Fill it in.")
    places, days = pd.factorize(dates, sort=True)
    _check_distinct(pd.MultiIndex([days, names.categories], [places, names.codes]), grid, body, body.rows)
    table = np.full((len(days), len(names.categories)), np.nan)
    table[places, names.codes] = prices
    return pd.DataFrame(table, days, names.categories)


def _check_distinct(keys: pd.Index, grid: Grid, body: Body, rows: np.ndarray) -> None:
    if not keys.has_duplicates:
        return
    again = keys.duplicated().argmax()
    between = body.breaks[(body.breaks > rows[again - 1]) & (body.breaks < rows[again])]
    if len(between):
        raise second_table(grid, between[0])
    day = keys.get_level_values(0)[again]
    raise ValueError(
        f"{grid.line(rows[again])} has the duplicate date {day:%Y-%m-%d}. Keep one price per asset and day, "
        "or give the column of assets with name_column=."
    )
