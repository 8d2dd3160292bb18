"""Where users' choices become objects. It is the one place in this package that names a model."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Bool

from jaxcop._words import Sampler
from jaxcop.copulas.base import RankModel
from jaxcop.copulas.dynamic.dcc_estimator import DccEstimator
from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names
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
from jaxcop.risk.methods.settled import Settled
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
_SOBOL_COORDINATES = 21_201
_SOBOL_NUMBERS = 2**28
"""Sobol points have at most so many coordinates, and beyond so many numbers their table crowds the memory."""


def recommended() -> dict[str, Any]:
    """Give the default model of `forecast_risk` and of the command line, as options.

    The manual's "Choosing a model" has the evidence. A later release may have another default, so write these out
    wherever a model must stay as it is.

    Examples
    --------
    >>> list(jc.recommended())
    ['copula', 'margins', 'window', 'from_uniform', 'sampler']
    """
    return {
        "copula": Rescaled(DccEstimator(), GarchEstimator(o=1, innovations="skew-t", min_alpha=0.03)),
        "margins": GarchEstimator(o=1, min_alpha=0.03),
        "window": 1000,
        "from_uniform": "pareto",
        "sampler": "importance",
    }


def usual_sampler(choice: MethodChoice, job: Job) -> Sampler:
    """Rescaled models draw for each portfolio apart, and so may as well aim. Others share equally likely draws."""
    settings = job.settings
    coordinates = 2 * job.weights.shape[2] * settings.horizon
    if coordinates > _SOBOL_COORDINATES or coordinates * settings.draws > _SOBOL_NUMBERS:
        return "random"
    return recommended()["sampler"] if isinstance(choice, Rescaled) and settings.quantile == "empirical" else "sobol"


def takes_any_assets(choice: MethodChoice) -> bool:
    """Fitted copulas know their assets, and users' own code may read a column that is not held."""
    inner = _unwrapped(choice)
    is_built_in = type(inner).__module__.startswith("jaxcop.") and not isinstance(inner, RankModel | FixedCopula)
    return is_built_in or isinstance(inner, str | None)


def takes_gaps(choice: MethodChoice) -> bool:
    inner = _unwrapped(choice)
    return not isinstance(inner, Method) or inner.takes_gaps


def takes_padding(choice: object) -> bool:
    inner = _unwrapped(choice)
    return not isinstance(inner, Estimator) or inner.traits.honours_weights


def fitted_names(choice: MethodChoice) -> Names:
    inner = _unwrapped(choice)
    if isinstance(inner, RankModel):
        return inner.names
    return inner.names if isinstance(inner, FixedCopula) else None


def _unwrapped(choice: object) -> object:
    choice = choice.copula if isinstance(choice, Rescaled) else choice
    return choice.model if isinstance(choice, Fit) else choice


def chosen_method(choice: Estimator | Method | RankModel | Fit | str | None, job: Job) -> Method:
    """Give the method, checked against the job and prepared for it."""
    method = _method(choice, job)
    method = Settled() if Settled.suits(job) else method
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
    is_own_return = job.schedule.history.dim == 1 and not job.settings.in_money and not job.held
    return PortfolioGarch() if is_own_return and not isinstance(job.margins, FixedMargins) else OneAsset()


def chosen_margins(choice: object, labels: Labels, needed: Bool[np.ndarray, " d"]) -> MarginEstimator | HostMargins:
    if choice is None:
        return recommended()["margins"]
    if isinstance(choice, Fit):
        choice = choice.model
    if isinstance(choice, Process):
        return FixedMargins.of(choice, labels, needed)
    if not isinstance(choice, MarginEstimator | HostMargins):
        raise ValueError(
            f"margins must be a jc.GarchEstimator(...), another jc.MarginEstimator, a jc.ArchMargins(...) or fitted "
            f"volatility models, not {choice!r}."
        )
    return choice
