"""Carrying a forecast on over new days."""

import dataclasses
from contextlib import suppress
from typing import TYPE_CHECKING, get_args

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.core.door import dates_of, in_date_order
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, as_floats, is_labelled
from jaxcop.core.module import replace
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.choices import MethodChoice
from jaxcop.risk.job import Job
from jaxcop.risk.measures import Risk
from jaxcop.risk.methods.base import Method
from jaxcop.risk.portfolios import Book, of_days, without_repeats
from jaxcop.risk.result import Forecast, Revised
from jaxcop.risk.running import forecast_of
from jaxcop.risk.schedule import Missing, Schedule
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.tracing import Tree, host

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 5


def longer(old: Schedule, returns: ArrayLike, revised: Revised, missing: Missing) -> tuple[Schedule, int]:
    """Give the schedule of longer returns from the same first day, and the first row that is new or has changed."""
    check_choice(revised, "revised", get_args(Revised))
    if old.in_sample:
        raise ValueError(
            "An in-sample forecast uses all the rows on every day, so it cannot be extended. Run it again."
        )
    table = _with_earlier_rows(old, returns)
    values = as_floats(table, "returns").reshape(len(table), -1)
    labels = Labels.of(table)
    if values.shape[1] != old.returns.shape[1] or (len(values) < len(old.returns) and not _is_dated(old)):
        raise ValueError(f"returns has shape {values.shape}, but must hold the earlier {old.returns.shape}, and more.")
    changed, what = _first_change(old, values, labels)
    if what and revised == "error":
        raise ValueError(
            f'The history has been revised: {what}. Pass revised="recompute" (--accept-revisions) to forecast the days '
            "that this affects again."
        )
    if what:
        warn(f"The history has been revised, and the days that this affects are forecast again: {what}.")
    first = int(old.rows[0])
    if labels.index is not None and old.labels.index is not None and _is_dated(old):
        first = max(int(labels.index.searchsorted(old.labels.index[first - 1], "right")), old.window or 0)
    window = old.window or first
    days = len(values) - first
    return Schedule.of(table, window, days, not old.window, False, old.refit_every, missing or old.missing), changed


def _is_dated(schedule: Schedule) -> bool:
    return schedule.labels.index is not None and dates_of(schedule.labels.index, "returns") is not None


def _with_earlier_rows(old: Schedule, returns: ArrayLike) -> "pd.DataFrame":
    """Make the returns begin where the earlier ones did, since a day's place seeds its draws."""
    import pandas as pd

    names, index = old.labels.names, old.labels.index
    if not is_labelled(returns):
        if index is not None:
            raise ValueError("The earlier returns had labels. Give the longer ones as a DataFrame too.")
        return np.asarray(returns)
    table = in_date_order(returns if returns.ndim == 2 or not names else returns.to_frame(), "returns")
    own = Labels.of(table).names
    if names and own != names:
        if sorted(own or ()) != sorted(names):
            odd = sorted(set(own or ()) ^ set(names))
            raise ValueError(f"The assets have changed: {', '.join(odd)}. Give the same ones, or start a new forecast.")
        table = table.iloc[:, [(own or ()).index(name) for name in names]]
    if index is None or not _is_dated(old):
        return table
    if table.index.dtype.kind != index.dtype.kind or getattr(table.index, "tz", None) != getattr(index, "tz", None):
        raise ValueError(f"The earlier dates were of the type {index.dtype}, not {table.index.dtype}. Convert them.")
    if table.index[-1] < index[-1]:
        raise ValueError(
            f"The returns end on {Labels.of(table).day(-1)}, before the forecast's {old.labels.day(-1)}. "
            "Give the latest ones."
        )
    if table.index[0] > index[-1]:
        raise ValueError(f"Give the returns from {old.labels.day(-1)} or earlier, to show that no day is left out.")
    if table.index[0] < index[0]:
        warn(f"The returns before {old.labels.day(0)}, where this forecast's began, are not used.")
    before = index < table.index[0]
    table = table[table.index >= index[0]]
    if not before.any():
        return table
    earlier = pd.DataFrame(old.returns[before], index[before], table.columns if table.ndim == 2 else None)
    whole = pd.concat([earlier if table.ndim == 2 else earlier[0].rename(table.name), table])
    whole.attrs = table.attrs
    return whole


def _first_change(old: Schedule, values: Array, labels: Labels) -> tuple[int, str]:
    shared = min(len(old.returns), len(values))
    changes = []
    if labels.index is not None and old.labels.index is not None and _is_dated(old):
        ours, theirs = old.labels.index, labels.index[labels.index <= old.labels.index[-1]]
        for verb, odd in (("removed", ours.difference(theirs)), ("added", theirs.difference(ours))):
            if len(odd):
                changes.append(f"{len(odd):,} day(s) were {verb}, the first {Labels(None, odd).day(0)}")
                shared = min(shared, int(ours.searchsorted(odd[0])))
    before, after = old.returns[:shared], values[:shared].astype(old.returns.dtype)
    rounding = 1e3 * np.finfo(before.dtype).eps * np.nanmax(np.abs(old.returns))
    places = np.argwhere(~np.isclose(before, after, rtol=0, atol=rounding, equal_nan=True))
    cells = [f"{old.labels.place(i, j)} was {before[i, j]:.7g} and is {after[i, j]:.7g}" for i, j in places[:_SHOWN]]
    cells += [f"and {len(places) - _SHOWN:,} more returns"] * (len(places) > _SHOWN)
    return int(places[0, 0]) if len(places) else shared, "; ".join(cells + changes)


def carried_weights(old: Job, schedule: Schedule, book: Book, is_new: bool) -> Array:
    """Give the earlier days the weights that they were forecast with, and the later ones those of the book."""
    earlier = np.arange(len(old.schedule.rows))
    if old.schedule.labels.index is not None and _is_dated(old.schedule):
        dates = schedule.dates()
        known = np.sum(dates <= old.schedule.labels.index[-1])
        earlier = old.schedule.dates().searchsorted(dates[: known + 1])
    # A dated book knows better what was held on the day after the earlier data, whose date was then a guess.
    kept = min(len(earlier) - book.changes, len(schedule.rows) - 1)
    past = of_days(old.weights, earlier[:kept])
    later = book.weights(dataclasses.replace(schedule, rows=schedule.rows[kept:]), may_be_empty=True)
    if not kept:
        return later
    if is_new and book.changes:
        with suppress(ValueError):  # the book need not reach back
            if not np.allclose(book.weights(dataclasses.replace(schedule, rows=schedule.rows[:kept]), True), past):
                warn("The book differs on days that were forecast already. Those keep the book that they had.")
    if not book.changes and np.all(without_repeats(past) == later[:, :1]):
        return of_days(later, np.zeros(len(schedule.rows), int))
    return host(np.concatenate([past, later], axis=1))


def carried_on(forecast: Forecast, job: Job, method: Method, choice: MethodChoice, changed: int) -> Forecast:
    """Forecast each day whose window or outcome holds a row from ``changed`` on, and keep the days before."""
    rows = job.schedule.rows
    kept = int(np.searchsorted(rows, changed - job.settings.horizon + 1))
    days = job.days_for(np.arange(kept, len(rows)))
    part = job.on_days(days)
    method.start_compiling(part)
    new = forecast_of(part, method, choice, "model-0", forecast.portfolios)
    if not kept:
        return new
    old_fits, new_fits = bare_fits(forecast), bare_fits(new)
    if _form(old_fits) != _form(new_fits):  # such as a grid that grows with an expanding window
        return forecast_of(job, method, choice, "whole", forecast.portfolios)
    skipped = len(days) - (len(rows) - kept)

    def joined(earlier: Tree, later: Tree, axis: int = 0) -> Tree:
        def of_leaf(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.concatenate([np.split(first, [kept], axis)[0], np.split(second, [skipped], axis)[1]], axis)

        return jax.tree.map(of_leaf, earlier, later)

    before, after = ({name: getattr(own, name) for name in (*Risk._fields, "realized")} for own in (forecast, new))
    margins, copulas = joined(old_fits, new_fits)
    if margins is not None:
        margins, copulas = method.presented(job, margins, copulas)
    return dataclasses.replace(
        new,
        **joined(before, after, forecast.realized.ndim - 1),
        status=joined(forecast.status, new.status),
        dates=job.schedule.dates(),
        margins=margins,
        copulas=copulas,
        notes=new.notes + forecast.notes,
    )


def bare_fits(forecast: Forecast) -> tuple[MarginFit | None, Fit | None]:
    """Give a forecast's fits without their names, estimators and data."""
    margins, copulas = forecast.margins, forecast.copulas
    return margins and margins.forgetting(), copulas and replace(copulas, estimator=None, names=None)


def _form(fits: object) -> tuple:
    return jax.tree.structure(fits), [np.shape(leaf)[1:] for leaf in jax.tree.leaves(fits)]
