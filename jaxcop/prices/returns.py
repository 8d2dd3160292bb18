"""From prices to returns."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.door import in_date_order
from jaxcop.core.inputs import Labels, is_labelled
from jaxcop.core.screens import screen_prices
from jaxcop.runtime.messages import warn

if TYPE_CHECKING:
    import pandas as pd


def log_returns(prices: ArrayLike, percent: bool = False) -> "pd.DataFrame":
    """Log returns between the days on which every asset has a price, as decimals or in percent.

    Warnings count the days dropped, and name coarse prices, stale runs, absent rows, splits and other huge moves.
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
    aligned = table.dropna()
    gaps = table.isna().sum().nlargest(3)
    worst = ", ".join(f"{name}: {count:,}" for name, count in gaps.items() if count)
    if len(aligned) < 2:
        raise ValueError(
            f"Only {len(aligned)} day(s) have a price for every asset (gaps: {worst or 'none'}). "
            "Use fewer assets or more days."
        )
    if len(aligned) < len(table):
        warn(f"{len(table) - len(aligned):,} of {len(table):,} days were dropped because a price is missing ({worst}).")
    returns = np.log(aligned).diff().iloc[1:]
    said = screen_prices(aligned)
    returns = returns * (100 if percent else 1)
    returns = returns.iloc[:, 0].rename(getattr(prices, "name", None)) if np.ndim(prices) == 1 else returns
    returns.attrs = {**(prices.attrs if is_labelled(prices) else {}), "screened": said}
    return returns if labelled else returns.to_numpy()
