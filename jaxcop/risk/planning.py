"""Making a `Plan`: the days that are forecast, the assets that are modelled, and the checks before any long work."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.margins.estimator import MIN_RETURNS, HostMargins
from jaxcop.risk.book.holdings import MOST_LEVERAGE
from jaxcop.risk.book.valuation import Valuation, without_repeats
from jaxcop.risk.days.history import History, unlisted
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.methods.choices import (
    MethodChoice,
    chosen_method,
    fitted_names,
    recommended,
    takes_any_assets,
    takes_gaps,
    takes_padding,
)
from jaxcop.risk.methods.fixed import FixedMargins
from jaxcop.risk.methods.historical import Settled
from jaxcop.risk.plan import Plan, margins_take_gaps
from jaxcop.runtime.devices import platform_in_use
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.tracing import host

SHORTEST_WINDOW = 250
FEWEST_FOR_TAILS = 100
_LIKE_DECIMALS = 0.06
"""Few assets have a daily standard deviation above this as decimals, or below it in percent."""
_SHORTEST_FIRST_WINDOW = 500
_DAYS_TO_TEST = 250
"""A short history gives up the length of its first windows, down to that, in order to forecast so many days."""
_DAYS_OF_A_HOLIDAY = 3
Assets = Bool[np.ndarray, " d"]


class Models(NamedTuple):
    """`Models` holds what the days must suit."""

    choices: Sequence[MethodChoice]
    margins: object

    def calendar(self, history: History, held: Assets, stressed: Sequence[int]) -> Int[np.ndarray, " days"]:
        """Return the days on which anything held trades; or for models that take no gaps, all of their assets."""
        if history.missing or (all(map(takes_gaps, self.choices)) and margins_take_gaps(self.margins)):
            return history.trading_days(held)
        modelled = held | np.isin(np.arange(len(held)), stressed) | (not all(map(takes_any_assets, self.choices)))
        return history.trading_days(modelled, together=True)

    @property
    def take_growing_windows(self) -> bool:
        return all(map(takes_padding, (*self.choices, self.margins)))


class Span(NamedTuple):
    """A `Span` holds the options of `forecast_risk` that choose the days and their windows."""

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
    """Return the number of days before every held asset has a price, unless the user has asked for those days."""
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


def modelling(plan: Plan, wanted: Assets) -> Plan:
    """Model the wanted assets alone if the method allows it, and otherwise all that it has a model of."""
    covered = _covered(plan)

    def of(assets: Assets) -> Plan:
        chosen = dataclasses.replace(plan, columns=np.flatnonzero(assets))
        # A known loss has nothing to smooth.
        chosen = chosen.with_settings(quantile="empirical") if Settled.suits(chosen.narrowed()) else chosen
        chosen_method(chosen.narrowed())
        return chosen

    if takes_any_assets(plan.copula) and (covered & ~wanted).any():
        with suppress(ValueError):  # such as a given structure, which needs every asset
            return of(covered & wanted)
    return of(covered)


def _covered(plan: Plan) -> Bool[np.ndarray, " d"]:
    """Mark the assets that any fitted models know. One that is needed and unknown is left for them to refuse."""
    covered = np.ones(plan.weights.shape[2], bool)
    if isinstance(plan.margins, FixedMargins):
        covered[list(plan.margins.lacking)] = False
    names, known = plan.schedule.labels.names, fitted_names(plan.copula)
    if names and known:
        covered &= np.isin(names, known)
    if (lacking := np.flatnonzero(plan.needed & ~covered)).size:
        raise ValueError(
            f"The fitted models do not cover {plan.schedule.labels.name(lacking[0])}, which is held or stressed. "
            "Fit them to every such asset."
        )
    return covered


def check_plan(plan: Plan) -> None:
    schedule = plan.schedule
    settings = plan.settings
    if isinstance(plan.margins, HostMargins) and (schedule.in_sample or settings.horizon > 1):
        raise ValueError("ArchMargins serve one-day, out-of-sample forecasts only. Use jc.GarchEstimator.")
    if settings.from_uniform == "pareto" and schedule.lengths[0] < FEWEST_FOR_TAILS:
        raise ValueError(f'from_uniform="pareto" needs a window of at least {FEWEST_FOR_TAILS} days. Lengthen it.')
    settings.valuation.splits_by_asset(schedule.returns.shape[1])
    _check_size(plan)
    _check_units(plan)


def _check_size(plan: Plan) -> None:
    settings = plan.settings
    portfolios, days, assets = plan.weights.shape
    sharing_memory = jax.local_device_count() if platform_in_use() == "cpu" else 1
    check_memory(32 * settings.draws * assets * sharing_memory, f"draws={settings.draws:,}", "Use fewer draws.")
    figures = 3 + len(settings.levels) * (assets + (8 if settings.intervals else 4))
    # The figures are held twice: as they are gathered, and as they are given.
    needed = 2 * portfolios * days * figures * plan.schedule.returns.itemsize
    check_memory(needed, f"{portfolios:,} portfolio(s) on {days:,} days", "Take fewer portfolios or days at a time.")


def _check_units(plan: Plan) -> None:
    settings = plan.settings
    gross = np.abs(without_repeats(plan.weights)).sum(axis=-1).max()
    if settings.valuation.can_be_ruined and gross >= MOST_LEVERAGE:
        raise ValueError(
            f"The weights add up to {gross:,.4g} in size, so they look like positions in currency, and compounding "
            "needs shares of the portfolio's value. Give amounts of money as positions= (--positions)."
        )
    if plan.schedule.history.known.units_of(plan.needed):
        return
    spreads = np.ma.masked_invalid(plan.schedule.returns).std(axis=0)
    if settings.compounding == "decimal" and spreads.min() > 0.3:
        raise ValueError(
            'compounding="decimal", but every asset moves by over 30% a day. If they are in percent, say "percent".'
        )
    if settings.compounding == "percent" and settings.in_money and spreads.max() < _LIKE_DECIMALS:
        warn(
            f'compounding="percent", but no asset moves by over {_LIKE_DECIMALS}% a day. If the returns are decimals, '
            'every figure is a hundred times too small: say "decimal".'
        )
