"""Joint scenarios, scaled towards a forecast for the portfolio itself."""

import dataclasses
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxcop.copulas.base import RankModel
from jaxcop.core.description import Description
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.core.status import Status
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.days import Anchor, Window
from jaxcop.risk.fixed import FixedCopula
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method, Outcome, Scenarios, Simulation
from jaxcop.risk.methods.garch import PortfolioGarch
from jaxcop.risk.settings import Settings
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host

_ONE_DAY_DRAWS = 1024
"""In one dimension, importance sampling with so few has an error of about 0.2%."""
_LATEST_DAYS = 10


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

    copula: Estimator | Method | RankModel | Fit | str | None = None
    margins: MarginEstimator | None = None
    share: float = eqx.field(static=True, default=0.5)

    def __post_init__(self) -> None:
        model = self.copula.model if isinstance(self.copula, Fit) else self.copula
        if isinstance(model, RankModel):  # its names would not outlive a transformation
            object.__setattr__(self, "copula", FixedCopula(model))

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

    @property
    def takes_gaps(self) -> bool:  # type: ignore[override]
        return self._inner.takes_gaps

    @property
    def refits_for_stress(self) -> bool:
        return self._inner.refits_for_stress

    def draws_apart(self, settings: Settings, has_gaps: bool) -> bool:
        return True

    def presented(self, job: Job, margins: MarginFit, copulas: Fit | None) -> tuple[MarginFit, Fit | None]:
        return self._inner.presented(job, margins, copulas)

    def start_compiling(self, job: Job) -> None:
        ones = host(np.ones_like(job.days.realized))
        self._inner.start_compiling(job.anchored(Anchor(ones, ones)))
        PortfolioGarch().start_compiling(self._of_portfolios(job))

    def outcome(self, job: Job, folder: str) -> Outcome:
        own = PortfolioGarch().outcome(self._of_portfolios(job), f"{folder}-portfolio")
        es = np.asarray(own.risk.es)[..., 0]
        sound = (np.asarray(own.margins and own.margins.status_code) < Status.STEP_LIMIT) & (es > 0)
        sound &= ~_is_halted(job)
        if failed := np.sum(~sound.all(axis=1)):
            warn(
                f"On {failed:,} day(s) the model of the portfolio's own return failed, or lacked its latest days, "
                "and nothing was rescaled."
            )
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


def _is_halted(job: Job) -> np.ndarray:
    """Mark the days and portfolios whose own return is unknown on all of the latest days."""
    if not job.schedule.has_gaps:
        return np.array(False)
    latest = np.isnan(job.schedule.returns)[job.schedule.rows[:, None] - np.arange(1, _LATEST_DAYS + 1)]
    needed = job.settings.valuation.needed(job.weights)
    return np.einsum("tkd,ptd->tpk", latest, needed).all(axis=-1)
