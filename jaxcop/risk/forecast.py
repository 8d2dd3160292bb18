"""Rolling copula-GARCH forecasts of portfolio risk."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxcop.core.batching import run
from jaxcop.core.checks import as_key, check_choice, position, warn
from jaxcop.core.estimator import as_estimator
from jaxcop.core.fit import Fit
from jaxcop.core.model import replace
from jaxcop.core.resources import check_memory
from jaxcop.core.status import Status, describe_failures
from jaxcop.core.tracing import stack, take
from jaxcop.margins.arch_adapter import ArchMargins
from jaxcop.margins.estimator import GarchEstimator
from jaxcop.numerics.random import sobol_points
from jaxcop.risk import stages
from jaxcop.risk.measures import Risk, position_returns
from jaxcop.risk.portfolios import portfolio_weights
from jaxcop.risk.result import Forecast
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.settings import Settings
from jaxcop.vines.estimator import VineEstimator

BASELINES = ("historical", "portfolio-garch")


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
        tuple(float(level) for level in np.ravel(levels)),
        *(side, draws, horizon, compounding, to_uniform, from_uniform, quantile, sampler, intervals),
    )
    schedule = Schedule.of(returns, window, days, expanding, in_sample, refit_every)
    weights, names = portfolio_weights(portfolio, schedule.labels, schedule.returns.shape, schedule.rows)
    margins = GarchEstimator() if margins is None else margins
    _check_margins(margins, schedule, settings)
    options = {"progress": progress, **batching}
    job = _Job(
        schedule,
        settings,
        margins,
        weights.astype(schedule.returns.dtype),
        names,
        as_key(seed),
        given,
        checkpoint,
        options,
    )
    several = copula if isinstance(copula, Mapping) else {None: copula}
    methods = {name: job.prepared(method) for name, method in several.items()}
    for method in methods.values() if isinstance(margins, GarchEstimator) else ():
        if not isinstance(method, str):
            dataclasses.replace(job, options=options | {"rehearsal": True}).through_copula(method, "")
    forecasts = {name: job.forecast(method, f"model-{i}") for i, (name, method) in enumerate(methods.items())}
    return forecasts if isinstance(copula, Mapping) else forecasts[None]


def _check_margins(margins: Any, schedule: Schedule, settings: Settings) -> None:
    if not isinstance(margins, GarchEstimator | ArchMargins):
        raise ValueError(f"margins must be a jc.GarchEstimator(...) or a jc.ArchMargins(...), not {margins!r}.")
    if isinstance(margins, ArchMargins) and (schedule.in_sample or settings.horizon > 1):
        raise ValueError("ArchMargins serve one-day, out-of-sample forecasts only. Use jc.GarchEstimator.")
    needed = 32 * settings.draws * schedule.returns.shape[1] * jax.local_device_count()
    check_memory(needed, f"draws={settings.draws:,}", "Use fewer draws.")
    if settings.compounding == "decimal" and schedule.returns.std(axis=0).min() > 0.3:
        raise ValueError(
            'compounding="decimal", but every asset moves by over 30% a day. If they are in percent, say "percent".'
        )


@dataclass(frozen=True)
class _Job:
    schedule: Schedule
    settings: Settings
    margins: GarchEstimator | ArchMargins
    weights: np.ndarray
    portfolios: tuple | None
    key: Any
    given: Mapping[int | str, float] | None
    checkpoint: str | os.PathLike | None
    options: dict[str, Any]

    def prepared(self, method: Any) -> Any:
        """The copula estimator or baseline, checked before any long work."""
        (length, dim), method = self.schedule.returns.shape, VineEstimator() if method is None else method
        shortest = length if self.schedule.in_sample else self.schedule.window or int(self.schedule.rows[0])
        if self.given and (not isinstance(method, VineEstimator) or len(self.given) >= dim):
            raise ValueError("A stress scenario needs copula=jc.VineEstimator(...), and an asset that is left free.")
        if isinstance(method, str):
            check_choice(method, "copula (unless it is an estimator)", BASELINES)
        if method == "historical":
            self.settings.check_enough(shortest - self.settings.horizon + 1, "window")
            return method
        self.settings.check_enough(self.settings.draws, "draws")
        self._randomness(0)
        if self.given and method.structure is None:
            method = replace(method, conditioning=tuple(self.given))
        if isinstance(method, str) or dim == 1:
            return "portfolio-garch"
        return as_estimator(method, "copula")._prepared(shortest, dim, self.schedule.labels.names)

    def forecast(self, method: Any, folder: str) -> Forecast:
        windows, margins, copulas = self.schedule.windows(), None, None
        if method == "historical":
            function = Partial(stages.replay, self.settings, self._randomness(0))
            risk = self._run("history", folder, function, windows, self._days)
            status: Any = np.zeros(len(self.schedule.rows), np.int32)
        elif method == "portfolio-garch":
            risk, margins = self._univariate(windows, folder)
            status = margins.status_code.max(axis=1)
        else:
            risk, margins, copulas = self.through_copula(method, folder)
            status = np.maximum(margins.status_code.max(axis=1), copulas.status_code)
            copulas = replace(copulas, names=self.schedule.labels.names)
            margins = replace(margins, names=self.schedule.labels.names)
        return self._result(risk, status, margins, copulas)

    def through_copula(self, method: Any, folder: str) -> tuple[Risk, Fit, Fit]:
        windows, margins = self.schedule.windows(), self._asset_margins
        function = Partial(stages.fit_copula, method, self.settings.to_uniform)
        copulas = self._refitted("copulas", folder, function, windows, margins.padded_model)
        return self._simulate(folder, windows, self._days, margins, copulas.padded_model), margins, copulas

    @cached_property
    def _asset_margins(self) -> Fit:
        return self._fit_margins("all-models", self.schedule.windows())

    @cached_property
    def _days(self) -> stages.Day:
        realized = position_returns(
            self.schedule.realized(self.settings.horizon), self.weights, self.settings.compounding
        )
        return stages.Day(self.schedule.rows, self.weights.swapaxes(0, 1), realized.sum(axis=-1).T)  # type: ignore[arg-type]

    def _run(self, stage: str, folder: str, function: Any, *items: Any) -> Any:
        checkpoint = None if self.checkpoint is None else Path(self.checkpoint, folder, stage)
        return run(function, *items, checkpoint=checkpoint, label=stage, **self.options)

    def _refitted(self, stage: str, folder: str, function: Any, *items: Any) -> Fit:
        """A fit for each day, made on the latest refit day."""
        every = self.schedule.refit_every
        fits = self._run(stage, folder, function, *take(items, slice(None, None, every)))
        return fits if every == 1 else take(fits, np.arange(len(self.schedule.rows)) // every)

    def _fit_margins(self, folder: str, windows: stages.Window) -> Fit:
        if isinstance(self.margins, ArchMargins):
            return self.margins._fit_windows(windows.returns, windows.length, self.schedule.refit_every)  # type: ignore[arg-type]
        return self._refitted("margins", folder, Partial(stages.fit_margins, self.margins), windows)

    def _simulate(self, folder: str, windows: stages.Window, days: stages.Day, margins: Fit, copulas: Any) -> Risk:
        function = Partial(
            stages.simulate, self.settings, self._randomness(1 if copulas is None else copulas._noise_dim)
        )
        return self._run("draws", folder, function, windows, days, margins.padded_model, copulas)

    def _randomness(self, columns: int) -> stages.Randomness:
        sobol, held, returns = None, None, self.schedule.returns
        if self.settings.sampler == "sobol" and columns:
            sobol = sobol_points(self.settings.draws, columns * self.settings.horizon, seed=0)
        if self.given:
            if not all(0 < value < 1 for value in self.given.values()):
                raise ValueError(f"given holds assets at quantiles in (0, 1), such as 0.01, not {dict(self.given)}.")
            held = np.full(returns.shape[1], np.nan, returns.dtype)
            held[[position(asset, self.schedule.labels.names, len(held)) for asset in self.given]] = [
                *self.given.values()
            ]
        return stages.Randomness(self.key, sobol, held)  # type: ignore[arg-type]

    def _univariate(self, windows: stages.Window, folder: str) -> tuple[Risk, Fit]:
        """One GARCH on the history of each portfolio, at each day's weights."""
        parts = []
        for i, weights in enumerate(self.weights):
            history = [
                position_returns(w.T, held, self.settings.compounding).sum(axis=-1)
                for w, held in zip(windows.returns, weights, strict=True)
            ]
            own = windows._replace(returns=np.stack(history)[:, None])  # type: ignore[arg-type]
            days = stages.Day(self._days.row, np.ones_like(weights[:, None, :1]), self._days.realized[:, i : i + 1])  # type: ignore[arg-type]
            margins = self._fit_margins(f"{folder}-{i}", own)
            parts.append((self._simulate(f"{folder}-{i}", own, days, margins, None), margins))
        risk, margins = jax.tree.map(lambda array: array[:, :, 0].swapaxes(0, 1), stack(parts))
        return risk._replace(contributions=None), margins

    def _result(self, risk: Risk, status: np.ndarray, margins: Any, copulas: Any) -> Forecast:
        status = np.where(status == Status.AT_BOUND, Status.CONVERGED, status)
        unexplained = ~np.isfinite(risk.es).all(axis=(1, 2)) & (status < Status.STEP_LIMIT)
        if self.given and unexplained.all():
            raise ValueError('This structure cannot hold the given assets fixed together. Use structure="rvine".')
        status = np.where(unexplained, Status.DEGENERATE, status).astype(np.int32)
        if failures := describe_failures(status, "windows"):
            warn(f"{failures}. Their forecasts are NaN, and backtests leave them out; see forecast.status.")

        def arranged(array: np.ndarray, day: Any) -> np.ndarray:
            return array.swapaxes(0, 1)[0 if self.portfolios is None else slice(None), day]

        risk = jax.tree.map(lambda array: np.where(status >= Status.STEP_LIMIT, np.nan, array.T).T, risk)
        past, next_day = (jax.tree.map(lambda array, day=day: arranged(array, day), risk) for day in (slice(-1), -1))
        return Forecast(
            **past._asdict(),
            realized=arranged(self._days.realized, slice(-1)),  # type: ignore[arg-type]
            status=status[:-1],
            next_day=next_day,
            next_status=Status(status[-1]),
            dates=self.schedule.dates(),
            levels=self.settings.levels,
            side=self.settings.side,
            horizon=self.settings.horizon,
            stressed=bool(self.given),
            assets=self.schedule.labels.names,
            portfolios=self.portfolios,
            margins=margins,
            copulas=copulas,
        )
