"""From a plan to the figures of its days, with all that there is to say about them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcop.core.estimator import signed
from jaxcop.core.fit import Fit
from jaxcop.core.status import Status
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.book.stress import described
from jaxcop.risk.measures import Risk, among
from jaxcop.risk.methods.choices import chosen_method
from jaxcop.risk.methods.garch import CopulaGarch
from jaxcop.risk.plan import Plan
from jaxcop.risk.stages.findings import failure_of, reported, statuses
from jaxcop.risk.stages.margins import presented_margins
from jaxcop.risk.stages.outcome import outcome_of
from jaxcop.risk.stages.retries import without_unheld
from jaxcop.risk.stages.runner import Runner
from jaxcop.runtime.messages import collecting


class Figures(NamedTuple):
    """The arrays have an axis over the days, with the next one last, and then one over the portfolios."""

    risk: Risk
    realized: Float[np.ndarray, "days portfolios"]
    status: Int[np.ndarray, " days"]
    margins: MarginFit | None
    copulas: Fit | None
    notes: tuple[str, ...] = ()
    stress: str | None = None
    failure: str = ""
    """Why the next day has no forecast."""


def figures_of(whole: Plan, runner: Runner, folder: str) -> Figures:
    plan = whole.narrowed()
    runner = runner.for_assets(whole)
    with collecting() as said:
        outcome = without_unheld(plan, runner, folder, outcome_of(plan, runner, folder))
        status = statuses(outcome)
        if plan.held and np.all((status == Status.DEGENERATE) & (outcome.status < Status.STEP_LIMIT)):
            raise ValueError('This structure cannot hold the given assets fixed together. Use structure="rvine".')
        status = reported(plan, outcome, status)
    risk = outcome.risk
    if risk.contributions is not None and plan.assets < whole.assets:
        risk = among(risk, plan.columns, whole.assets)
    if not plan.settings.valuation.splits_by_asset(plan.assets):
        risk = risk._replace(contributions=None)
    stress = None
    if plan.held:
        method = chosen_method(plan)
        refitted = method.is_conditioned if isinstance(method, CopulaGarch) else None
        stress = described(plan.held, plan.schedule.labels, plan.settings.valuation, refitted)
    return Figures(
        risk=jax.tree.map(lambda array: np.where(status >= Status.STEP_LIMIT, np.nan, array.T).T, risk),
        realized=np.asarray(plan.realized),
        status=status,
        margins=outcome.margins,
        copulas=outcome.copulas,
        notes=tuple(said),
        stress=stress,
        failure=failure_of(plan, outcome, status, np.arange(len(status)) == len(status) - 1),
    )


def presented(whole: Plan, margins: MarginFit | None, copulas: Fit | None) -> tuple[MarginFit | None, Fit | None]:
    """Return the fits of the latest days their names, estimators and data."""
    if margins is None:
        return margins, copulas
    plan = whole.narrowed().on_days(np.arange(len(whole.schedule.rows))[-len(margins.loglik) :])
    method = chosen_method(plan)
    estimator = method.estimator if isinstance(method, CopulaGarch) else None
    return presented_margins(plan, margins, method.of_portfolios), copulas and signed(
        copulas, estimator, plan.schedule.labels.names
    )
