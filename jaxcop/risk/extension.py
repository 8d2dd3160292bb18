"""Carrying a forecast on over new days. A figure that was published stays, unless its window is revised."""

import dataclasses
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.core.status import Status
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.job import Job
from jaxcop.risk.modelled import Modelled
from jaxcop.risk.portfolios import Book, of_days, without_repeats
from jaxcop.risk.restating import Restated
from jaxcop.risk.result import Forecast, every_day, with_every_day
from jaxcop.risk.running import forecast_of
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.valuation import Revalue
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import Tree, host


def booked_returns(forecast: Forecast, job: Job) -> Bool[np.ndarray, "rows d"]:
    """Mark the returns of the history that are in a profit which the forecast has published."""
    schedule = job.schedule
    is_known = np.isfinite(np.atleast_2d(forecast.realized))[..., None]
    booked = np.zeros(schedule.history.returns.shape, bool)
    needed = job.settings.valuation.needed(without_repeats(job.weights[:, :-1]))
    booked[schedule.calendar[schedule.rows[:-1]]] = np.any(is_known & needed, axis=0)
    return booked


def longer(old: Schedule, restated: Restated, trading_days: np.ndarray) -> Schedule:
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


def carried_weights(old: Job, schedule: Schedule, book: Book, is_new: bool) -> Array:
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


def published_days(old: Job, job: Job, changed: int) -> int:
    """Count the first days whose figures stand. Until its day has come, a new book replaces the next day's."""
    rows = job.schedule.rows
    if rows[0] != old.schedule.rows[0]:
        return 0
    count = min(int(np.searchsorted(rows, changed, "right")), len(rows) - (job.settings.revalue is not None))
    if not count:
        return 0
    return count - (not np.allclose(old.weights[:, count - 1], job.weights[:, count - 1], rtol=1e-6, atol=0))


def carried_on(forecast: Forecast, modelled: Modelled, changed: int, published: int) -> Forecast:
    """Forecast the days after the ``published`` ones, and test those whose outcome holds a row from ``changed`` on."""
    job = modelled.job
    rows = job.schedule.rows
    settled = min(int(np.searchsorted(rows, changed - job.settings.horizon + 1)), published)
    days = job.days_for(np.arange(settled, len(rows)))
    new = _forecast_on(modelled, days, forecast.portfolios)
    if not published:
        return new
    first_new = len(rows) - len(days)

    def joined(earlier: Tree, later: Tree, kept: int, axis: int = 0, absent: int = 0) -> Tree:
        def of_leaf(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            parts = np.split(first, [kept - absent], axis)[0], np.split(second, [kept - first_new], axis)[1]
            return np.concatenate(parts, axis)

        return jax.tree.map(of_leaf, earlier, later)

    axis = forecast.realized.ndim - 1
    before, after = every_day(forecast), every_day(new)
    risk = joined(before, after, published, axis)._replace(pit=joined(before.pit, after.pit, settled, axis))
    old_status, new_status = (np.append(own.status, np.int32(own.next_status)) for own in (forecast, new))
    status = joined(old_status, new_status, published)
    margins, copulas = new.margins, new.copulas
    if margins is not None:
        old_fits: Any = bare_fits(forecast)
        new_fits = bare_fits(new)
        absent = 0 if forecast.margins is None else len(forecast.dates) + 1 - len(forecast.margins.loglik)
        if _form(old_fits) == _form(new_fits) and absent <= settled:
            margins, copulas = modelled.presented(*joined(old_fits, new_fits, settled, absent=absent))
        elif days[0] < first_new:  # fits that do not stack on the old ones, as of more assets, begin at their refit
            whole = _forecast_on(modelled, np.arange(days[0], len(rows)), forecast.portfolios)
            margins, copulas = whole.margins, whole.copulas
    return dataclasses.replace(
        with_every_day(new, risk),
        realized=joined(forecast.realized, new.realized, settled, axis),
        status=status[:-1],
        next_status=Status(status[-1]),
        dates=job.schedule.dates(),
        margins=margins,
        copulas=copulas,
        notes=new.notes + forecast.notes,
    )


def _forecast_on(modelled: Modelled, days: np.ndarray, portfolios: tuple | None) -> Forecast:
    part = modelled.on_days(days)
    part.method.start_compiling(part.job)
    return forecast_of(part, "model-0", portfolios)


def with_published_payoff(forecast: Forecast, job: Job, payoff: Revalue, days: slice) -> Forecast:
    """Book these days' profits by the payoff that they were forecast for. Where that has changed, no PIT is known."""
    then = dataclasses.replace(job, settings=dataclasses.replace(job.settings, revalue=payoff))
    realized, pit = forecast.realized.copy(), forecast.pit.copy()
    realized[..., days] = np.reshape(then.days.realized[:-1].T, realized.shape)[..., days]
    pit[~np.isclose(realized, forecast.realized)] = np.nan
    return dataclasses.replace(forecast, realized=realized, pit=pit)


def bare_fits(forecast: Forecast) -> tuple[MarginFit | None, Fit | None]:
    """Give a forecast's fits without their names, estimators and data."""
    margins, copulas = forecast.margins, forecast.copulas
    return margins and margins.forgetting(), copulas and replace(copulas, estimator=None, names=None)


def _form(fits: object) -> tuple:
    return jax.tree.structure(fits), [np.shape(leaf)[1:] for leaf in jax.tree.leaves(fits)]
