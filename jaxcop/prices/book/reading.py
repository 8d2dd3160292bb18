"""From the grid of a file of positions to what is held."""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.prices import words
from jaxcop.prices.book.currencies import agreed, mark_in
from jaxcop.prices.book.headers import SIZES
from jaxcop.prices.book.sizes import DV01, MONEY, SHARES, sized_lots
from jaxcop.prices.book.table import FORMS, Table
from jaxcop.prices.book.totals import without_totals
from jaxcop.prices.grid import DATED, EMPTY, NUMBER, TEXT, Grid
from jaxcop.prices.options import Notes, Options

_OTHER_DATES = re.compile("trade|purchase|acquir|open|expir|matur|settle|quote|price", re.IGNORECASE)
_QUOTES_WITHIN = pd.Timedelta(days=10)
_READ_AS = {
    MONEY: "money",
    SHARES: "numbers of shares or contracts",
    DV01: "the loss if a yield rises by a basis point",
}


class Holdings(NamedTuple):
    kinds: pd.DataFrame
    """A row for each asset, unit and currency."""
    sizes: pd.DataFrame
    """A column for each of those, and a row for each date; or just one if the book has no dates."""

    @property
    def is_dated(self) -> bool:
        return isinstance(self.sizes.index, pd.DatetimeIndex)


def holdings_of(
    grid: Grid, options: Options, notes: Notes, size_column: str | None, priced: Collection[str] | None
) -> Holdings:
    table = _with_roles(Table.of(grid, options, notes), size_column)
    if not table.columns("asset"):
        if table.columns(*SIZES) and not table.columns(None) and len(table.columns(*SIZES)) == 1:
            raise ValueError(f"No column names the assets. {FORMS}")
        return _wide(table)
    if not table.columns(*SIZES):
        weights = " Pass weights as portfolio= (--weights)." if table.columns("weight") else ""
        raise ValueError(f"No column says whether it holds money or shares. {FORMS}{weights}")
    _refuse_percentages(table, table.columns(*SIZES))
    return _long(without_totals(table, priced))


def _with_roles(table: Table, size_column: str | None) -> Table:
    """Settle the roles that the headers leave open."""
    for j in table.columns(*SIZES, "price", "multiplier", "rate"):
        if not (table.kinds(j) & NUMBER).any() and (table.kinds(j) == TEXT).any():
            table = table.with_role(j, None)
    texts = [j for j in table.columns(None) if (table.kinds(j) == TEXT).any()]
    if not table.columns("asset") and texts:
        table = table.with_role(texts[0], "asset")
    first = next(iter(table.headers))
    is_dated = (table.kinds(first) == DATED).all() and not _OTHER_DATES.search(table.headers[first].title)
    if not table.columns("as_of", "date") and is_dated:
        table = table.with_role(first, "date")
    if not table.columns("asset") or not any((table.kinds(j) == TEXT).any() for j in table.columns("asset")):
        if not table.columns(*SIZES):  # an asset may be called like a role
            for j in table.columns("asset"):
                table = table.with_role(j, None)
        if not table.columns("asset"):
            return table
    if not table.has_header and len(table.columns(None)) == 1:
        table.notes.warn(
            "There is no header, so the numbers are taken for amounts of money. Head them amount or shares."
        )
        table = table.with_role(table.columns(None)[0], "money")
    for j in table.columns("position"):
        if table.columns("price") and not table.columns("money", "notional", "shares") and size_column is None:
            raise ValueError(f"Beside a price, {table.title(j)!r} may be money or shares. Head it amount or shares.")
        counts = table.columns("money", "notional", "multiplier") and not table.columns("shares")
        table = table.with_role(j, "shares" if counts else "money")
    return table if size_column is None else _with_one_size(table, size_column)


def _with_one_size(table: Table, name: str) -> Table:
    """Leave out every other column of numbers, but for a multiplier and a DV01, which the size does not replace."""
    chosen = [j for j in table.columns(*SIZES) if words.word(table.title(j)) == words.word(name)]
    if not chosen:
        sizes = [table.title(j) for j in table.columns(*SIZES)]
        raise ValueError(f"size_column={name!r} is none of its columns of money or shares, {sizes}. {FORMS}")
    for j in table.columns(*SIZES, "price", None):
        is_unit = words.word(table.title(j)) in words.UNITS
        if j != chosen[0] and table.headers[j].role != "dv01" and ((table.kinds(j) == NUMBER).any() or is_unit):
            table = table.with_role(j, "weight")
    return table


def _refuse_percentages(table: Table, columns: list[int]) -> None:
    if any("%" in text for j in columns for text in table.texts(j)):
        raise ValueError("It holds percentages. Give amounts of money, or pass weights as portfolio= (--weights).")


def _long(table: Table) -> Holdings:
    column = table.columns("asset")[0]
    table.refuse(
        table.kinds(column) == EMPTY,
        f"has no {table.headers[column].title or 'asset'}. Fill it in, or delete the line.",
    )
    lots = sized_lots(table).assign(asset=table.texts(column))
    sizes = " and ".join(repr(table.title(j)) for j in table.columns(*SIZES))
    if table.has_header:
        table.notes.add(f"The positions in {sizes} are read as {'; or '.join(lots.unit.map(_READ_AS).unique())}.")
    if others := [table.title(j) for j in [*table.columns(None, "weight"), *table.columns("asset")[1:]]]:
        table.notes.add(f"These columns give no size: {', '.join(others)}.")
    dates = _book_dates(table, lots.asset)
    kinds = lots.drop(columns="size")
    codes = kinds.groupby(list(kinds), sort=False).ngroup()
    summed = lots["size"].groupby([np.zeros(len(lots), int) if dates is None else dates, codes]).sum()
    return Holdings(kinds.drop_duplicates(ignore_index=True), summed.unstack(fill_value=0.0))


def _book_dates(table: Table, assets: pd.Series) -> pd.DatetimeIndex | None:
    """Return the close at which each row stands, unless the dates are only those of each asset's last quote."""
    if not table.columns("as_of", "date"):
        return None
    column = table.columns("as_of", "date")[0]
    dates = table.dates(column)
    books = list(assets.groupby(dates).agg(frozenset))
    carried = [bool(earlier & later) for earlier, later in pairwise(books)]
    if table.headers[column].role == "as_of" or 2 * sum(carried) >= len(carried):
        table.notes.add("Each date lists the whole book at its close, so an asset that it lacks is not held.")
        return dates
    if (
        table.columns("price")
        and dates.max() - dates.min() <= _QUOTES_WITHIN
        and sum(map(len, books)) == assets.nunique()
    ):
        table.notes.add(f"The column {table.title(column)!r} dates each asset's price, so all the rows are one book.")
        return None
    raise ValueError(
        f"The dates in {table.title(column)!r} list different assets, so they may date trades or quotes, and not whole "
        "books. Head the column 'as of' if each date lists the whole book, or 'trade date' if all the rows are held."
    )


def _wide(table: Table) -> Holdings:
    dated = next(iter(table.columns("as_of", "date")), None)
    columns = [j for j in table.headers if j != dated]
    if not all(table.headers[j].title for j in columns) or (dated is None and len(table.rows) > 1):
        raise ValueError(f"No column names the assets. {FORMS}")
    _refuse_percentages(table, columns)
    for j in table.columns(*SIZES):
        table = table.with_role(j, None)
    values = table.numbers(columns)
    table.notes.add("Each column is read as an asset's amount of money.")
    if np.isnan(values).any():
        table.notes.warn(f"{np.isnan(values).sum():,} empty cell(s) are read as no position.")
    values = np.nan_to_num(values)
    if words.word(table.title(columns[-1])) in ("total", "sum") and np.allclose(
        values[:, :-1].sum(axis=1), values[:, -1], atol=0.5
    ):
        table.notes.add(f"The column {table.title(columns.pop())!r} is the total of the others, and is left out.")
    currencies = [agreed(map(mark_in, set(table.texts(j).str.strip("0123456789.,-() ")))) for j in columns]
    if None in currencies:
        raise ValueError(
            f"The column {table.title(columns[currencies.index(None)])!r} has several currencies. Use one."
        )
    kinds = {"unit": MONEY, "currency": currencies, "stated_in": currencies, "is_paid_for": True}
    sizes = pd.DataFrame(values[:, : len(columns)], None if dated is None else table.dates(dated))
    if sizes.index.has_duplicates:
        raise ValueError(
            f"It has the date {sizes.index[sizes.index.duplicated()][0]:%Y-%m-%d} twice. Keep one row per date."
        )
    return Holdings(pd.DataFrame(kinds | {"asset": list(map(table.title, columns))}), sizes.sort_index())
