"""Where users' choices become objects. It is the one place in this package that names a model."""

from typing import Any, Literal

from jaxcop.copulas.dynamic.dcc_estimator import DccEstimator
from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.core.estimator import Estimator
from jaxcop.core.module import replace
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.risk.methods.base import Method
from jaxcop.risk.methods.filtered import FilteredHistorical
from jaxcop.risk.methods.garch import CopulaGarch, PortfolioGarch
from jaxcop.risk.methods.historical import Historical
from jaxcop.risk.methods.rescaled import Rescaled
from jaxcop.runtime.messages import check_choice
from jaxcop.vines.estimator import VineEstimator

Baseline = Literal["historical", "filtered-historical", "portfolio-garch"]
MethodChoice = Estimator | Method | Baseline | None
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


def chosen_method(choice: Estimator | Method | str | None, assets: int) -> Method:
    if isinstance(choice, Rescaled):
        margins = choice.margins or GarchEstimator(o=1, innovations="skew-t")
        return replace(choice, copula=chosen_method(choice.copula, assets), margins=margins)
    if isinstance(choice, Method):
        return choice
    if isinstance(choice, str):
        check_choice(choice, "copula (unless it is an estimator)", BASELINES)
        return BASELINES[choice]
    estimator = VineEstimator() if choice is None else as_copula_estimator(choice, "copula")
    return PortfolioGarch() if assets == 1 else CopulaGarch(estimator)


def chosen_margins(choice: object) -> MarginEstimator | HostMargins:
    if choice is None:
        return GarchEstimator()
    if not isinstance(choice, MarginEstimator | HostMargins):
        raise ValueError(
            f"margins must be a jc.GarchEstimator(...), another jc.MarginEstimator or a jc.ArchMargins(...), "
            f"not {choice!r}."
        )
    return choice
