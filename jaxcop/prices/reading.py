"""Reading price files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcop.runtime.messages import check_choice

if TYPE_CHECKING:
    import pandas as pd

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def read_prices(
    source: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    field: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Daily prices as a DataFrame with a column per asset, oldest first, and NaN in the gaps.

    ``source`` is a CSV, TSV, xlsx or Parquet file, a list of them, or a folder. A table may be wide, long (date,
    ticker, price), or a download with fields such as Open and Close. A file holds up to 200 MB and 20 million cells.

    Parameters
    ----------
    field
        The field to take; by default the adjusted close, or else the close.
    dayfirst, decimal
        The order of day and month, and the decimal mark. An error asks for them if a file leaves them open.
    sheet, encoding
        Needed only for a workbook with several tables, or text that is not UTF-8, UTF-16 or Windows-1252.
    """
    import pandas as pd

    from jaxcop.prices.grids import read_grid
    from jaxcop.prices.layout import price_table

    check_choice(decimal, "decimal", (None, ".", ","))
    check_choice(dayfirst, "dayfirst", (None, True, False))
    tables = []
    for path in _files(source):
        try:
            grid, delimiter = read_grid(path, sheet, encoding)
            tables.append(price_table(grid, path.stem, delimiter, field, dayfirst, decimal))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    prices = pd.concat(tables, axis=1, sort=True).sort_index().rename_axis(index="date", columns=None)
    if prices.columns.has_duplicates:
        raise ValueError(
            f"The asset {prices.columns[prices.columns.duplicated()][0]!r} appears twice. Rename or drop one."
        )
    return prices.set_axis(pd.DatetimeIndex(prices.index, freq=None))


def example_prices() -> "pd.DataFrame":
    """The S&P 500, the NASDAQ Composite and WTI crude oil on their common days, 1999 to 2018, from the arch package."""
    import pandas as pd
    from arch.data import nasdaq, sp500, wti

    series = {"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"], "WTI": wti.load()["DCOILWTICO"]}
    return pd.concat(series, axis=1, join="inner").dropna().rename_axis("date")


def _files(source: str | os.PathLike | Sequence[str | os.PathLike]) -> list[Path]:
    files = []
    for entry in [source] if isinstance(source, str | os.PathLike) else source:
        if not isinstance(entry, str | os.PathLike):
            raise ValueError(f"Give the path of a file or a folder, or a list of them, not a {type(source).__name__}.")
        path = Path(entry).expanduser()
        inside = sorted(path.iterdir()) if path.is_dir() else None
        files += (
            [path] if inside is None else [p for p in inside if p.suffix.lower() in _SUFFIXES and p.name[0] not in ".~"]
        )
    if not files:
        raise ValueError(f"There are no price files ({', '.join(_SUFFIXES)}) in {source}.")
    return files
