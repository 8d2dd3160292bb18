"""The many ways of giving portfolio weights, as one array."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jax import Array

from jaxcop.core.door import dates_of, keys_of
from jaxcop.core.inputs import is_labelled, position
from jaxcop.risk.schedule import Schedule
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.tracing import host

if TYPE_CHECKING:
    import pandas as pd

PortfolioRows = Literal["days", "portfolios"] | None


def portfolio_weights(portfolio: Any, meaning: PortfolioRows, schedule: Schedule) -> tuple[Array, tuple | None]:
    """Give weights of shape (portfolios, days, assets), and the portfolios' names, or None if there is just the one.

    Weights that never change are a view of one row each.
    """
    check_choice(meaning, "portfolio_rows", (None, "days", "portfolios"))
    many = _split(portfolio, meaning, schedule)
    each = [np.atleast_2d(_one(one, schedule)) for one in ([portfolio] if many is None else many.values())]
    days = max(map(len, each))
    dim = schedule.returns.shape[1]
    check_memory(8 * len(each) * days * dim, f"The weights of {len(each):,} portfolios", "Take fewer at a time.")
    weights = np.stack([np.broadcast_to(one, (days, dim)) for one in each]).astype(schedule.returns.dtype)
    if not np.isfinite(weights).all() or not weights.any(axis=(1, 2)).all():
        raise ValueError("Portfolio weights must be finite and not all zero. Give 0 for an asset that is not held.")
    return host(np.broadcast_to(weights, (len(each), len(schedule.rows), dim))), None if many is None else tuple(many)


def without_repeats(weights: Array) -> Array:
    """Give the one day that stands for all, if the weights never change."""
    return weights[:, :1] if np.asarray(weights).strides[1] == 0 else weights


def _split(portfolio: Any, meaning: PortfolioRows, schedule: Schedule) -> dict | None:
    if isinstance(portfolio, Mapping):
        has_a_weight = any(
            not isinstance(value, Mapping) and np.ndim(value) == 0 for value in portfolio.values() if value is not None
        )
        return None if has_a_weight or not portfolio else dict(portfolio)
    if is_labelled(portfolio) and portfolio.ndim == 2:
        if meaning == "days" or (meaning is None and _follows_the_days(portfolio.index, schedule)):
            return None
        if portfolio.index.has_duplicates:
            raise ValueError(
                f"The portfolio {portfolio.index[portfolio.index.duplicated()][0]!r} appears twice. Rename one."
            )
        return dict(portfolio.iterrows())
    if isinstance(portfolio, list | tuple) and any(isinstance(one, Mapping) or is_labelled(one) for one in portfolio):
        return dict(enumerate(portfolio))
    if np.ndim(portfolio) == 2 and meaning is None and len(portfolio) - len(schedule.returns) in (0, 1):
        _warn_about_rows()
        return None
    if np.ndim(portfolio) == 3 or (np.ndim(portfolio) == 2 and meaning != "days"):
        return dict(enumerate(np.asarray(portfolio)))
    return None


def _warn_about_rows() -> None:
    warn(
        "The portfolio has as many rows as the returns, and is taken for one whose weights change by the day. "
        'Pass portfolio_rows="days" to confirm that, or "portfolios" if each row is a portfolio.'
    )


def _follows_the_days(index: "pd.Index", schedule: Schedule) -> bool:
    if dates_of(index, "portfolio") is not None:
        return True
    same = schedule.labels.index is not None and index.equals(schedule.labels.index)
    if same and index.inferred_type == "integer":
        _warn_about_rows()
    return same


def _one(portfolio: Any, schedule: Schedule) -> np.ndarray:
    length, dim = schedule.returns.shape
    if portfolio is None:
        return np.full(dim, 1 / dim)
    if isinstance(portfolio, Mapping) or is_labelled(portfolio):
        lots = [
            (position(asset, schedule.labels.names, dim), np.asarray(lot, float)) for asset, lot in portfolio.items()
        ]
        weights = np.zeros((*np.broadcast_shapes(*(lot.shape for _, lot in lots)), dim))
        for j, lot in lots:
            weights[..., j] += lot
        if not isinstance(portfolio, Mapping) and portfolio.ndim == 2:
            return weights[_rows_in_force(portfolio.index, schedule)]
    else:
        weights = np.asarray(portfolio, float)
    if weights.shape not in ((dim,), (length, dim), (length + 1, dim)):
        raise ValueError(
            f"The portfolio has weights of shape {weights.shape}, but the returns have {dim} assets. Give one each."
        )
    if weights.ndim == 2 and schedule.was_sorted:
        raise ValueError(
            "The returns were not in order of date, and the weights have no dates. Give them a date index."
        )
    return weights if weights.ndim == 1 else weights[np.minimum(schedule.rows, len(weights) - 1)]


def _rows_in_force(index: "pd.Index", schedule: Schedule) -> np.ndarray:
    """Give each day the latest weights that are dated on or before it. They are held during that day."""
    if schedule.labels.index is None or index.has_duplicates:
        raise ValueError("Weights by date need one row per date, and returns with a date index.")
    if dates_of(schedule.labels.index, "returns") is None:
        if not index.equals(schedule.labels.index):
            raise ValueError("Weights by date need returns with a date index.")
        return np.minimum(schedule.rows, len(index) - 1)
    days, dates = keys_of(schedule.labels.index, index, "portfolio")
    if dates.dtype.kind != "M" or dates.has_duplicates:
        raise ValueError("Weights by date need one row per date. Give them a date index.")
    order = dates.argsort()
    latest = dates[order].searchsorted(days.insert(len(days), _next_day(days)), side="right")[schedule.rows] - 1
    if latest[0] < 0:
        first = schedule.labels.row(min(schedule.rows[0], len(days) - 1))
        raise ValueError(f"The weights begin after the first forecast, {first}. Add earlier ones, or lower days.")
    return order[latest]


def _next_day(days: "pd.DatetimeIndex") -> "pd.Timestamp":
    """Give the date after the data: one usual step on, past any weekday that they never have."""
    import pandas as pd

    steps = days[1:] - days[:-1]
    day = pd.Timedelta(days=1)
    if steps.median() != day:
        return days[-1] + (steps[-12:].max() if steps.median() > day else steps.median())
    return next(days[-1] + k * day for k in range(1, 8) if (days[-1] + k * day).day_of_week in days.day_of_week)
