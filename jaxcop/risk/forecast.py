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
from jaxcop.risk.choices import MarginChoice, MethodChoice, chosen_margins, recommended, usual_sampler
from jaxcop.risk.history import History, Missing
from jaxcop.risk.job import Job
from jaxcop.risk.modelled import Modelled
from jaxcop.risk.planning import Assets, Models, Span, listing_day, on_own_days
from jaxcop.risk.portfolios import Book, PortfolioRows
from jaxcop.risk.recipe import Recipe
from jaxcop.risk.result import WEIGHTED_SUM
from jaxcop.risk.running import FEWEST_FOR_TAILS, Positions, check_job, chosen_book, chosen_compounding, forecast_of
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.settings import Position, Quantile, Settings, ToUniform
from jaxcop.risk.stress import Stress, held_assets
from jaxcop.risk.valuation import Compounding, Revalue, Valuation
from jaxcop.runtime.batching import Placement, Running, check_options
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
        Any copula estimator; a baseline, "historical", "filtered-historical" or "portfolio-garch"; a `Method`, such as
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
        A stress scenario: the quantile of its forecast at which each chosen asset sits. It needs a vine, or a Gaussian,
        Student or DCC copula.
    shocks
        The same by each chosen asset's log return, in the units of the returns. Both act on the first day. A large
        shock may be the asset's own news, as often as the window shows such days, and then moves no other asset.
    portfolio_rows
        "days" or "portfolios": what the rows of a matrix are, where it has as many as the returns.
    progress, checkpoint, **batching
        As in `batched`.

    Returns
    -------
    Forecast
        Days whose window failed are NaN, and a warning names their assets and dates.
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
        options: Running = {"progress": progress, **batching}
        job = Job(schedule, settings, estimator, weights, as_key(seed), held, checkpoint, options)
        check_job(job)
        jobs = {name: job if sampler else _with_usual_sampler(job, choice) for name, choice in choices.items()}
        models = _sharing_margins({name: Modelled.of(jobs[name], own, job.needed) for name, own in choices.items()})
    notes = notes_of(returns) + said
    if compounding == "auto" and history.known.units_of(book.largest) is None and not book.in_money:
        notes.append(WEIGHTED_SUM)
    for own in models.values():
        own.method.start_compiling(own.job)
    forecasts = {
        name: Recipe.of(jobs[name], own, book).behind(forecast_of(own, f"model-{i}", book.names), notes)
        for i, (name, own) in enumerate(models.items())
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


def _with_usual_sampler(job: Job, choice: MethodChoice) -> Job:
    return dataclasses.replace(job, settings=dataclasses.replace(job.settings, sampler=usual_sampler(choice, job)))


def _sharing_margins(models: dict[Any, Modelled]) -> dict[Any, Modelled]:
    first: dict[bytes, Job] = {}
    for own in models.values():
        own.job.with_margins_of(first.setdefault(own.columns.tobytes(), own.job))
    return models
