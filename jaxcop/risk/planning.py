"""From a history and a book to the days that are forecast, and the windows behind them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.margins.estimator import MIN_RETURNS
from jaxcop.risk.choices import MethodChoice, recommended, takes_any_assets, takes_gaps, takes_padding
from jaxcop.risk.history import History, unlisted
from jaxcop.risk.job import margins_take_gaps
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.valuation import Valuation
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.tracing import host

SHORTEST_WINDOW = 250
_SHORTEST_FIRST_WINDOW = 500
_DAYS_TO_TEST = 250
"""A short history gives up the length of its first windows, down to that, in order to forecast so many days."""
_DAYS_OF_A_HOLIDAY = 3
Assets = Bool[np.ndarray, " d"]


class Models(NamedTuple):
    """It holds what the days must suit."""

    choices: Sequence[MethodChoice]
    margins: object

    def calendar(self, history: History, held: Assets, stressed: Sequence[int]) -> Int[np.ndarray, " days"]:
        """Give the days on which anything held trades; or for models that take no gaps, all of their assets."""
        if history.missing or (all(map(takes_gaps, self.choices)) and margins_take_gaps(self.margins)):
            return history.trading_days(held)
        modelled = held | np.isin(np.arange(len(held)), stressed) | (not all(map(takes_any_assets, self.choices)))
        return history.trading_days(modelled, together=True)

    @property
    def take_growing_windows(self) -> bool:
        return all(map(takes_padding, (*self.choices, self.margins)))


class Span(NamedTuple):
    """It holds the options of `forecast_risk` that choose the days and their windows."""

    window: int | None
    days: int | None
    expanding: bool
    in_sample: bool
    refit_every: int

    def schedule(self, history: History, calendar: np.ndarray, listed: int, may_grow: bool) -> Schedule:
        """``listed`` is the first day on which the book has a value."""
        length = len(calendar)
        least = 0 if self.in_sample else self._least_window()
        if length < max(least, MIN_RETURNS):
            raise ValueError(
                f"returns has shape {history.returns.shape}, and the book trades on {length:,} days: too few for "
                f"window={least}. Shorten the window, or give a longer history."
            )
        if self.days is not None and check_count(self.days, "days", 0) > length - least:
            raise ValueError(
                f"days={self.days} is more than the {length - least} rows after the first window. Lower it."
            )
        first = length - self.days if self.days is not None else self.first_day(length, listed)
        if self.in_sample:
            return Schedule.of(history, calendar, first, None, True, length - first + 1)
        usual = recommended()["window"]
        window = self.window or (usual if may_grow else min(first, usual))
        every = check_count(self.refit_every, "refit_every")
        return Schedule.of(history, calendar, first, None if self.expanding else window, False, every)

    def _least_window(self) -> int:
        return SHORTEST_WINDOW if self.window is None else check_count(self.window, "window", MIN_RETURNS)

    def first_day(self, length: int, listed: int) -> int:
        if self.in_sample:
            return 0
        first = self.window or np.clip(length - _DAYS_TO_TEST, _SHORTEST_FIRST_WINDOW, recommended()["window"])
        return int(min(max(first, listed and listed + SHORTEST_WINDOW), length))


def listing_day(history: History, calendar: np.ndarray, held: Assets) -> int:
    """Give the number of days before every held asset has a price, unless the user has asked for those days."""
    return 0 if history.missing else int(unlisted(history.returns)[calendar][:, held].any(axis=1).sum())


def on_own_days(
    plan: Callable[[Assets], tuple[Schedule, Array]], largest: Float[np.ndarray, " d"], valuation: Valuation
) -> tuple[Schedule, Array]:
    """Plan for the assets of these positions, and again without any that are not held on the days forecast."""
    ever_held = np.asarray(valuation.needed(host(largest)))
    schedule, weights = plan(ever_held | ~ever_held.any())
    held = valuation.ever_needed(weights)
    if held.any() and not np.array_equal(held, ever_held):
        schedule, weights = plan(held)
    history = schedule.history
    if history.is_dated and len(history.returns) - 1 - schedule.calendar[-1] > _DAYS_OF_A_HOLIDAY:
        warn(f"Nothing held has a price after {schedule.labels.day(-1)}, so the forecast is as of that day.")
    return schedule, weights
