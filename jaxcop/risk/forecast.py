"""Rolling copula-GARCH forecasts of portfolio risk."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxcop._words import FromUniform, Sampler
from jaxcop.core.inputs import Seed, as_key
from jaxcop.risk.choices import MarginChoice, MethodChoice, chosen_margins, chosen_method
from jaxcop.risk.job import Job
from jaxcop.risk.portfolios import PortfolioRows
from jaxcop.risk.recipe import Recipe
from jaxcop.risk.running import Positions, check_job, chosen_book, data_notes, forecast_of
from jaxcop.risk.schedule import Missing, Schedule
from jaxcop.risk.settings import Position, Quantile, Settings, ToUniform
from jaxcop.risk.stress import Stress, held_assets
from jaxcop.risk.valuation import Compounding, Revalue
from jaxcop.runtime.batching import Placement, check_options
from jaxcop.runtime.messages import collecting


def forecast_risk(
    returns: ArrayLike,
    copula: MethodChoice | Mapping[Any, MethodChoice] = None,
    margins: MarginChoice = None,
    window: int = 500,
    levels: float | Sequence[float] = (0.01, 0.05),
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
    compounding: Compounding = None,
    to_uniform: ToUniform = "ranks",
    from_uniform: FromUniform = "fitted",
    quantile: Quantile = "empirical",
    sampler: Sampler = "random",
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

    Parameters
    ----------
    returns
        (days, assets) log returns in any units. A date index is sorted.
    copula
        Any copula estimator (`VineEstimator` by default); a baseline, "historical", "filtered-historical" or
        "portfolio-garch"; a `Method`, such as `Rescaled`; or a fitted copula, which is used unchanged. A dict of these
        fits the margins once, and gives a dict of forecasts.
    margins
        A `GarchEstimator` (the default), another `MarginEstimator`, `ArchMargins`, or fitted models to use unchanged.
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
        By default the portfolio's return is the weighted sum. For the exact log return, name the units of the log
        returns: "percent" or "decimal".
    to_uniform, from_uniform
        Residuals reach the copula as "ranks" or through the "fitted" cdf, and return by the "fitted" or the
        "empirical" quantile; or by "pareto", which is the empirical one with a generalised Pareto law in each outer
        tenth.
    quantile
        "empirical", or "epanechnikov" to smooth the simulated losses.
    sampler
        "random", or "sobol" for scrambled Sobol points. "importance" aims weighted draws at each portfolio's losses,
        which is by far the most exact, and takes a set of draws for each portfolio.
    intervals
        A confidence level, such as 0.95, for intervals of the Monte Carlo error: BCa, or Student's if draws are
        weighted.
    positions
        Amounts of money, in place of ``portfolio`` and in any of its forms, or the path of a file. Every figure is then
        an exact profit or loss in money, for which ``compounding`` must name the units of the returns. Positions dated
        t stand at that day's close, and are held from the next day. `market_values` turns shares into amounts.
    revalue
        A pure function from the assets' log returns over the horizon, of shape (assets,), to a value in money, or to
        one for each asset. Its change from returns of 0 is added to the profit of any ``positions``.
    missing
        "pairwise" takes NaN for a gap. Each margin uses its asset's own returns, and dependence the days that each pair
        shares.
    given
        A stress scenario: the quantile of its forecast at which each chosen asset sits. It needs a vine, or a Gaussian,
        Student or DCC copula.
    shocks
        The same by each chosen asset's log return, in the units of the returns. Both act on the first day.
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
    settings = Settings(
        levels=tuple(float(level) for level in np.ravel(levels)),
        side=side,
        draws=draws,
        horizon=horizon,
        compounding=compounding,
        to_uniform=to_uniform,
        from_uniform=from_uniform,
        quantile=quantile,
        sampler=sampler,
        intervals=intervals,
        in_money=positions is not None or revalue is not None,
        revalue=revalue,
    )
    several = copula if isinstance(copula, Mapping) else {None: copula}
    with collecting() as said:
        schedule = Schedule.of(returns, window, days, expanding, in_sample, refit_every, missing)
        schedule, estimator = schedule.beside(chosen_margins(margins, schedule))
        book = chosen_book(portfolio, positions, portfolio_rows, schedule, settings)
        job = Job(
            schedule=schedule,
            settings=settings,
            margins=estimator,
            weights=book.weights(schedule, may_be_empty=revalue is not None),
            key=as_key(seed),
            held=held_assets(given, shocks, schedule.labels, schedule.returns.shape[1]),
            checkpoint=checkpoint,
            options={"progress": progress, **batching},
        )
        check_job(job)
        methods = {name: chosen_method(choice, job) for name, choice in several.items()}
    for method in methods.values():
        method.start_compiling(job)
    forecasts = {}
    for i, (name, method) in enumerate(methods.items()):
        forecast = forecast_of(job, method, several[name], f"model-{i}", book.names)
        forecasts[name] = Recipe.of(job, several[name], book).behind(forecast, data_notes(returns) + said)
    return forecasts if isinstance(copula, Mapping) else forecasts[None]
