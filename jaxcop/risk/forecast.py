"""Rolling copula-GARCH forecasts of portfolio risk."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcop.core.inputs import as_key
from jaxcop.margins.arch_adapter import ArchMargins
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.risk.job import Job
from jaxcop.risk.portfolios import portfolio_weights
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.settings import Settings
from jaxcop.runtime.devices import platform_in_use
from jaxcop.runtime.memory import check_memory


def forecast_risk(
    returns: Any,
    copula: Any = None,
    margins: GarchEstimator | ArchMargins | None = None,
    window: int = 500,
    levels: float | Sequence[float] = (0.01, 0.05),
    portfolio: Any = None,
    side: str = "long",
    draws: int = 10_000,
    seed: Any = 0,
    *,
    days: int | None = None,
    expanding: bool = False,
    refit_every: int = 1,
    in_sample: bool = False,
    horizon: int = 1,
    compounding: str | None = None,
    to_uniform: str = "ranks",
    from_uniform: str = "fitted",
    quantile: str = "empirical",
    sampler: str = "random",
    intervals: float | None = None,
    given: Mapping[int | str, float] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    **batching: Any,
) -> Any:
    """Forecast a portfolio's VaR and ES for each day from the days before it, and for the day after the data.

    Each window gets its own margins and its own copula of their residuals, from which returns are simulated.

    Parameters
    ----------
    returns
        (days, assets) log returns in any units. A date index is sorted.
    copula
        Any copula estimator (`VineEstimator` by default), or a baseline: "historical" or "portfolio-garch". A dict
        of these fits the margins once, and gives a dict of forecasts.
    margins
        A `GarchEstimator` (the default) or `ArchMargins`.
    levels
        Tail probabilities.
    portfolio
        Weights, which are used as given; equal ones by default. A vector, or a dict or Series by asset. A DataFrame
        with a date index, or an array with a row per row of the returns, changes them over time. A matrix with a row
        per portfolio, or a dict of any of these, values many portfolios on the same draws.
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
        "empirical" quantile.
    quantile
        "empirical", or "epanechnikov" to smooth the simulated losses.
    sampler
        "random", or "sobol" for scrambled Sobol points.
    intervals
        A confidence level, such as 0.95, for BCa intervals of the Monte Carlo error.
    given
        A stress scenario: the quantile of its forecast at which each chosen asset sits. It needs a vine.
    progress, checkpoint, **batching
        As in `batched`.

    Returns
    -------
    Forecast
        Days whose window failed are NaN, and one warning counts them.
    """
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
    weights, names = portfolio_weights(portfolio, schedule.labels, schedule.returns.shape, schedule.rows)
    margins = GarchEstimator() if margins is None else margins
    _check_margins(margins, schedule, settings)
    weights, options = weights.astype(schedule.returns.dtype), {"progress": progress, **batching}
    job = Job(schedule, settings, margins, weights, names, as_key(seed), given, checkpoint, options)
    several = copula if isinstance(copula, Mapping) else {None: copula}
    methods = {name: job.prepared(method) for name, method in several.items()}
    for method in methods.values():
        job.start_compiling(method)
    forecasts = {name: job.forecast(method, f"model-{i}") for i, (name, method) in enumerate(methods.items())}
    return forecasts if isinstance(copula, Mapping) else forecasts[None]


def _check_margins(margins: Any, schedule: Schedule, settings: Settings) -> None:
    if not isinstance(margins, GarchEstimator | ArchMargins):
        raise ValueError(f"margins must be a jc.GarchEstimator(...) or a jc.ArchMargins(...), not {margins!r}.")
    if isinstance(margins, ArchMargins) and (schedule.in_sample or settings.horizon > 1):
        raise ValueError("ArchMargins serve one-day, out-of-sample forecasts only. Use jc.GarchEstimator.")
    sharing_memory = jax.local_device_count() if platform_in_use() == "cpu" else 1
    needed = 32 * settings.draws * schedule.returns.shape[1] * sharing_memory
    check_memory(needed, f"draws={settings.draws:,}", "Use fewer draws.")
    if settings.compounding == "decimal" and schedule.returns.std(axis=0).min() > 0.3:
        raise ValueError(
            'compounding="decimal", but every asset moves by over 30% a day. If they are in percent, say "percent".'
        )
