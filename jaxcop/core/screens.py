"""Warnings about prices or returns that are probably wrong, or that no volatility model can describe.

They change nothing.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core.door import dates_of
from jaxcop.core.inputs import Labels
from jaxcop.runtime.messages import warn

if TYPE_CHECKING:
    import pandas as pd

MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
_SPLITS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100])
_STALE_DAYS = 10
_SHOWN = 5
_COARSE_TICK = 0.005
Findings = dict[str, np.ndarray]
"""For each message, a mask of the (days, assets) that it is about."""


def screen_prices(prices: "pd.DataFrame") -> list[str]:
    """Screen prices, and give what was said, so that their returns need not say it again."""
    values = prices.to_numpy()
    returns = np.where(np.isnan(values[1:]), np.nan, np.diff(np.log(prices.ffill().to_numpy()), axis=0))
    labels = Labels.of(prices)
    _report(
        {"Prices under 1, or with so few digits that their returns may be mostly rounding": _coarse(values)}, labels
    )
    later = Labels(labels.names, prices.index[1:])
    findings = _jumps(returns) | {f"A stale price, unchanged for {_STALE_DAYS} days or more": _stale(returns)}
    _report_absent_days(prices.index)
    return _report(findings, later)


def screen_returns(returns: Float[Array, "n d"], labels: Labels, said: Sequence[str] = ()) -> None:
    """Screen returns in any units. The fits themselves report stale ones."""
    values = np.asarray(returns, float)
    has_any = ~np.isnan(values).all(axis=0)
    spread = np.nanquantile(np.abs(np.where(has_any, values, 0)), 0.7, axis=0)
    typical = np.median(spread[has_any]) if has_any.any() else 0
    unit = 1 if typical < 0.15 else 100 if typical < 10 else typical / 0.015
    coded = np.isin(values.round(2), MISSING_CODES) & (unit <= 100)
    unusual = np.abs(values) > 12 * spread
    findings = {message: mask & unusual & ~coded for message, mask in _jumps(values / unit).items()}
    _report(
        {"A usual code for a missing value, such as -99.99, which is taken for a return": coded} | findings,
        labels,
        said,
    )


def _jumps(returns: np.ndarray) -> Findings:
    size = np.abs(returns)
    following = np.roll(returns, -1, axis=0)
    following[-1] = 0
    reverses = (size > np.log(1.5)) & (np.abs(returns + following) < 0.25 * size)
    lasting = ~reverses & ~np.roll(reverses, 1, axis=0)
    like_a_split = np.zeros(size.shape, bool)
    large = size > _SPLITS[0] - 0.08
    like_a_split[large] = np.abs(size[large][:, None] - _SPLITS).min(axis=1) < 0.08
    return {
        "A huge move that reverses the next day, which is often a wrong price": reverses,
        "A jump that looks like a split (use adjusted prices)": lasting & like_a_split,
        "A huge jump that lasts, which is often a change of units or a split": lasting
        & ~like_a_split
        & (size > np.log(3)),
    }


def _stale(returns: np.ndarray) -> np.ndarray:
    still = np.cumsum(np.vstack([np.zeros_like(returns[:1]), returns == 0]), axis=0)
    return still[_STALE_DAYS:] - still[: max(len(still) - _STALE_DAYS, 0)] == _STALE_DAYS


def _coarse(prices: np.ndarray) -> np.ndarray:
    """Mark prices whose last digit is over half a percent of them. Above 1, that must show as days with no change."""
    often_still = (np.mean(np.diff(prices, axis=0) == 0, axis=0) > 0.2) & (len(prices) > 30)
    return (last_digits(prices) > _COARSE_TICK * prices) & ((prices < 1) | often_still)


def last_digits(prices: np.ndarray) -> np.ndarray:
    """Return the step to which each column is rounded, or 0."""
    tick = np.zeros(prices.shape[1])
    for decimals in range(8, -1, -1):
        tick[~np.any(np.abs(prices.round(decimals) - prices) >= 1e-12 * prices, axis=0)] = 10.0**-decimals
    return tick


def _report(findings: Findings, labels: Labels, said: Sequence[str] = ()) -> list[str]:
    reported = []
    for message, mask in findings.items():
        every = [
            (j, labels.place(i, j))
            for j in np.flatnonzero(mask.any(axis=0))
            for i in np.flatnonzero(mask[:, j])[:_SHOWN]
        ]
        reported += [place for _, place in every]
        places = list({j: place for j, place in reversed(every) if place not in said}.values())[::-1]
        if places:
            more = f", and {len(places) - _SHOWN} more columns" if len(places) > _SHOWN else ""
            warn(f"{message}: {', '.join(places[:_SHOWN])}{more}.")
    return reported


def _report_absent_days(index: "pd.Index") -> None:
    dates = dates_of(index, "prices")
    if dates is None or len(dates) < 3:
        return
    steps = (dates[1:] - dates[:-1]).days.to_numpy()
    holes = np.flatnonzero(steps > max(14, 3 * np.median(steps)))
    if len(holes):
        places = [f"{steps[i]} days from {dates[i]:%Y-%m-%d} to {dates[i + 1]:%Y-%m-%d}" for i in holes[:_SHOWN]]
        warn(f"Rows are absent, so one return spans a long gap: {', '.join(places)}.")
