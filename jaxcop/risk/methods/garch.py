"""The methods that fit volatility models: one for each asset under a copula, or one for each portfolio."""

import dataclasses
from abc import abstractmethod
from pathlib import Path
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxcop.copulas.estimator import NO_STRESS, BuiltInEstimator, CopulaEstimator, guarded_fit, ready
from jaxcop.copulas.process import as_process
from jaxcop.core.estimator import Estimator, signed
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.fit import MarginFit
from jaxcop.margins.process import Process
from jaxcop.numerics.probability import Probability
from jaxcop.risk.days import Day, Window
from jaxcop.risk.filtering import filter_window, uniforms_of
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import DayResults, Method, Outcome, Scenarios, Simulation
from jaxcop.risk.methods.paths import Models, Paths, simulated_risk
from jaxcop.risk.settings import Settings, ToUniform
from jaxcop.runtime.checkpoint import Keeping
from jaxcop.runtime.rehearsal import rehearse
from jaxcop.runtime.tracing import host, stack, take

_N_PARAMETERS = -2
"""Its place among the arrays of a fit. The first release counted every cell of a Bernstein copula."""


class _Simulated(Method):
    """A subclass fits `Models` in stages of its own, and `Paths` simulates from them."""

    takes_gaps: ClassVar[bool] = True

    @abstractmethod
    def outcome(self, job: Job, folder: str) -> Outcome: ...

    def draws_apart(self, settings: Settings, has_gaps: bool) -> bool:
        return Paths().draws_apart(settings, has_gaps)

    def state(self, fitted: Models, window: Window, settings: Settings) -> PyTree:
        return Paths().state(fitted, window, settings)

    def scenarios(self, state: PyTree, window: Window, simulation: Simulation) -> Scenarios:
        return Paths().scenarios(state, window, simulation)


@final
class CopulaGarch(_Simulated):
    """It fits each asset's margin, and a copula of their residuals. All such methods of a call share the margins."""

    estimator: Estimator
    _ready: Estimator | None = None
    _rows: int | None = eqx.field(static=True, default=None)
    _is_conditioned: bool = eqx.field(static=True, default=False)

    def prepared(self, job: Job) -> Self:
        estimator = self.estimator
        if 0 < len(job.held) < job.weights.shape[2]:
            if not isinstance(estimator, CopulaEstimator):
                raise ValueError(NO_STRESS)
            estimator = estimator.conditioned_on(tuple(job.held), job.schedule.labels.names)
        job.settings.check_enough(job.settings.draws, "draws")
        schedule = job.schedule
        checked = ready(estimator, int(schedule.lengths[0]), schedule.returns.shape[1], schedule.labels.names)
        rows = job.rows_for(checked)
        is_conditioned = estimator is not self.estimator
        return replace(self, estimator=estimator, _ready=checked, _rows=rows, _is_conditioned=is_conditioned)

    @property
    def refits_for_stress(self) -> bool:
        return self._is_conditioned

    def presented(self, job: Job, margins: MarginFit, copulas: Fit | None) -> tuple[MarginFit, Fit | None]:
        return job.presented(margins), copulas and signed(copulas, self.estimator, job.schedule.labels.names)

    def start_compiling(self, job: Job) -> None:
        if isinstance(job.margins, MarginEstimator):
            rehearse(lambda: self._stages(dataclasses.replace(job), ""))  # on a copy, which forgets the zeros

    def outcome(self, job: Job, folder: str) -> Outcome:
        return self.outcome_of(job, *self._stages(job, folder))

    def _stages(self, job: Job, folder: str) -> tuple[DayResults, MarginFit, Fit]:
        margins, filtering = job.asset_margins
        windows = job.with_residuals(job.schedule.windows(), margins)
        rows = self._rows and int(windows.length[0])
        function = Partial(fit_copula, self._ready, job.settings.to_uniform, rows)
        inputs = job.on_refit_days((windows, margins.padded_model))
        keeping = Keeping(Path(folder, "copulas"), inputs, derived=True, corrected=(_N_PARAMETERS,))
        copulas = job.on_all_days(job.run(keeping, function, *inputs, filtering.residuals))
        models = Models(margins.padded_model, copulas.padded_model, filtering)
        return simulated_risk(job, folder, windows, job.days, models), margins, copulas


def fit_copula(
    estimator: Estimator, how: ToUniform, rows: int | None, window: Window, margins: Process, residuals: Array | None
) -> Fit:
    """Fit one window's copula. Given a number of ``rows``, the estimator sees only so many, and no padding."""
    if residuals is None:
        residuals = jnp.asarray(filter_window(window, margins).residuals)
    u = uniforms_of(residuals, window, margins, how)
    traits = estimator.traits
    # A grid of many variables could use only the rows that all of them share.
    is_a_grid = isinstance(estimator, BuiltInEstimator) and traits.fits_pairs and len(u) > 2
    columns = Columns(Probability.of(u), present=window.present if traits.takes_gaps and not is_a_grid else None)
    fit = guarded_fit(estimator, take(Sample(columns, window.real.astype(u.dtype)), np.s_[..., :rows]))
    as_process(fit.padded_model)  # checks it
    return fit.plain()


@final
class OneAsset(_Simulated):
    """It fits the margin of the only asset, whose simulated returns are then valued exactly."""

    def prepared(self, job: Job) -> Self:
        job.settings.check_enough(job.settings.draws, "draws")
        return self

    def outcome(self, job: Job, folder: str) -> Outcome:
        margins, filtering = job.asset_margins
        windows = job.with_residuals(job.schedule.windows(), margins)
        models = Models(margins.padded_model, None, filtering)
        return self.outcome_of(job, simulated_risk(job, folder, windows, job.days, models), margins)


@final
class PortfolioGarch(_Simulated):
    """It fits one volatility model to the history of each portfolio, at each day's weights."""

    def start_compiling(self, job: Job) -> None:
        if isinstance(job.margins, MarginEstimator):
            rehearse(lambda: self._of_portfolio(job, "", 0))

    def outcome(self, job: Job, folder: str) -> Outcome:
        parts = [self._of_portfolio(job, f"{folder}-{i}", i) for i in range(len(job.weights))]
        (risk, ruined, kept), margins = jax.tree.map(lambda array: array[:, :, 0].swapaxes(0, 1), stack(parts))
        return self.outcome_of(job, DayResults(risk._replace(contributions=None), ruined, kept), margins)

    def presented(self, job: Job, margins: MarginFit, copulas: Fit | None) -> tuple[MarginFit, Fit | None]:
        return job.presented(margins, of_portfolios=True), None

    def _of_portfolio(self, job: Job, folder: str, i: int) -> tuple[DayResults, MarginFit]:
        own = _own_windows(job, i)
        realized, anchor = take((job.days.realized, job.days.anchor), np.s_[:, i : i + 1])
        days = Day(job.days.row, host(np.ones_like(job.weights[i, :, None, :1])), realized, anchor)
        margins, filtering = job.fit_margins(folder, own)
        models = Models(margins.padded_model, None, filtering)
        of_gains = dataclasses.replace(job, settings=job.settings.for_own_gains())
        return jax.device_get(
            (simulated_risk(of_gains, folder, job.with_residuals(own, margins), days, models), margins)
        )


def _own_windows(job: Job, portfolio: int) -> Window:
    """Give the past gains of a portfolio, at each day's weights, as the windows of one asset."""
    windows = job.schedule.windows()

    def gains(day: int) -> np.ndarray:
        valuation, weights = job.settings.valuation, job.weights[portfolio, day]
        if windows.present is None:
            # The padding counts for nothing in a fit, but a checkpoint knows its windows by all their bytes.
            return valuation.past_gains(windows.returns[day].T, weights)
        own = valuation.own_history(job.schedule.window_of(day), weights)
        return np.pad(own, (0, windows.returns.shape[2] - len(own)))

    history = np.stack([gains(day) for day in range(len(windows.length))])[:, None]
    present = None if windows.present is None else host(~np.isnan(history))
    return windows._replace(returns=host(np.nan_to_num(history)), present=present)
