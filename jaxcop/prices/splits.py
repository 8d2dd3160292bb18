"""Undoing the splits that a file states beside its prices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.prices.options import Notes


class Split(NamedTuple):
    column: int
    title: str
    is_cumulative: bool
    """Whether it holds the factor of all later splits, and not the ratio of that day's."""

    def adjusted(
        self,
        prices: np.ndarray,
        stated: np.ndarray,
        dates: pd.DatetimeIndex,
        names: pd.Categorical | None,
        notes: Notes,
    ) -> np.ndarray:
        """Return the prices in the shares of the last day. Some vendors list a split that they have undone already."""
        rows = pd.DataFrame({"price": prices, "stated": np.where(stated > 0, stated, np.nan), "date": dates})
        rows = rows.assign(asset=0 if names is None else names.codes).sort_values("date", kind="stable")
        known = rows.groupby("asset")[["price", "stated"]].ffill()
        before = known.groupby(rows.asset).shift()
        ratios = np.log(before.stated / known.stated if self.is_cumulative else rows.stated).fillna(0)
        moves = np.log(rows.price.abs().groupby(rows.asset).bfill() / before.price.abs())
        ratios = ratios.where(self.is_cumulative | ((moves + ratios).abs() < moves.abs()), 0)
        if ratios.any():
            notes.add(f"The prices are adjusted for the {np.count_nonzero(ratios):,} split(s) in {self.title!r}.")
        later = ratios[::-1].groupby(rows.asset).cumsum() - ratios
        return prices / np.exp(later.sort_index().to_numpy())
