"""Rolling copula-GARCH forecasts of portfolio risk."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcop._words import FromUniform, Sampler
from jaxcop.copulas.estimator import NO_STRESS
from jaxcop.core.inputs import Seed, as_key, position
from jaxcop.core.status import Status
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.risk.choices import MethodChoice, chosen_margins, chosen_method
from jaxcop.risk.findings import reported, statuses
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method, Outcome
from jaxcop.risk.portfolios import PortfolioRows, portfolio_weights, without_repeats
from jaxcop.risk.result import Forecast
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.settings import Compounding, Position, Quantile, Settings, ToUniform
from jaxcop.risk.unheld import without_unheld
from jaxcop.runtime.batching import Placement, check_options
from jaxcop.runtime.devices import platform_in_use
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.tracing import Tree

_MOST_LEVERAGE = 50
_FEWEST_FOR_TAILS = 100


def forecast_risk(
    returns: ArrayLike,
    copula: MethodChoice | Mapping[Any, MethodChoice] = None,
    margins: MarginEstimator | HostMargins | None = None,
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
    given: Mapping[int | str, float] | None = None,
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
        "portfolio-garch"; or a `Method`, such as `Rescaled`. A dict of these fits the margins once, and gives a dict
        of forecasts.
    margins
        A `GarchEstimator` (the default), another `MarginEstimator`, or `ArchMargins`.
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
    given
        A stress scenario: the quantile of its forecast at which each chosen asset sits. It needs a vine, or a Gaussian,
        Student or DCC copula.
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
    )
    schedule = Schedule.of(returns, window, days, expanding, in_sample, refit_every)
    schedule, margins = schedule.beside(chosen_margins(margins))
    weights, names = portfolio_weights(portfolio, portfolio_rows, schedule)
    job = Job(
        schedule=schedule,
        settings=settings,
        margins=margins,
        weights=weights,
        key=as_key(seed),
        held=_held_assets(given or {}, schedule),
        checkpoint=checkpoint,
        options={"progress": progress, **batching},
    )
    _check_job(job)
    several = copula if isinstance(copula, Mapping) else {None: copula}
    methods = {name: _method(choice, job).prepared(job) for name, choice in several.items()}
    for method in methods.values():
        method.start_compiling(job)
    forecasts = {}
    for i, (name, method) in enumerate(methods.items()):
        outcome = method.outcome(job, f"model-{i}")
        outcome = without_unheld(job, partial(_method, several[name]), f"model-{i}", outcome)
        forecasts[name] = _forecast(job, outcome, names)
    return forecasts if isinstance(copula, Mapping) else forecasts[None]


def _method(choice: MethodChoice, job: Job) -> Method:
    return chosen_method(choice, job.schedule.returns.shape[1])


def _held_assets(given: Mapping[int | str, float], schedule: Schedule) -> dict[int, float]:
    assets = schedule.returns.shape[1]
    if len(given) >= assets:
        raise ValueError(NO_STRESS)
    if not all(0 < value < 1 for value in given.values()):
        raise ValueError(f"given holds assets at quantiles in (0, 1), such as 0.01, not {dict(given)}.")
    return {position(asset, schedule.labels.names, assets): quantile for asset, quantile in given.items()}


def _check_job(job: Job) -> None:
    schedule = job.schedule
    settings = job.settings
    if isinstance(job.margins, HostMargins) and (schedule.in_sample or settings.horizon > 1):
        raise ValueError("ArchMargins serve one-day, out-of-sample forecasts only. Use jc.GarchEstimator.")
    if settings.from_uniform == "pareto" and schedule.lengths[0] < _FEWEST_FOR_TAILS:
        raise ValueError(f'from_uniform="pareto" needs a window of at least {_FEWEST_FOR_TAILS} days. Lengthen it.')
    sharing_memory = jax.local_device_count() if platform_in_use() == "cpu" else 1
    needed = 32 * settings.draws * schedule.returns.shape[1] * sharing_memory
    check_memory(needed, f"draws={settings.draws:,}", "Use fewer draws.")
    portfolios, days, assets = job.weights.shape
    figures = 3 + len(settings.levels) * (assets + (8 if settings.intervals else 4))
    # The figures are held twice: as they are gathered, and as they are given.
    needed = 2 * portfolios * days * figures * schedule.returns.itemsize
    check_memory(needed, f"{portfolios:,} portfolio(s) on {days:,} days", "Take fewer portfolios or days at a time.")
    gross = np.abs(without_repeats(job.weights)).sum(axis=-1).max()
    if settings.compounding and gross >= _MOST_LEVERAGE:
        raise ValueError(
            f"The weights add up to {gross:,.4g} in size, so they look like positions in currency, and compounding "
            "needs shares of the portfolio's value. Divide the positions by that value, or leave compounding out."
        )
    if settings.compounding == "decimal" and schedule.returns.std(axis=0).min() > 0.3:
        raise ValueError(
            'compounding="decimal", but every asset moves by over 30% a day. If they are in percent, say "percent".'
        )


def _forecast(job: Job, outcome: Outcome, portfolios: tuple | None) -> Forecast:
    status = statuses(outcome)
    if job.held and np.all((status == Status.DEGENERATE) & (outcome.status < Status.STEP_LIMIT)):
        raise ValueError('This structure cannot hold the given assets fixed together. Use structure="rvine".')
    status = reported(job, outcome, status, portfolios)

    def on(days: slice | int, figures: Tree) -> Tree:
        held = 0 if portfolios is None else slice(None)
        return jax.tree.map(lambda array: array.swapaxes(0, 1)[held, days], figures)

    risk = jax.tree.map(lambda array: np.where(status >= Status.STEP_LIMIT, np.nan, array.T).T, outcome.risk)
    return Forecast(
        **on(slice(-1), risk)._asdict(),
        realized=np.asarray(on(slice(-1), job.days.realized)),
        status=status[:-1],
        next_day=on(-1, risk),
        next_status=Status(status[-1]),
        dates=job.schedule.dates(),
        levels=job.settings.levels,
        side=job.settings.side,
        horizon=job.settings.horizon,
        stressed=bool(job.held),
        assets=job.schedule.labels.names,
        portfolios=portfolios,
        margins=outcome.margins,
        copulas=outcome.copulas,
    )
