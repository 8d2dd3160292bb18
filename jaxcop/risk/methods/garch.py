"""The methods that fit volatility models: one for each asset under a copula, or one for each portfolio."""

import dataclasses
from abc import abstractmethod
from pathlib import Path
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxcop.copulas.estimator import NO_STRESS, CopulaEstimator, guarded_fit, ready
from jaxcop.copulas.process import as_process
from jaxcop.core.estimator import Estimator, signed
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.fit import MarginFit
from jaxcop.margins.process import Process
from jaxcop.risk.days import Day, Window
from jaxcop.risk.filtering import filter_window, uniforms_of
from jaxcop.risk.job import Job
from jaxcop.risk.measures import position_returns
from jaxcop.risk.methods.base import DayResults, Method, Outcome, Scenarios, Simulation, worst_status
from jaxcop.risk.methods.paths import Models, Paths, simulated_risk
from jaxcop.risk.settings import Settings, ToUniform
from jaxcop.runtime.checkpoint import Keeping
from jaxcop.runtime.rehearsal import rehearse
from jaxcop.runtime.tracing import host, stack, take

_N_PARAMETERS = -2
"""Its place among the arrays of a fit. The first release counted every cell of a Bernstein copula."""


class _Simulated(Method):
    """A subclass fits `Models` in stages of its own, and `Paths` simulates from them."""

    @abstractmethod
    def outcome(self, job: Job, folder: str) -> Outcome: ...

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

    def prepared(self, job: Job) -> Self:
        estimator = self.estimator
        if job.held:
            if not isinstance(estimator, CopulaEstimator):
                raise ValueError(NO_STRESS)
            estimator = estimator.conditioned_on(tuple(job.held), job.schedule.labels.names)
        job.settings.check_enough(job.settings.draws, "draws")
        schedule = job.schedule
        checked = ready(estimator, int(schedule.lengths[0]), schedule.returns.shape[1], schedule.labels.names)
        return replace(self, estimator=estimator, _ready=checked, _rows=job.rows_for(checked))

    def start_compiling(self, job: Job) -> None:
        if isinstance(job.margins, MarginEstimator):
            rehearse(lambda: self._stages(dataclasses.replace(job), ""))  # on a copy, which forgets the zeros

    def outcome(self, job: Job, folder: str) -> Outcome:
        (risk, ruined), margins, copulas = jax.device_get(self._stages(job, folder))
        status = worst_status((margins, copulas), len(job.schedule.rows))
        return Outcome(
            risk, ruined, status, job.presented(margins), signed(copulas, self.estimator, job.schedule.labels.names)
        )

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
    fit = guarded_fit(estimator, u.T[:rows], window.real[:rows].astype(u.dtype))
    as_process(fit.padded_model)  # checks it
    return fit.plain()


@final
class PortfolioGarch(_Simulated):
    """It fits one volatility model to the history of each portfolio, at each day's weights."""

    def start_compiling(self, job: Job) -> None:
        if isinstance(job.margins, MarginEstimator):
            rehearse(lambda: self._of_portfolio(job, "", 0))

    def outcome(self, job: Job, folder: str) -> Outcome:
        parts = [self._of_portfolio(job, f"{folder}-{i}", i) for i in range(len(job.weights))]
        (risk, ruined), margins = jax.tree.map(lambda array: array[:, :, 0].swapaxes(0, 1), stack(parts))
        status = worst_status(margins, len(job.schedule.rows))
        return Outcome(risk._replace(contributions=None), ruined, status, job.presented(margins, of_portfolios=True))

    def _of_portfolio(self, job: Job, folder: str, i: int) -> tuple[DayResults, MarginFit]:
        windows = job.schedule.windows()
        weights = job.weights[i]
        history = [
            position_returns(returns.T, held, job.settings.compounding).sum(axis=-1)
            for returns, held in zip(windows.returns, weights, strict=True)
        ]
        own = windows._replace(returns=host(np.stack(history)[:, None]))
        realized, anchor = take((job.days.realized, job.days.anchor), np.s_[:, i : i + 1])
        days = Day(job.days.row, host(np.ones_like(weights[:, None, :1])), realized, anchor)
        margins, filtering = job.fit_margins(folder, own)
        risk = simulated_risk(
            job, folder, job.with_residuals(own, margins), days, Models(margins.padded_model, None, filtering)
        )
        return jax.device_get((risk, margins))
