"""Telling totals from positions: a total is a row whose value is the sum of others."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcop.prices.book.headers import SIZES
from jaxcop.prices.book.table import Table
from jaxcop.prices.grid import EMPTY
from jaxcop.prices.rows import numbers_in

_TOTAL = re.compile(r"\b(?:(?:sub|grand|net)?totals?|sum|summary)\b", re.IGNORECASE)


def without_totals(table: Table, priced: Collection[str] | None) -> Table:
    """``priced`` names the assets that have prices, if those are known."""
    column = table.columns("asset")[0]
    assets = table.texts(column)
    sizes = table.columns("money", *SIZES)
    values = np.column_stack([numbers_in(table.grid, table.rows, j) for j in sizes])
    others = [table.texts(j) for j in table.headers if j != column and table.headers[j].role in (None, "date", "as_of")]
    is_marked = np.any([np.zeros(len(assets), bool), *(own.str.fullmatch(_TOTAL) for own in others)], axis=0)
    is_named = assets.str.contains(_TOTAL).to_numpy(bool)
    is_unnamed = table.kinds(column) == EMPTY
    is_unpriced = np.zeros(len(assets), bool) if priced is None else ~assets.isin(list(priced)).to_numpy()
    is_labelled = is_unnamed | (is_named if priced is None else is_named & is_unpriced)
    books = next((table.texts(j) for j in table.columns("as_of", "date")), pd.Series("", assets.index))

    totals = is_labelled & np.isnan(values).all(axis=1) & (is_named | is_marked)
    for i in np.flatnonzero((is_labelled | is_unpriced) & ~totals).tolist():
        peers = ~is_labelled & ~totals & ((books == books[i]).to_numpy() | (not books[i])) & (assets.index != i)
        fewest = 1 if is_unnamed[i] or "total" in assets[i].lower() else 2
        is_asset = ~is_labelled & assets.duplicated(keep=False).to_numpy() & is_marked
        totals[i] = any(_is_a_sum(values, i, own, fewest) for own in (peers, peers & ~is_asset))
    table.refuse(
        ~totals & is_labelled & (is_marked | is_unpriced & is_named),
        "looks like a total, but is not the sum of other lines. Look for missing positions, or delete it.",
    )
    totals |= _summaries(table, values[:, 0], (books + "\n" + assets).mask(totals), is_marked)
    if totals.any():
        lines = ", ".join(map(str, table.grid.lines[table.rows[totals][:8]]))
        table.notes.add(f"Totals of other lines are left out, at {table.grid.unit.lower()} {lines}.")
    return table.only(~totals)


def _is_a_sum(values: np.ndarray, row: int, peers: np.ndarray, fewest: int) -> bool:
    """Compare it with all the others, and with each run of them that ends just above it or begins just below."""
    column = np.isfinite(values[row]).argmax()
    lots = np.nan_to_num(values[:, column])
    runs = [lots[:row][peers[:row]][::-1], lots[row:][peers[row:]]]
    sums = np.concatenate([np.cumsum(run)[fewest - 1 :] for run in (*runs, lots[peers])])
    rounding = 0.005 * peers.sum() if np.any(lots % 1) else 0.5 * np.sqrt(peers.sum())
    return bool(np.isclose(sums, values[row, column], rtol=1e-9, atol=rounding).any())


def _summaries(table: Table, values: np.ndarray, keys: pd.Series, is_marked: np.ndarray) -> np.ndarray:
    """Mark each row that sums up the lots of its own asset."""
    groups = pd.Series(values).groupby(keys)
    counts = groups.transform("size").to_numpy(float)
    is_sum = np.isclose(2 * values, groups.transform("sum"), rtol=1e-6, atol=0.01) & (values != 0) & (counts > 1)
    is_outer = ~(keys.duplicated() & keys.duplicated(keep="last")).to_numpy()
    has_mark = pd.Series(is_marked).groupby(keys).transform("any").to_numpy(object) == True  # noqa: E712
    table.refuse(
        is_sum & is_outer & (counts > 2) & ~has_mark,
        "is the sum of the other lots of its asset. Delete it if it is their total, or else merge two of the lots.",
    )
    return is_sum & is_marked
