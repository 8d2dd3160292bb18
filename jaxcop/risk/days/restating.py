"""Joining later returns to those of a forecast, and telling a revision from rounding."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.core.door import dates_of, in_date_order, keys_of
from jaxcop.core.inputs import Labels, as_pandas, is_labelled
from jaxcop.prices.units import UNITS
from jaxcop.risk.days.history import History, Missing, booked_on, unlisted
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 5
_NEGLIGIBLE = 0.01
"""A change of this share of an asset's standard deviation is taken for rounding, whatever the digits of its prices."""


class Restated(NamedTuple):
    history: History
    unchanged: int
    """How many of its first rows the forecast knew already."""
    revisions: str
    """What has changed, in words."""


def restated(
    old: History, returns: ArrayLike, missing: Missing, watched: Bool[np.ndarray, " d"], booked: Bool[np.ndarray, "n d"]
) -> Restated:
    """Return the history from the same first day, since a day's place seeds its draws.

    Only the ``watched`` assets can be revised, and up to any revision they keep their stored values. ``booked`` marks
    the returns that are in a published profit.
    """
    new = History.of(_in_the_same_form(old, returns), missing or old.missing)
    ours, theirs = _matched_days(old, new)
    places = theirs.get_indexer(ours)
    found = places >= 0
    again = np.full(old.returns.shape, np.nan, new.returns.dtype)
    again[found] = booked_on(new.returns, places[found])
    stored = old.returns.astype(again.dtype)
    is_silent = unlisted(host(again)) & (ours[0] < theirs[0])  # the new returns begin too late to say
    is_silent[0] |= theirs[0] < ours[0]
    other_kind = list(set(old.known.yields) ^ set(new.known.yields))
    stored[:, [j for j in other_kind if not watched[j]]] = np.nan

    was_masked = np.isnan(stored) & ~np.isnan(again) & np.isnan(np.roll(again, 1, axis=0)) & ~booked
    takes_new = ~is_silent & (was_masked | ~watched)
    differs = ~np.isclose(again, stored, rtol=0, atol=_rounding(again, new), equal_nan=True) & ~is_silent & ~takes_new
    removed = ours[~found & differs.any(axis=1)]
    added = _added_days(old, new, ours, theirs, watched)
    changed = ours[differs.any(axis=1)].append(added)
    unchanged = int(ours.searchsorted(changed.min())) if len(changed) else len(ours)

    cells = np.argwhere(differs & found[:, None])
    said = [f"{old.labels.place(i, j)} was {stored[i, j]:.7g} and is {again[i, j]:.7g}" for i, j in cells[:_SHOWN]]
    said += [f"and {len(cells) - _SHOWN:,} more returns"] * (len(cells) > _SHOWN)
    for verb, odd in (("removed", removed), ("added", added)):
        said += [f"{len(odd):,} day(s) were {verb}, the first {Labels(None, odd).day(0)}"] if len(odd) else []

    later = theirs > ours[unchanged - 1] if unchanged else theirs >= ours[0]
    values = np.vstack([np.where(takes_new, again, stored)[:unchanged], new.returns[later]])
    index = ours[:unchanged].append(theirs[later]) if old.is_dated else new.labels.index
    labels = Labels(old.labels.names, None if old.labels.index is None else index)
    return Restated(dataclasses.replace(new, returns=host(values), labels=labels), unchanged, "; ".join(said))


def _in_the_same_form(old: History, returns: ArrayLike) -> ArrayLike:
    names = old.labels.names
    returns = as_pandas(returns)
    if not is_labelled(returns):
        if old.labels.index is not None:
            raise ValueError("The earlier returns had labels. Give the longer ones as a DataFrame too.")
        return returns
    table = in_date_order(returns if returns.ndim == 2 or not names else returns.to_frame(), "returns")
    own = Labels.of(table).names
    if not names or own == names:
        return table
    if sorted(own or ()) != sorted(names):
        odd = sorted(set(own or ()) ^ set(names))
        raise ValueError(f"The assets have changed: {', '.join(odd)}. Give the same ones, or start a new forecast.")
    return table.iloc[:, [(own or ()).index(name) for name in names]]


def _matched_days(old: History, new: History) -> "tuple[pd.Index, pd.Index]":
    import pandas as pd

    ours, theirs = old.labels.index, new.labels.index
    if new.dim != old.dim or (len(new.returns) < len(old.returns) and not old.is_dated):
        raise ValueError(
            f"returns has shape {new.returns.shape}, but must hold the earlier {old.returns.shape}, and more."
        )
    if ours is None or theirs is None or not old.is_dated:
        return pd.RangeIndex(len(old.returns)), pd.RangeIndex(len(new.returns))
    theirs = _spelled_like(ours, theirs)
    if theirs[-1] < ours[-1]:
        raise ValueError(
            f"The returns end on {new.labels.day(-1)}, before the forecast's {old.labels.day(-1)}. Give the latest."
        )
    if theirs[0] > ours[-1]:
        raise ValueError(f"Give the returns from {old.labels.day(-1)} or earlier, to show that no day is left out.")
    if np.any((theirs < ours[0]) & ~np.isnan(new.returns).any(axis=1)):
        warn(f"The returns before {old.labels.day(0)}, where this forecast's began, are not used.")
    return ours, theirs


def _spelled_like(ours: "pd.Index", theirs: "pd.Index") -> "pd.Index":
    import pandas as pd

    if theirs.dtype == ours.dtype and theirs.inferred_type == ours.inferred_type:
        return theirs
    if dates_of(theirs, "returns") is None:
        raise ValueError("The earlier returns had dates. Give the longer ones a date index too.")
    days, dates = keys_of(ours, theirs, "returns")
    if isinstance(ours, pd.PeriodIndex):
        return dates.to_period(ours.freq)
    if isinstance(ours, pd.DatetimeIndex):
        clock = ours[-1].tz_localize(None) - days[-1]  # daily rows match by their day, whatever its time
        return (dates + clock).tz_localize(ours.tz).as_unit(ours.unit)
    return pd.Index(dates.strftime("%Y%m%d")).astype(ours.dtype) if ours.dtype.kind in "iuf" else pd.Index(dates.date)


def _added_days(
    old: History, new: History, ours: "pd.Index", theirs: "pd.Index", watched: Bool[np.ndarray, " d"]
) -> "pd.Index":
    """A history without gaps may have dropped the days that lack a price, and then has their moves already."""
    trades = ~np.isnan(new.returns)
    counts = trades[:, watched].any(axis=1) if np.isnan(old.returns).any() else trades.all(axis=1)
    return theirs[counts & (theirs > ours[0]) & (theirs < ours[-1]) & ~theirs.isin(ours)]


def _rounding(returns: Float[np.ndarray, "n d"], history: History) -> Float[np.ndarray, "n d"]:
    """Return how far each return can move when a dividend rescales its prices, and they are rounded again."""
    least = _NEGLIGIBLE * np.ma.filled(np.ma.masked_invalid(history.returns).std(axis=0), 0)
    known = history.known
    if known.units is None:
        return np.broadcast_to(least, returns.shape)
    levels = np.cumsum(np.nan_to_num(returns), axis=0) / UNITS[known.units]
    lower = np.minimum(levels, levels - np.nan_to_num(returns) / UNITS[known.units])
    return np.maximum(least, np.array(known.roundings) * np.exp(lower.min(axis=0) - lower))
