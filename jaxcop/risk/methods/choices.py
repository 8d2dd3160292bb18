"""Where users' choices become objects. It is the one place in this package that names a model."""

import dataclasses
from typing import Any, Literal, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxcop._words import Sampler
from jaxcop.copulas.base import RankModel
from jaxcop.copulas.dynamic.dcc_estimator import DccEstimator
from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.core.description import Description
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names
from jaxcop.core.module import Module
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.margins.process import Process
from jaxcop.risk.methods.contract import Method
from jaxcop.risk.methods.fixed import FixedCopula, FixedMargins
from jaxcop.risk.methods.garch import CopulaGarch, PortfolioGarch
from jaxcop.risk.methods.historical import FilteredHistorical, Historical, Settled
from jaxcop.risk.methods.paths import Paths
from jaxcop.risk.plan import Plan, Unsaved
from jaxcop.runtime.messages import check_choice
from jaxcop.vines.estimator import VineEstimator

Baseline = Literal["historical", "filtered-historical", "portfolio-garch"]
MarginChoice = MarginEstimator | HostMargins | Process | Fit | None
BASELINES: dict[str, Method] = {
    "historical": Historical(),
    "filtered-historical": FilteredHistorical(),
    "portfolio-garch": PortfolioGarch(),
}
_ANCHOR_DRAWS = 1024
"""In one dimension, importance sampling with so few has an error of about 0.2%."""
_SOBOL_COORDINATES = 21_201
_SOBOL_NUMBERS = 2**28
"""Sobol points have at most so many coordinates, and beyond so many numbers their table crowds the memory."""


@final
class Rescaled(Description):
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
        if isinstance(model, RankModel):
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


MethodChoice = Estimator | Method | Rescaled | RankModel | Fit | Baseline | None


def recommended() -> dict[str, Any]:
    """Return the default model of `forecast_risk` and of the command line, as options.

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


def usual_sampler(plan: Plan) -> Sampler:
    """Rescaled models draw for each portfolio apart, and so may as well aim. Others share equally likely draws."""
    settings = plan.settings
    coordinates = 2 * plan.weights.shape[2] * settings.horizon
    if coordinates > _SOBOL_COORDINATES or coordinates * settings.draws > _SOBOL_NUMBERS:
        return "random"
    return (
        recommended()["sampler"] if isinstance(plan.copula, Rescaled) and settings.quantile == "empirical" else "sobol"
    )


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


def chosen_method(plan: Plan) -> Method:
    """Return the method that makes the scenarios, checked against a narrowed plan and prepared for it."""
    method = _method(_unwrapped(plan.copula), plan)
    method = Settled() if Settled.suits(plan) else method
    if plan.schedule.has_gaps and not method.takes_gaps:
        raise ValueError(f"{type(method).__name__} does not say that it takes gaps. Drop them, or set takes_gaps.")
    if plan.held and not method.takes_stress:
        raise ValueError("A stress scenario needs a copula, unless it shocks every asset.")
    if not isinstance(method, Paths) and any(hold.is_range for hold in plan.held.values()):
        raise ValueError(f"{type(method).__name__} holds assets at values only. For a range, use a copula.")
    anchor_plan(plan)  # checks any regressors
    return method.prepared(plan)


def anchor_plan(plan: Plan) -> Plan | None:
    """If the scenarios are rescaled, give the plan of the portfolios' own models, whose ES they move towards."""
    if not isinstance(plan.copula, Rescaled) or Settled.suits(plan):
        return None
    schedule, margins = plan.schedule.beside(plan.copula.margins or GarchEstimator(o=1, innovations="skew-t"))
    draws = _ANCHOR_DRAWS if plan.settings.horizon == 1 else max(_ANCHOR_DRAWS, plan.settings.draws)
    settings = dataclasses.replace(plan.settings.for_anchor(), sampler="importance", draws=draws)
    return dataclasses.replace(
        plan, copula=PortfolioGarch(), margins=margins, schedule=schedule, settings=settings, held={}
    )


def _method(choice: object, plan: Plan) -> Method:
    if isinstance(choice, Method):
        return choice
    if isinstance(choice, str):
        check_choice(choice, "copula (unless it is an estimator)", BASELINES)
        if choice == "portfolio-garch" and isinstance(plan.margins, FixedMargins) and plan.margins.model.batch_shape:
            raise ValueError('"portfolio-garch" models the portfolio, so it cannot use the fitted margins of assets.')
        return BASELINES[choice]
    if isinstance(choice, RankModel):
        return CopulaGarch(FixedCopula(choice))
    estimator = VineEstimator() if choice is None else as_copula_estimator(choice, "copula")
    if plan.schedule.returns.shape[1] > 1:
        return CopulaGarch(estimator)
    is_own_return = plan.schedule.history.dim == 1 and not plan.settings.in_money and not plan.held
    return PortfolioGarch() if is_own_return and not isinstance(plan.margins, FixedMargins) else Paths()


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


def name_of(choice: object) -> str:
    """Describe a model or a function in words that are the same in every process."""
    if isinstance(choice, Unsaved):
        return choice.text
    if isinstance(choice, HostMargins):
        return type(choice).__name__
    if callable(choice) and not isinstance(choice, Module):
        return "a function"
    named = (name for name, method in BASELINES.items() if type(method) is type(choice))
    return choice if isinstance(choice, str) else next(named, repr(choice))
