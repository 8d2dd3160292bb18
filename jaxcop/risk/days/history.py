"""The returns as they were given, and the days of a book among them.

One rule covers holidays, halts and markets with other weeks. NaN marks a closed market, which stands at its last price,
and its next return holds the whole move since then. Before its first return an asset is not listed, and has no price.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxcop.core.door import dates_of, in_date_order
from jaxcop.core.inputs import Labels, as_floats, as_pandas, is_labelled
from jaxcop.margins.estimator import check_returns
from jaxcop.prices.units import Provenance, provenance
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import host, is_concrete

Missing = Literal["pairwise"] | None


@dataclass(frozen=True)
class History:
    returns: Float[Array, "rows d"]
    labels: Labels
    was_sorted: bool = False
    """Whether the rows came in another order."""
    missing: Missing = None
    known: Provenance = field(default_factory=Provenance)

    @staticmethod
    def of(data: ArrayLike, missing: Missing) -> "History":
        check_choice(missing, "missing", (None, "pairwise"))
        data = as_pandas(data)
        dates = dates_of(data.index, "returns") if is_labelled(data) else None
        data = in_date_order(data, "returns")
        labels = Labels.of(data)
        returns = as_floats(data, "returns")
        if not is_concrete(returns):
            raise ValueError("forecast_risk compiles and batches its own work. Call it outside jit and vmap.")
        if returns.ndim not in (1, 2) or not returns.size:
            raise ValueError(f"returns must have shape (days, assets), not {returns.shape}.")
        returns = returns.reshape(len(returns), -1).copy()  # a forecast keeps them
        known = provenance(data)
        if missing is None and not known.is_from_prices and (gaps := np.isnan(returns)).any():
            raise ValueError(
                f"returns has {gaps.sum()} NaN or infinite values, the first at {labels.first(gaps)}. Make them with "
                'jc.log_returns; or pass missing="pairwise" if NaN is a closed market, whose next return spans the gap.'
            )
        check_returns(returns, data, with_gaps=True)
        was_sorted = dates is not None and not dates.is_monotonic_increasing
        return History(returns, labels, was_sorted, missing, known)

    @property
    def dim(self) -> int:
        return self.returns.shape[1]

    @property
    def is_dated(self) -> bool:
        return self.labels.index is not None and dates_of(self.labels.index, "returns") is not None

    def trading_days(self, assets: Bool[np.ndarray, " d"], together: bool = False) -> Int[np.ndarray, " days"]:
        """Return the rows on which any of these assets trades, or all of them ``together``."""
        trades = ~np.isnan(self.returns[:, assets])
        return np.flatnonzero(trades.all(axis=1) if together else trades.any(axis=1))


def booked_on(returns: Float[Array, "rows d"], days: Int[np.ndarray, " days"]) -> Float[Array, "days d"]:
    """Keep only these rows. Each after the first takes in the moves of those left out before it."""
    if len(days) in (0, len(returns)):
        return returns[: len(days)]
    starts = np.append(days[0], days[:-1] + 1)
    reached = returns[: days[-1] + 1]
    moves = np.add.reduceat(np.nan_to_num(reached), starts)
    return host(np.where(np.logical_and.reduceat(np.isnan(reached), starts), np.nan, moves))


def unlisted(returns: Float[Array, "rows d"]) -> Bool[np.ndarray, "rows d"]:
    return np.logical_and.accumulate(np.isnan(returns), axis=0)
