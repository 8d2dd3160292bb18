"""Rolling copula-GARCH forecasts of portfolio risk."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop._words import LEVELS, FromUniform, Sampler
from jaxcop.core.inputs import Seed, as_key, notes_of
from jaxcop.risk.book.holdings import Book, PortfolioRows, Positions, chosen_book, chosen_compounding
from jaxcop.risk.book.stress import Stress, held_assets
from jaxcop.risk.book.valuation import Compounding, Revalue, Valuation
from jaxcop.risk.days.history import History, Missing
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.methods.choices import MarginChoice, MethodChoice, chosen_margins, recommended, usual_sampler
from jaxcop.risk.plan import Plan
from jaxcop.risk.planning import FEWEST_FOR_TAILS, Assets, Models, Span, check_plan, listing_day, modelling, on_own_days
from jaxcop.risk.result.forecast import WEIGHTED_SUM, forecast_of
from jaxcop.risk.settings import Position, Quantile, Settings, ToUniform
from jaxcop.risk.stages.figures import figures_of
from jaxcop.risk.stages.outcome import start_compiling
from jaxcop.risk.stages.runner import Runner
from jaxcop.runtime.batching import Placement, check_options
from jaxcop.runtime.messages import collecting


def forecast_risk(
    returns: ArrayLike,
    copula: MethodChoice | Mapping[Any, MethodChoice] = None,
    margins: MarginChoice = None,
    window: int | None = None,
    levels: float | Sequence[float] = LEVELS,
    portfolio: ArrayLike | Mapping | None = None,
    side: Position = "long",
    draws: int = 10_000,
    seed: Seed = 0,
    *,
    days: int | None = None,
    expanding: bool = False,
    refit_every: int = 1,
    in_sample: bool = False,
    horizon: int = 1,
    compounding: Compounding | Literal["auto"] = "auto",
    to_uniform: ToUniform = "ranks",
    from_uniform: FromUniform | None = None,
    quantile: Quantile = "empirical",
    sampler: Sampler | None = None,
    intervals: float | None = None,
    positions: Positions = None,
    revalue: Revalue | None = None,
    missing: Missing = None,
    given: Stress = None,
    shocks: Stress = None,
    portfolio_rows: PortfolioRows = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    **batching: Unpack[Placement],
) -> Any:
    """Forecast a portfolio's VaR and ES for each day from the days before it, and for the day after the data.

    Each window gets its own margins and its own copula of their residuals, from which returns are simulated.
    Whatever is not named is as `recommended` gives it. Only the assets that are held or stressed are modelled, and the
    days are those on which anything held trades.

    Parameters
    ----------
    returns
        (days, assets) log returns in any units. A date index is sorted.
    copula
        Any copula estimator; a baseline, "historical", "filtered-historical" or "portfolio-garch"; a `Method`;
        `Rescaled`; or a fitted copula, which is used unchanged. A dict of these fits the margins once, and gives a dict
        of forecasts.
    margins
        A `GarchEstimator`, another `MarginEstimator`, `ArchMargins`, or fitted models to use unchanged.
    window
        The days in each fit. By default 1,000; a short history starts with fewer, down to 250, and grows to that.
    levels
        Tail probabilities.
    portfolio
        Weights, which are used as given; equal ones by default. A vector, or a dict or Series by asset, in which
        repeated labels add up. A DataFrame with a date index changes them over time: those dated t are held during day
        t and until the next date, so they must be known the evening before. An array with a row per row of the returns
        does the same. A matrix with a row per portfolio, or a dict of any of these, values many on the same draws.
    side
        "long" or "short".
    days
        Forecast only the last so many rows; by default, all after the first window.
    expanding
        Let every window start at the first row.
    refit_every
        Refit only so often. Volatility is still filtered daily.
    in_sample
        Fit once to all the rows, and "forecast" each of them with that fit.
    horizon
        The number of days whose returns are summed, by simulating paths.
    compounding
        The units of the log returns, "percent" or "decimal", with which the portfolio is valued exactly. Returns from
        `log_returns` know theirs. With unknown units, or None, the portfolio's return is the weighted sum.
    to_uniform, from_uniform
        Residuals reach the copula as "ranks" or through the "fitted" cdf, and return by the "fitted" or the
        "empirical" quantile; or by "pareto", which is the empirical one with a generalised Pareto law in each outer
        tenth.
    quantile
        "empirical", or "epanechnikov" to smooth the simulated losses.
    sampler
        "random", or "sobol" for scrambled Sobol points. "importance" aims weighted draws at each portfolio's losses,
        which is by far the most exact, and takes a set of draws for each portfolio. It is the default for `Rescaled`
        models, and "sobol" for the others.
    intervals
        A confidence level, such as 0.95, for intervals of the Monte Carlo error: BCa, or Student's if draws are
        weighted.
    positions
        Amounts of money, in place of ``portfolio`` and in any of its forms, or the path of a file. Every figure is then
        an exact profit or loss in money. Positions dated t stand at that day's close, and are held from the next day.
        `market_values` turns shares into amounts. A position in a series of yields is its DV01.
    revalue
        A pure function from the assets' log returns over the horizon, of shape (assets,), to a value in money, or to
        one for each asset. Its change from returns of 0 is added to the profit of any ``positions``.
    missing
        "pairwise" takes NaN for a closed market, whose next return holds the move since its last price. Returns from
        `log_returns` are taken so without it.
    given
        A stress scenario: the quantile of its forecast at which each chosen asset sits, or a range such as (0, 0.05).
    shocks
        The same by each chosen asset's log return, in the units of the returns, or a range such as (None, -10.0). Both
        act on the first day, with any copula. A large shock may be the asset's own news, as often as the window shows
        such days, and then moves no other asset.
    portfolio_rows
        "days" or "portfolios": what the rows of a matrix are, where it has as many as the returns.
    progress, checkpoint, **batching
        As in `batched`.

    Returns
    -------
    Forecast
        Days whose window failed are NaN, and a warning names their assets and dates.

    Examples
    --------
    >>> returns = jc.log_returns(jc.example_prices(), percent=True)
    >>> forecast = jc.forecast_risk(returns, "historical", portfolio={"SP500": 0.7, "WTI": 0.3}, days=250)
    >>> forecast.var.shape, forecast.next_day.es.shape
    ((250, 2), (2,))
    """
    check_options(batching, forecast_risk)
    given_choices = copula if isinstance(copula, Mapping) else {None: copula}
    choices = {name: recommended()["copula"] if own is None else own for name, own in given_choices.items()}
    with collecting() as said:
        history = History.of(returns, missing)
        book = chosen_book(portfolio, positions, portfolio_rows, history, positions is not None or revalue is not None)
        valuation = Valuation(chosen_compounding(compounding, history, book), book.in_money, revalue, book.terms)
        held = held_assets(given, shocks, history.labels, history.dim)
        span = Span(window, days, expanding, in_sample, refit_every)
        schedule, weights = _planned(history, book, valuation, span, Models([*choices.values()], margins), [*held])
        needed = valuation.ever_needed(weights)
        schedule, estimator = schedule.beside(chosen_margins(margins, history.labels, needed))
        usual_tails: Any = recommended()["from_uniform"] if schedule.lengths[0] >= FEWEST_FOR_TAILS else "fitted"
        settings = Settings(
            levels=tuple(float(level) for level in np.ravel(levels)),
            side=side,
            draws=draws,
            horizon=horizon,
            to_uniform=to_uniform,
            from_uniform=usual_tails if from_uniform is None else from_uniform,
            quantile=quantile,
            sampler="sobol" if sampler is None else sampler,
            intervals=intervals,
            **vars(valuation),
        )
        shared = Plan(None, estimator, book, weights, schedule, settings, as_key(seed), held, np.arange(history.dim))
        check_plan(shared)
        runner = Runner(checkpoint, {"progress": progress, **batching})
        wanted = shared.needed | runner.began_with_all_assets
        plans = {name: _with_model(shared, own, sampler, wanted) for name, own in choices.items()}
    notes = notes_of(returns) + said
    if compounding == "auto" and history.known.units_of(book.largest) is None and not book.in_money:
        notes.append(WEIGHTED_SUM)
    for plan in plans.values():
        start_compiling(plan.narrowed(), runner.for_assets(plan))
    forecasts = {
        name: forecast_of(plan, figures_of(plan, runner, f"model-{i}"), notes)
        for i, (name, plan) in enumerate(plans.items())
    }
    return forecasts if isinstance(copula, Mapping) else forecasts[None]


def _planned(
    history: History, book: Book, valuation: Valuation, span: Span, models: Models, stressed: list[int]
) -> tuple[Schedule, Array]:
    def plan(held: Assets) -> tuple[Schedule, Array]:
        calendar = models.calendar(history, held, stressed)
        listed = 0 if book.changes else listing_day(history, calendar, held)
        schedule = span.schedule(history, calendar, listed, models.take_growing_windows)
        return schedule, book.weights(schedule, may_be_empty=valuation.revalue is not None)

    return on_own_days(plan, book.largest, valuation)


def _with_model(shared: Plan, copula: MethodChoice, sampler: Sampler | None, wanted: Assets) -> Plan:
    plan = dataclasses.replace(shared, copula=copula)
    return modelling(plan.with_settings(sampler=sampler or usual_sampler(plan)), wanted)
