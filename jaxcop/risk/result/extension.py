"""Carrying a forecast on over new days. A figure that was published stays, unless its window is revised."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.risk.book.holdings import Book, chosen_book, chosen_compounding
from jaxcop.risk.book.valuation import of_days, without_repeats
from jaxcop.risk.days.history import Missing
from jaxcop.risk.days.restating import Restated, restated
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.methods.choices import chosen_margins, name_of
from jaxcop.risk.plan import Plan, Unsaved
from jaxcop.risk.planning import Assets, Models, check_plan, modelling, on_own_days
from jaxcop.risk.stages.figures import Figures, figures_of
from jaxcop.risk.stages.outcome import start_compiling
from jaxcop.risk.stages.runner import Runner
from jaxcop.runtime.batching import Running
from jaxcop.runtime.messages import check_choice, collecting, warn
from jaxcop.runtime.tracing import Tree, host

Revised = Literal["error", "recompute"]
_BOOK = ("portfolio", "positions", "portfolio_rows")


def extended(
    old: Plan, figures: Figures, returns: ArrayLike, revised: Revised, changes: Mapping
) -> tuple[Plan, Figures]:
    running: Any = {name: own for name, own in changes.items() if name in Running.__optional_keys__}
    for name in sorted(changes.keys() - {*_BOOK, *old.models, "missing", *running}):
        raise TypeError(f"extend cannot change {name!r}. Start a new forecast for that.")
    check_choice(revised, "revised", get_args(Revised))
    runner = Runner(running.pop("checkpoint", None), running)
    with collecting() as said:
        history = _restated(old, figures, returns, revised, changes.get("missing"))
        plan = _longer_plan(with_models(old, changes), history, changes)
        check_plan(plan)
        plan = modelling(plan, plan.needed | old.is_modelled)
    changed = int(np.sum(old.schedule.calendar < history.unchanged))
    published = _published_days(old, plan, changed)
    longer = _carried_on(figures, plan, runner, changed, published)
    if old.payoff is not None:
        unbooked = slice(max(len(figures.status) - old.settings.horizon, 0), published)
        longer = _with_published_payoff(longer, plan.with_settings(revalue=old.payoff), unbooked)
    return plan, longer._replace(notes=(*said, *longer.notes))


def with_models(plan: Plan, changes: Mapping) -> Plan:
    """Put back the models that no file could hold. Any other that is given must be the same."""
    models = plan.models
    for name, own in models.items():
        if name in changes and (own is None) != (changes[name] is None) and name == "revalue":
            raise ValueError("extend cannot add or remove revalue. Start a new forecast.")
        if name not in changes and isinstance(own, Unsaved):
            raise ValueError(f"No file can hold this forecast's {name}. Give it again, as extend(returns, {name}=...).")
        given = changes.get(name, own)
        if name == "margins":
            given = chosen_margins(given, plan.schedule.labels, plan.needed)
        if name_of(given) != name_of(own):
            raise ValueError(f"{name} was {name_of(own)}, not {name_of(given)}. Start a new forecast to change it.")
        models[name] = given
    return dataclasses.replace(plan.with_settings(revalue=models.pop("revalue")), **models)


def _restated(plan: Plan, figures: Figures, returns: ArrayLike, revised: Revised, missing: Missing) -> Restated:
    schedule = plan.schedule
    if schedule.in_sample:
        raise ValueError(
            "An in-sample forecast uses all the rows on every day, so it cannot be extended. Run it again."
        )
    booked = np.zeros(schedule.history.returns.shape, bool)  # the returns that are in a published profit
    needed = plan.settings.valuation.needed(without_repeats(plan.weights[:, :-1]))
    booked[schedule.calendar[schedule.rows[:-1]]] = np.any(
        np.isfinite(figures.realized[:-1].T)[..., None] & needed, axis=0
    )
    found = restated(schedule.history, returns, missing, plan.is_modelled, booked)
    if found.revisions and revised == "error":
        raise ValueError(
            f'The history has been revised: {found.revisions}. Pass revised="recompute" (--accept-revisions) to '
            "forecast the days that this affects again."
        )
    if found.revisions:
        warn(f"The history has been revised, and the days that this affects are forecast again: {found.revisions}.")
    return found


def _longer_plan(old: Plan, restated: Restated, changes: Mapping) -> Plan:
    history = restated.history
    portfolio, positions, meaning = (changes.get(name) for name in _BOOK)
    book = old.book
    if portfolio is not None or positions is not None:
        book = chosen_book(portfolio, positions, meaning, history, book.in_money)
        chosen_compounding(old.settings.compounding, history, book)
    if book.names != old.book.names:
        raise ValueError(f"The portfolios were {old.book.names}, not {book.names}. Start a new forecast.")
    plan = old.with_settings(terms=old.settings.terms.updated(book.terms))

    def for_assets(held: Assets) -> tuple[Schedule, Array]:
        schedule = _longer(
            old.schedule, restated, Models([old.copula], old.margins).calendar(history, held, [*old.held])
        )
        return schedule, _carried_weights(old, schedule, book, is_new=book is not old.book)

    largest = book.largest + np.abs(old.weights[:, -1]).max(axis=0)
    schedule, weights = on_own_days(for_assets, largest, plan.settings.valuation)
    schedule, margins = schedule.beside(old.margins)
    return dataclasses.replace(plan, margins=margins, book=book, weights=weights, schedule=schedule)


def _longer(old: Schedule, restated: Restated, trading_days: np.ndarray) -> Schedule:
    """Keep the old days as far as the history is unchanged, and go on with these."""
    past = old.calendar[old.calendar < restated.unchanged]
    calendar = np.append(past, trading_days[trading_days > past.max(initial=-1)])
    first = int(old.rows[0])
    dates, known = restated.history.labels.index, old.labels.index
    if dates is not None and known is not None and old.history.is_dated:
        first = max(int(dates[calendar].searchsorted(known[first - 1], "right")), min(old.window or 0, first))
    if first > len(calendar):
        raise ValueError(f"The revised history has only {len(calendar):,} days. Start a new forecast.")
    return Schedule.of(restated.history, calendar, first, old.window, False, old.refit_every)


def _carried_weights(old: Plan, schedule: Schedule, book: Book, is_new: bool) -> Array:
    """Give the earlier days the weights that they were forecast with, and the later ones those of the book."""
    earlier = np.arange(len(old.schedule.rows))
    if old.schedule.labels.index is not None and old.schedule.history.is_dated:
        dates = schedule.dates()
        known = np.sum(dates <= old.schedule.labels.index[-1])
        earlier = old.schedule.dates().searchsorted(dates[: known + 1])
    kept = min(len(earlier), len(schedule.rows) - 1)
    past = of_days(old.weights, earlier[:kept]).astype(schedule.returns.dtype)
    later = book.weights(dataclasses.replace(schedule, rows=schedule.rows[kept:]), True, old.weights[:, -1])
    if not kept:
        return later
    if is_new and book.changes:
        with suppress(ValueError):  # the book need not reach back
            if not np.allclose(book.weights(dataclasses.replace(schedule, rows=schedule.rows[:kept]), True), past):
                warn("The book differs on days that were forecast already. Those keep the book that they had.")
    if not book.changes and np.all(without_repeats(past) == later[:, :1]):
        return of_days(later, np.zeros(len(schedule.rows), int))
    return host(np.concatenate([past, later], axis=1))


def _published_days(old: Plan, plan: Plan, changed: int) -> int:
    """Count the first days whose figures stand. Until its day has come, a new book replaces the next day's."""
    rows = plan.schedule.rows
    if rows[0] != old.schedule.rows[0]:
        return 0
    count = min(int(np.searchsorted(rows, changed, "right")), len(rows) - (plan.settings.revalue is not None))
    if not count:
        return 0
    return count - (not np.allclose(old.weights[:, count - 1], plan.weights[:, count - 1], rtol=1e-6, atol=0))


def _carried_on(old: Figures, plan: Plan, runner: Runner, changed: int, published: int) -> Figures:
    """Forecast the days after the ``published`` ones, and test those whose outcome holds a row from ``changed`` on."""
    rows = plan.schedule.rows
    settled = min(int(np.searchsorted(rows, changed - plan.settings.horizon + 1)), published)
    days = plan.days_for(np.arange(settled, len(rows)))
    new = _figures_on(plan, runner, days)
    if not published:
        return new
    first_new = len(rows) - len(days)

    def joined(earlier: Tree, later: Tree, kept: int, absent: int = 0) -> Tree:
        def of_leaf(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.concatenate([first[: kept - absent], second[kept - first_new :]])

        return jax.tree.map(of_leaf, earlier, later)

    fits: Any = new.margins, new.copulas
    if new.margins is not None:
        absent = 0 if old.margins is None else len(old.status) - len(old.margins.loglik)
        if _form((old.margins, old.copulas)) == _form(fits) and absent <= settled:
            fits = joined((old.margins, old.copulas), fits, settled, absent)
        elif days[0] < first_new:  # fits that do not stack on the old ones, as of more assets, begin at their refit
            whole = _figures_on(plan, Runner(None, runner.options), np.arange(days[0], len(rows)))
            fits = whole.margins, whole.copulas
    return new._replace(
        risk=joined(old.risk, new.risk, published)._replace(pit=joined(old.risk.pit, new.risk.pit, settled)),
        realized=joined(old.realized, new.realized, settled),
        status=joined(old.status, new.status, published),
        margins=fits[0],
        copulas=fits[1],
        notes=new.notes + old.notes,
    )


def _figures_on(plan: Plan, runner: Runner, days: np.ndarray) -> Figures:
    part = plan.on_days(days)
    start_compiling(part.narrowed(), runner)
    return figures_of(part, dataclasses.replace(runner, margins={}), "model-0")


def _with_published_payoff(figures: Figures, then: Plan, days: slice) -> Figures:
    """Book these days' profits by the payoff that they were forecast for. Where that has changed, no PIT is known."""
    realized = figures.realized.copy()
    realized[days] = then.realized[days]
    pit = np.where(np.isclose(realized, figures.realized), figures.risk.pit, np.nan)
    return figures._replace(realized=realized, risk=figures.risk._replace(pit=host(pit)))


def _form(fits: object) -> tuple:
    return jax.tree.structure(fits), [np.shape(leaf)[1:] for leaf in jax.tree.leaves(fits)]
