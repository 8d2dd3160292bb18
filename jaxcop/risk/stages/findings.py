"""Each day's status, and warnings that name the assets and the days."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxcop.core.model import Model
from jaxcop.core.status import Status, describe_failures
from jaxcop.risk.book.valuation import without_repeats
from jaxcop.risk.plan import Plan
from jaxcop.risk.stages.outcome import Outcome
from jaxcop.runtime.batching import run
from jaxcop.runtime.messages import warn

_CLOSE = 0.98
"""From this correlation on, a bound on the dependence decides the risk of a hedge."""
_SHOWN = 5
_HALT = 10
Days = Bool[np.ndarray, " days"]


def statuses(outcome: Outcome) -> Int[np.ndarray, " days"]:
    """Give each day's status. A parameter on a bound is usually harmless, and counts only where it decides the risk."""
    status = np.where(outcome.status == Status.AT_BOUND, Status.CONVERGED, outcome.status)
    unexplained = ~np.isfinite(outcome.risk.var + outcome.risk.es).all(axis=(1, 2)) & (status < Status.STEP_LIMIT)
    return np.where(unexplained, Status.DEGENERATE, status).astype(np.int32)


def reported(plan: Plan, outcome: Outcome, status: np.ndarray) -> Int[np.ndarray, " days"]:
    """Warn about whatever deserves it, and give the statuses with the bounds and floors that decide a number."""
    if failures := failure_of(plan, outcome, status, np.ones_like(status, bool)):
        warn(f"{failures} Their forecasts are NaN, and backtests leave them out; see forecast.status.")
    sound = status < Status.STEP_LIMIT
    if halted := _halted(plan, sound):
        warn(
            f"These assets are held, but have no return in the {_HALT} days before: {_listed(halted)}. Each is given "
            "the risk of an ordinary day after its last return, and none for the move when it trades again."
        )
    if slow := _by_margin(plan, outcome, sound, Status.IGNORES_SHOCKS):
        warn(f"These margins {Status.IGNORES_SHOCKS.message}: {_listed(slow)}.")
    bound = np.zeros_like(sound)
    if capped := _capped_pairs(plan, outcome, sound):
        bound = np.any(list(capped.values()), axis=0)
        pairs = [f"{pair} {_span(plan, days)}" for pair, days in capped.items()]
        warn(
            f"The copula's dependence is on its upper bound for {_listed(pairs)}. The risk of a hedge between them is "
            'overstated, and these days have the status "at bound". Model their difference as one asset.'
        )
    if outcome.ruined is not None and (ruined := sound & np.any(outcome.ruined, axis=1)).any():
        bound = bound | ruined
        warn(
            f"Some scenarios lose the whole portfolio {_span(plan, ruined)}. Such a loss has no log return, and is "
            'floored, so these days have the status "at bound". Give the book in money, as positions=.'
        )
    return np.where(bound, np.maximum(status, Status.AT_BOUND), status).astype(np.int32)


def failure_of(plan: Plan, outcome: Outcome, status: np.ndarray, days: Days) -> str:
    """Say how and why any of these days failed."""
    failures = describe_failures(status[days], "windows")
    return failures and f"{failures}. The cause is {_causes(plan, outcome, days & (status >= Status.STEP_LIMIT))}."


def _halted(plan: Plan, days: Days) -> list[str]:
    schedule = plan.schedule
    if not schedule.has_gaps or schedule.in_sample:
        return []
    halted = np.isnan(schedule.returns)[schedule.rows[:, None] - np.arange(1, _HALT + 1)].all(axis=1)
    halted &= plan.settings.valuation.needed(without_repeats(plan.weights)).any(axis=0) & days[:, None]
    return [f"{schedule.labels.name(j)} {_span(plan, halted[:, j])}" for j in np.flatnonzero(halted.any(axis=0))]


def _causes(plan: Plan, outcome: Outcome, failed: Days) -> str:
    causes = []
    for status in Status:
        if status >= Status.STEP_LIMIT:
            causes += [f"{entry} ({status})" for entry in _by_margin(plan, outcome, failed, status)]
    if outcome.margins is not None:
        failed = failed & (np.max(outcome.margins.status_code, axis=1) < Status.STEP_LIMIT)
    for pair, days in _close_pairs(plan, failed, 1 - 1e-9).items():
        causes.append(f"{pair} {_span(plan, days)} (one repeats the other)")
        failed = failed & ~days
    if failed.any() and plan.schedule.has_gaps:
        causes.append(f"most likely too few days that the assets share, {_span(plan, failed)}")
    elif failed.any():
        causes.append(f"the {'forecast' if outcome.copulas is None else 'copula'} {_span(plan, failed)}")
    return _listed(causes)


def _by_margin(plan: Plan, outcome: Outcome, days: Days, status: Status) -> list[str]:
    if outcome.margins is None:
        return []
    found = (np.asarray(outcome.margins.status_code) == status) & days[:, None]
    labels = plan.schedule.labels
    portfolios = plan.book.names
    of_assets = outcome.has_asset_margins or (plan.schedule.returns.shape[1] == 1 and portfolios is None)

    def name(j: np.integer) -> str:
        if of_assets:
            return labels.name(j)
        return "the portfolio" if portfolios is None else f"portfolio {portfolios[j]}"

    return [f"{name(j)} {_span(plan, found[:, j])}" for j in np.flatnonzero(found.any(axis=0))]


def _close_pairs(plan: Plan, days: Days, least: float) -> dict[str, Days]:
    """Find the pairs of assets whose returns have at least this correlation in size, in these days' windows."""
    labels = plan.schedule.labels
    found: dict[str, Days] = {}
    pairs = np.stack(np.triu_indices(plan.schedule.returns.shape[1], 1), axis=1)
    for day in np.flatnonzero(days):
        window = np.asarray(plan.schedule.window_of(int(day)), float)
        centred = window - np.ones(len(window)) @ window / len(window)
        products = centred.T @ centred
        for pair in pairs[products[*pairs.T] ** 2 > least**2 * products.diagonal()[pairs].prod(axis=1)]:
            name = " and ".join(map(labels.name, pair))
            found.setdefault(name, np.zeros_like(days))[day] = True
    return found


def _capped_pairs(plan: Plan, outcome: Outcome, sound: Days) -> dict[str, Days]:
    if outcome.copulas is None:
        return {}
    close = _close_pairs(plan, sound & (np.asarray(outcome.copulas.status_code) == Status.AT_BOUND), _CLOSE)
    if not close:
        return {}
    capped = np.asarray(run(_is_capped, outcome.copulas.padded_model, jnp.asarray(outcome.copulas.loglik)))
    return {pair: days & capped for pair, days in close.items() if (days & capped).any()}


def _is_capped(model: Model, loglik: Array) -> Array:
    """Tell whether a parameter is at the strong end of its box. A model without any is at the cap of its grid."""
    slots = model.slots(loglik.dtype)
    at_the_far_end = jnp.abs(slots.values) >= 0.999999 * jnp.maximum(slots.upper, -slots.lower)
    return jnp.any(slots.used & at_the_far_end & ~slots.reciprocal) | ~jnp.any(slots.used)


def _span(plan: Plan, days: Days) -> str:
    def name(day: np.integer) -> str:
        row = plan.schedule.rows[day]
        if row == len(plan.schedule.returns):
            return "the next day"
        return plan.schedule.labels.day(row)

    found = np.flatnonzero(days)
    return (
        f"on {name(found[0])}"
        if len(found) == 1
        else f"on {len(found):,} days from {name(found[0])} to {name(found[-1])}"
    )


def _listed(entries: list[str]) -> str:
    return "; ".join(entries[:_SHOWN]) + (f"; and {len(entries) - _SHOWN} more" if len(entries) > _SHOWN else "")
