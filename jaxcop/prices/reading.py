"""Reading price files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcop._words import Layout
from jaxcop.prices.options import Notes, Options

if TYPE_CHECKING:
    import pandas as pd

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")


def read_prices(
    source: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    field: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    layout: Layout | None = None,
    date_column: str | int | None = None,
    name_column: str | int | None = None,
    delimiter: str | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    timezone: str | None = None,
) -> "pd.DataFrame":
    """Read prices as a DataFrame with a column per asset, oldest first, and NaN in the gaps.

    ``source`` is a CSV, TSV, xlsx or Parquet file, a list of them, or a folder. A file holds up to 200 MB and 20
    million cells. Whatever was left out or assumed is listed in the frame's ``attrs["notes"]``. Where a file leaves
    something open, the error names the option that settles it.

    Parameters
    ----------
    field
        The field to take; by default the adjusted close, or else the close.
    dayfirst, decimal, delimiter
        The order of day and month, the decimal mark, and the character between cells.
    sheet, encoding
        Needed only for a workbook with several tables, or text that is not UTF-8, UTF-16 or Windows-1252.
    layout
        "wide" has a column per asset, "long" a row per date and asset, and "transposed" a row per asset.
    date_column, name_column
        The header, or the position from 0, of the dates and of a long table's assets.
    na_values
        Further values that mark a gap. Unless it is given, codes such as -99.99 and -999 do, with a warning.
    timezone
        The zone, such as "Europe/Berlin", in which to date times that carry a zone. By default each keeps its own.
    """
    # These load pandas and pyarrow, which `import jaxcop` must not.
    from jaxcop.prices.files import read_grid
    from jaxcop.prices.joining import joined
    from jaxcop.prices.layout import price_table

    options = Options(
        field=field,
        dayfirst=dayfirst,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
        layout=layout,
        date_column=date_column,
        name_column=name_column,
        delimiter=delimiter,
        na_values=None if na_values is None else tuple(map(str, np.array(na_values, object).ravel())),
        timezone=timezone,
    )
    tables = []
    said: list[str] = []
    for path in _files(source, said):
        notes = Notes(path.name)
        alone = Path(path.name.removesuffix(".gz")).stem
        try:
            tables.append((alone, price_table(read_grid(path, options, notes), alone, options, notes)))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        said += notes.lines
    prices = joined(tables, said)
    prices.attrs["notes"] = said
    return prices


def example_prices() -> "pd.DataFrame":
    """The S&P 500, the NASDAQ Composite and WTI crude oil on their common days, 1999 to 2018, from the arch package."""
    import pandas as pd
    from arch.data import nasdaq, sp500, wti

    series = {"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"], "WTI": wti.load()["DCOILWTICO"]}
    return pd.concat(series, axis=1, join="inner").dropna().rename_axis("date")


def _files(source: str | os.PathLike | Sequence[str | os.PathLike], said: list[str]) -> list[Path]:
    files = []
    for entry in [source] if isinstance(source, str | os.PathLike) else source:
        if not isinstance(entry, str | os.PathLike):
            raise ValueError(f"Give the path of a file or a folder, or a list of them, not a {type(source).__name__}.")
        path = Path(entry).expanduser()
        if not path.is_dir():
            files.append(path)
            continue
        inside = [each for each in sorted(path.iterdir()) if each.name[0] not in ".~"]
        files += [each for each in inside if each.suffix.lower() in _SUFFIXES]
        if skipped := [each.name for each in inside if each not in files]:
            said.append(f"{path.name}: These are no price files, and are left out: {', '.join(skipped[:12])}.")
    if not files:
        raise ValueError(f"There are no price files ({', '.join(_SUFFIXES)}) in {source}.")
    return files
