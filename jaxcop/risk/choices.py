"""Where users' choices become objects. It is the one place in this package that names a model."""

from typing import Any, Literal

from jaxcop.copulas.base import RankModel
from jaxcop.copulas.dynamic.dcc_estimator import DccEstimator
from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.margins.process import Process
from jaxcop.risk.fixed import FixedCopula, FixedMargins
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method
from jaxcop.risk.methods.filtered import FilteredHistorical
from jaxcop.risk.methods.garch import CopulaGarch, OneAsset, PortfolioGarch
from jaxcop.risk.methods.historical import Historical
from jaxcop.risk.methods.rescaled import Rescaled
from jaxcop.risk.schedule import Schedule
from jaxcop.runtime.messages import check_choice
from jaxcop.vines.estimator import VineEstimator

Baseline = Literal["historical", "filtered-historical", "portfolio-garch"]
MethodChoice = Estimator | Method | RankModel | Fit | Baseline | None
MarginChoice = MarginEstimator | HostMargins | Process | Fit | None
BASELINES: dict[str, Method] = {
    "historical": Historical(),
    "filtered-historical": FilteredHistorical(),
    "portfolio-garch": PortfolioGarch(),
}


def recommended() -> dict[str, Any]:
    """Give the options of `forecast_risk` that won the league in the manual's "Choosing a model".

    A later release may recommend others, so write them out wherever a model must stay as it is.

    Examples
    --------
    >>> list(jc.recommended())
    ['copula', 'margins', 'window', 'from_uniform', 'sampler']
    """
    margins = GarchEstimator(o=1)
    return {
        "copula": Rescaled(DccEstimator()),
        "margins": margins,
        "window": 1000,
        "from_uniform": "pareto",
        "sampler": "importance",
    }


def chosen_method(choice: Estimator | Method | RankModel | Fit | str | None, job: Job) -> Method:
    """Give the method, checked against the job and prepared for it."""
    method = _method(choice, job)
    if job.schedule.has_gaps and not method.takes_gaps:
        raise ValueError(f"{type(method).__name__} does not say that it takes gaps. Drop them, or set takes_gaps.")
    return method.prepared(job)


def _method(choice: Estimator | Method | RankModel | Fit | str | None, job: Job) -> Method:
    if isinstance(choice, Rescaled):
        margins = choice.margins or GarchEstimator(o=1, innovations="skew-t")
        return replace(choice, copula=_method(choice.copula, job), margins=margins)
    if isinstance(choice, Method):
        return choice
    if isinstance(choice, str):
        check_choice(choice, "copula (unless it is an estimator)", BASELINES)
        if choice == "portfolio-garch" and isinstance(job.margins, FixedMargins) and job.margins.model.batch_shape:
            raise ValueError('"portfolio-garch" models the portfolio, so it cannot use the fitted margins of assets.')
        return BASELINES[choice]
    if isinstance(choice, Fit):
        choice = choice.model
    if isinstance(choice, RankModel):
        return CopulaGarch(FixedCopula(choice))
    estimator = VineEstimator() if choice is None else as_copula_estimator(choice, "copula")
    if job.schedule.returns.shape[1] > 1:
        return CopulaGarch(estimator)
    return OneAsset() if job.settings.in_money or isinstance(job.margins, FixedMargins) else PortfolioGarch()


def chosen_margins(choice: object, schedule: Schedule) -> MarginEstimator | HostMargins:
    if choice is None:
        return GarchEstimator()
    if isinstance(choice, Fit):
        choice = choice.model
    if isinstance(choice, Process):
        return FixedMargins.of(choice, schedule.labels, schedule.returns.shape[1])
    if not isinstance(choice, MarginEstimator | HostMargins):
        raise ValueError(
            f"margins must be a jc.GarchEstimator(...), another jc.MarginEstimator, a jc.ArchMargins(...) or fitted "
            f"volatility models, not {choice!r}."
        )
    return choice
