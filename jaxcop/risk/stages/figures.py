"""From a plan to the figures of its days, with all that there is to say about them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcop.core.estimator import signed
from jaxcop.core.fit import Fit
from jaxcop.core.status import Status
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.book.stress import described
from jaxcop.risk.book.valuation import without_repeats
from jaxcop.risk.measures import Risk, among
from jaxcop.risk.methods.choices import chosen_method
from jaxcop.risk.methods.garch import CopulaGarch
from jaxcop.risk.plan import Plan
from jaxcop.risk.stages.findings import failure_of, reported, statuses
from jaxcop.risk.stages.margins import presented_margins
from jaxcop.risk.stages.outcome import Outcome, outcome_of
from jaxcop.risk.stages.runner import Runner, short_name
from jaxcop.runtime.messages import collecting
from jaxcop.runtime.tracing import take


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
            raise ValueError("The model gives this stress no chance, or too little to draw from. Choose a milder one.")
        status = reported(plan, outcome, status)
    risk = outcome.risk
    if risk.contributions is not None and plan.assets < whole.assets:
        risk = among(risk, plan.columns, whole.assets)
    if not plan.settings.valuation.splits_by_asset(plan.assets):
        risk = risk._replace(contributions=None)
    stress = None
    if plan.held:
        has_copula = isinstance(chosen_method(plan), CopulaGarch)
        stress = described(plan.held, plan.schedule.labels, plan.settings.valuation, has_copula)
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


class Retry(NamedTuple):
    """A `Retry` holds the outcome of some days from fewer assets, without its fits."""

    outcome: Outcome
    days: Int[np.ndarray, " days"]
    columns: Int[np.ndarray, " assets"]


def without_unheld(plan: Plan, runner: Runner, folder: str, outcome: Outcome) -> Outcome:
    """Forecast the days that failed again, without the assets that spoil them. The other days stay as they are."""
    for retry in retries(plan, runner, folder, outcome):
        outcome = _spliced(outcome, retry)
    return outcome


def retries(plan: Plan, runner: Runner, folder: str, outcome: Outcome) -> Iterator[Retry]:
    failed = statuses(outcome) >= Status.STEP_LIMIT
    if outcome.margins is None or not outcome.has_asset_margins or not failed.any():
        return
    by_any = plan.settings.valuation.needed(without_repeats(plan.weights)).any(axis=0)
    needed = np.broadcast_to(by_any, plan.weights.shape[1:]).copy()
    needed[:, list(plan.held)] = True
    codes = np.asarray(outcome.margins.status_code)
    failed &= ~np.any(needed & (codes >= Status.STEP_LIMIT), axis=1)
    # Around a listing all the sound assets stay, so that the choice does not change with the book.
    around_a_listing = (codes == Status.TOO_SHORT).any(axis=1, keepdims=True)
    for used in (needed | (around_a_listing & (codes < Status.STEP_LIMIT)), needed):
        for subset in np.unique(used[failed], axis=0):
            if retry := _retried(plan, runner, folder, subset, np.flatnonzero(failed & (used == subset).all(axis=1))):
                failed[retry.days] = False
                yield retry
        failed &= (used != needed).any(axis=1)


def _retried(
    plan: Plan, runner: Runner, folder: str, used: Bool[np.ndarray, " d"], wanted: Int[np.ndarray, " days"]
) -> Retry | None:
    if not len(plan.held) < used.sum() < len(used):
        return None
    columns = np.flatnonzero(used)
    days = plan.days_for(wanted)
    smaller = plan.of_assets(columns).on_days(days)
    try:
        chosen_method(smaller)
    except ValueError:  # such as a given structure, which needs every asset
        return None
    again = outcome_of(smaller, runner.inside(f"{folder}-{short_name(columns, days)}"), folder)._replace(
        margins=None, copulas=None
    )
    mended = np.isin(days, wanted) & (statuses(again) < Status.STEP_LIMIT)
    return Retry(take(again, mended), days[mended], columns) if mended.any() else None


def _spliced(outcome: Outcome, retry: Retry) -> Outcome:
    again, days, columns = retry
    widened = among(again.risk, columns, np.asarray(outcome.risk.contributions).shape[-1])

    def put(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = np.array(whole)
        whole[days] = part
        return whole

    new = (widened, again.ruined, again.status)
    risk, ruined, status = jax.tree.map(put, outcome[:3], new)
    return outcome._replace(risk=risk, ruined=ruined, status=status)
