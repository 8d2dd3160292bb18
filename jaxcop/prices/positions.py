"""Reading a file of positions."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcop.core.inputs import Labels, as_pandas
from jaxcop.prices.options import Notes, Options

if TYPE_CHECKING:
    import pandas as pd


def read_positions(
    source: str | os.PathLike,
    prices: "pd.DataFrame | None" = None,
    *,
    base: str | None = None,
    size_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> "pd.Series | pd.DataFrame":
    """Read a book as amounts of money: a Series by asset, or a DataFrame with a row for each date's close.

    The file has a row per position, with its asset and its amount, number of shares or DV01, and maybe a date, a side,
    a multiplier and a currency; or a column of amounts per asset. Each date lists the whole book, and lots of one asset
    add up. A file whose columns disagree is refused. The options that are not described are those of `read_prices`.

    Parameters
    ----------
    prices
        Shares and other currencies are valued at these, as by `market_values`.
    base
        The currency to convert to, such as "USD". The prices need a column such as EURUSD or USDJPY for each other one,
        and the book gains a position in it.
    size_column
        The header of the one column to take the sizes from, where others disagree with it or are not known.
    """
    # These load pandas and pyarrow, which `import jaxcop` must not.
    from jaxcop.prices.book.pricing import priced_book
    from jaxcop.prices.book.reading import holdings_of
    from jaxcop.prices.files import read_grid

    prices = as_pandas(prices)
    path = Path(source).expanduser()
    options = Options(dayfirst=dayfirst, decimal=decimal, sheet=sheet, encoding=encoding, delimiter=delimiter)
    notes = Notes(path.name)
    try:
        priced = None if prices is None else Labels.of(prices).names
        holdings = holdings_of(read_grid(path, options, notes), options, notes, size_column, priced)
        book = priced_book(holdings, prices, base, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    book.attrs["notes"] = notes.lines
    return book
