"""From price files to returns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcop.core.checks import Labels
from jaxcop.io.screens import screen
from jaxcop.risk.schedule import in_date_order
from jaxcop.runtime.messages import check_choice, warn

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def read_prices(
    source: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    field: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Any:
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

    from jaxcop.io.grids import read_grid
    from jaxcop.io.layout import price_table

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


def log_returns(prices: Any, percent: bool = False) -> Any:
    """Log returns between the days on which every asset has a price, as decimals or in percent.

    Warnings count the days dropped, and name prices under 1, stale runs, likely splits and huge moves that reverse.
    """
    import pandas as pd

    labelled = hasattr(prices, "iloc")
    if np.ndim(prices) not in (1, 2):
        raise ValueError(f"prices must have shape (days, assets), not {np.shape(prices)}.")
    table = in_date_order(pd.DataFrame(prices if labelled else np.asarray(prices)), "prices")
    if text := [name for name, dtype in table.dtypes.items() if dtype.kind not in "fiu"]:
        raise ValueError(f"Column {text[0]!r} does not hold numbers. Move dates to the index, or use jc.read_prices.")
    table = table.astype(float)
    if (invalid := ((table <= 0) | np.isinf(table)).to_numpy()).any():
        raise ValueError(
            f"A price must be positive, but {Labels.of(table).first(invalid)} is {table.to_numpy()[invalid][0]:g}. "
            "Leave a missing price empty. If these are returns already, use them as they are (--returns)."
        )
    aligned, gaps = table.dropna(), table.isna().sum().nlargest(3)
    worst = ", ".join(f"{name}: {count:,}" for name, count in gaps.items() if count)
    if len(aligned) < 2:
        raise ValueError(
            f"Only {len(aligned)} day(s) have a price for every asset (gaps: {worst or 'none'}). "
            "Use fewer assets or more days."
        )
    if len(aligned) < len(table):
        warn(f"{len(table) - len(aligned):,} of {len(table):,} days were dropped because a price is missing ({worst}).")
    returns = np.log(aligned).diff().iloc[1:]
    screen(aligned, returns)
    returns = returns * (100 if percent else 1)
    returns = returns.iloc[:, 0].rename(getattr(prices, "name", None)) if np.ndim(prices) == 1 else returns
    return returns if labelled else returns.to_numpy()


def example_prices() -> Any:
    """The S&P 500, the NASDAQ Composite and WTI crude oil on their common days, 1999 to 2018, from the arch package."""
    import pandas as pd
    from arch.data import nasdaq, sp500, wti

    series = {"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"], "WTI": wti.load()["DCOILWTICO"]}
    return pd.concat(series, axis=1, join="inner").dropna().rename_axis("date")


def _files(source: Any) -> list[Path]:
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
