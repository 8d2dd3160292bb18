"""Putting the tables of several files together."""

import re
from collections import defaultdict

import pandas as pd

_YEAR = re.compile(r"[\W_]*(?<!\d)(?:19|20)\d\d(?!\d)[\W_]*")


def joined(tables: list[tuple[str, pd.DataFrame]], said: list[str]) -> pd.DataFrame:
    """Join tables by date, and the pieces of one asset end to end. Each table comes with the name of its file."""
    for _, table in tables:
        if table.columns.has_duplicates:
            raise _twice(table.columns[table.columns.duplicated()][0])
    frames = _named_without_years(tables)
    prices = pd.concat(frames, axis=1, sort=True) if len(frames) > 1 else frames[0]
    if prices.columns.has_duplicates:
        repeated = prices.columns[prices.columns.duplicated()].unique()
        said.append(f"The pieces of {', '.join(repeated[:12])} in several files are put end to end.")
        prices = pd.DataFrame({name: _end_to_end(prices[[name]], name) for name in prices.columns.unique()})
    prices = prices.sort_index().rename_axis(columns=None)
    return prices.set_axis(pd.DatetimeIndex(prices.index, freq=None, name="date"))


def _named_without_years(tables: list[tuple[str, pd.DataFrame]]) -> list[pd.DataFrame]:
    """Return files like AAPL_2023 and AAPL_2024 one name, unless they share dates, as two bonds' maturities would."""
    pieces = defaultdict(list)
    for i, (file, table) in enumerate(tables):
        if list(table.columns) == [file] and _YEAR.search(file):
            pieces[_YEAR.sub(" ", file).strip() or "price"].append(i)
    frames = [table for _, table in tables]
    for name, places in pieces.items():
        dates = frames[places[0]].index.append([frames[i].index for i in places[1:]])
        if len(places) > 1 and not dates.has_duplicates:
            for i in places:
                frames[i] = frames[i].set_axis([name], axis=1)
    return frames


def _end_to_end(pieces: pd.DataFrame, name: str) -> pd.Series:
    differs = pieces.max(axis=1) > pieces.min(axis=1)
    if differs.any():
        raise _twice(name, f", with two prices on {differs.idxmax():%Y-%m-%d}")
    return pieces.max(axis=1)


def _twice(name: str, detail: str = "") -> ValueError:
    return ValueError(f"The asset {name!r} appears twice{detail}. Rename or drop one.")
