"""Joint scenarios, scaled towards a forecast for the portfolio itself."""

import dataclasses
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxcop.core.description import Description
from jaxcop.core.estimator import Estimator
from jaxcop.core.module import replace
from jaxcop.core.status import Status
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.risk.days import Anchor, Window
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method, Outcome, Scenarios, Simulation
from jaxcop.risk.methods.garch import PortfolioGarch
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host

_ONE_DAY_DRAWS = 1024
"""In one dimension, importance sampling with so few has an error of about 0.2%."""


@final
class Rescaled(Method, Description):
    """Scale a model's scenarios towards the risk that one volatility model forecasts for the portfolio's own return.

    Pass it to `forecast_risk` as ``copula``. Each day, all of a portfolio's scenarios are multiplied by one factor,
    which moves their ES at 2.5% by ``share`` of the way to that model's. Contributions keep their proportions, and a
    stress scenario takes the factor of the unstressed day.

    Parameters
    ----------
    copula
        What `forecast_risk` takes as ``copula``.
    margins
        The portfolio's volatility model; by default a GJR with skewed t innovations.
    """

    copula: Estimator | Method | str | None = None
    margins: MarginEstimator | None = None
    share: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise ValueError(f"share must lie in [0, 1], such as 0.5, not {self.share}.")
        if not isinstance(self.margins, MarginEstimator | None):
            raise ValueError(
                f"margins must be a jc.MarginEstimator, such as jc.GarchEstimator(), not {self.margins!r}."
            )
        if isinstance(self.copula, Rescaled):
            raise ValueError("These scenarios are rescaled already. Give the model inside.")

    def scenarios(self, state: PyTree, window: Window, simulation: Simulation) -> Scenarios:
        return self._inner.scenarios(state, window, simulation)

    def prepared(self, job: Job) -> Self:
        self._of_portfolios(job)  # checks any regressors
        return replace(self, copula=self._inner.prepared(job))

    def start_compiling(self, job: Job) -> None:
        ones = host(np.ones_like(job.days.realized))
        self._inner.start_compiling(job.anchored(Anchor(ones, ones)))
        PortfolioGarch().start_compiling(self._of_portfolios(job))

    def outcome(self, job: Job, folder: str) -> Outcome:
        own = PortfolioGarch().outcome(self._of_portfolios(job), f"{folder}-portfolio")
        es = np.asarray(own.risk.es)[..., 0]
        sound = (np.asarray(own.margins and own.margins.status_code) < Status.STEP_LIMIT) & (es > 0)
        if failed := np.sum(~sound.all(axis=1)):
            warn(f"On {failed:,} day(s) the model of the portfolio's own return failed, and nothing was rescaled.")
        anchor = np.where(sound, 1 - self.share, 1), np.where(sound, self.share * es, 0)
        return self._inner.outcome(job.anchored(Anchor(*(host(part.astype(es.dtype)) for part in anchor))), folder)

    @property
    def _inner(self) -> Method:
        assert isinstance(self.copula, Method)  # `chosen_method` has seen to that
        return self.copula

    def _of_portfolios(self, job: Job) -> Job:
        assert self.margins is not None
        draws = _ONE_DAY_DRAWS if job.settings.horizon == 1 else max(_ONE_DAY_DRAWS, job.settings.draws)
        settings = dataclasses.replace(job.settings.for_anchor(), sampler="importance", draws=draws)
        schedule, margins = job.schedule.beside(self.margins)
        return dataclasses.replace(job, schedule=schedule, settings=settings, margins=margins, held={})
