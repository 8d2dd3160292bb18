"""From numbers of shares to money."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcop.core.door import dates_of, in_date_order, keys_of
from jaxcop.core.inputs import Labels, as_pandas, position
from jaxcop.runtime.messages import warn

if TYPE_CHECKING:
    import pandas as pd


def market_values(shares: "Mapping | pd.Series | pd.DataFrame", prices: "pd.DataFrame") -> "pd.DataFrame":
    """Return the amounts of money that numbers of shares come to at each close, as ``positions`` takes them.

    ``shares`` is a dict or a Series by asset, or a DataFrame of those held at the close of each of its dates. Over a
    gap the last price stands. Use the prices that were quoted: adjusted ones are right only for the latest day.
    """
    import pandas as pd

    prices, shares = in_date_order(prices, "prices"), as_pandas(shares)
    if not isinstance(prices, pd.DataFrame) or dates_of(prices.index, "prices") is None:
        raise ValueError("prices must be a DataFrame with a date index, as jc.read_prices gives.")
    if isinstance(shares, pd.DataFrame):
        counts = in_date_order(shares, "shares")
        days, dates = keys_of(prices.index, counts.index, "shares")
        if dates.dtype.kind != "M":
            raise ValueError("A DataFrame of shares needs a date index. Give a constant book as a dict.")
        latest = dates.searchsorted(days, "right") - 1
        if latest[-1] < len(dates) - 1:
            warn(f"The prices end on {Labels.of(prices).day(-1)}, so the shares of later closes are not used.")
        prices = prices.ffill()[latest >= 0]
        counts = counts.iloc[latest[latest >= 0]]
    else:
        counts = pd.Series(shares, dtype=float).to_frame().T
    if not len(prices) or not np.isfinite(counts.to_numpy(float)).all():
        raise ValueError("shares must be finite, and begin within the prices. Give 0 for an asset that is not held.")
    names = Labels.of(prices).names
    closes = prices.ffill().iloc[:, [position(asset, names, prices.shape[1]) for asset in counts.columns]]
    values = (closes * counts.to_numpy(float)).mask(np.broadcast_to(counts.to_numpy() == 0, closes.shape), 0)
    unpriced = values.isna().any(axis=1).to_numpy()
    if unpriced[-1]:
        raise ValueError(f"{values.iloc[-1].isna().idxmax()} is held, but has no price. Add its prices.")
    return values.iloc[np.flatnonzero(unpriced).max(initial=-1) + 1 :]
