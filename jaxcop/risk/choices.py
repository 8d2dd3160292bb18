"""Where users' choices become objects. It is the one place in this package that names a model."""

from typing import Literal

from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.core.estimator import Estimator
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.risk.methods.base import Method
from jaxcop.risk.methods.garch import CopulaGarch, PortfolioGarch
from jaxcop.risk.methods.historical import Historical
from jaxcop.runtime.messages import check_choice
from jaxcop.vines.estimator import VineEstimator

Baseline = Literal["historical", "portfolio-garch"]
MethodChoice = Estimator | Method | Baseline | None
BASELINES: dict[str, Method] = {"historical": Historical(), "portfolio-garch": PortfolioGarch()}


def chosen_method(choice: MethodChoice, assets: int) -> Method:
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
