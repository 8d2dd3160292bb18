"""Warnings about prices that are probably wrong, or that a GARCH model cannot describe. They change nothing."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcop.runtime.messages import warn

if TYPE_CHECKING:
    import pandas as pd

_SPLITS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100])
_STALE_DAYS = 10
_SHOWN = 5


def screen(prices: "pd.DataFrame", returns: "pd.DataFrame") -> None:
    following = returns.shift(-1).fillna(0)
    reverses = (returns.abs() > np.log(1.5)) & ((returns + following).abs() < 0.25 * returns.abs())
    ratio = sum((returns.abs() - split).abs() < 0.08 for split in _SPLITS) > 0
    splits = ratio & ~reverses & ~reverses.shift(1, fill_value=False)
    stale = (returns == 0)[::-1].rolling(_STALE_DAYS).min()[::-1] == 1
    findings = {
        "Prices under 1, whose returns may be mostly rounding": prices < 1,
        "A huge move that reverses the next day, which is often a wrong price": reverses,
        "A jump that looks like a split (use adjusted prices)": splits,
        f"A stale price, unchanged for {_STALE_DAYS} days or more": stale,
    }
    for message, mask in findings.items():
        places = [
            f"{name} on {str(column.idxmax()).removesuffix(' 00:00:00')}"
            for name, column in mask.items()
            if column.any()
        ]
        if places:
            more = f", and {len(places) - _SHOWN} more columns" if len(places) > _SHOWN else ""
            warn(f"{message}: {', '.join(places[:_SHOWN])}{more}.")
