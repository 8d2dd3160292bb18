"""The many ways of giving portfolio weights, as one array."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcop.core.inputs import Labels, position

if TYPE_CHECKING:
    import pandas as pd


def portfolio_weights(
    portfolio: Any, labels: Labels, shape: tuple[int, ...], rows: np.ndarray
) -> tuple[np.ndarray, tuple | None]:
    """Give weights of shape (portfolios, rows, assets), and the portfolios' names, or None if there is just the one.

    ``shape`` is that of the returns; the row after their last is the next day.
    """
    many = _split(portfolio, labels, shape)
    specifications = [portfolio] if many is None else list(many.values())
    weights = np.stack(
        [np.broadcast_to(_one(each, labels, shape, rows), (len(rows), shape[1])) for each in specifications]
    )
    if not np.isfinite(weights).all() or not weights.any(axis=(1, 2)).all():
        raise ValueError("Portfolio weights must be finite and not all zero. Give 0 for an asset that is not held.")
    return weights, None if many is None else tuple(many)


def _split(portfolio: Any, labels: Labels, shape: tuple[int, ...]) -> dict | None:
    if isinstance(portfolio, Mapping):
        return dict(portfolio) if portfolio and not any(np.isscalar(value) for value in portfolio.values()) else None
    if hasattr(portfolio, "columns"):
        return None if _is_dated(portfolio.index, labels) else dict(portfolio.iterrows())
    if (
        isinstance(portfolio, list | tuple)
        and portfolio
        and not np.isscalar(portfolio[0])
        and not isinstance(portfolio[0], list | tuple | np.ndarray)
    ):
        return dict(enumerate(portfolio)) if not hasattr(portfolio[0], "device") else None
    if np.ndim(portfolio) == 3 or (np.ndim(portfolio) == 2 and len(portfolio) not in (shape[0], shape[0] + 1)):
        return dict(enumerate(np.asarray(portfolio)))
    return None


def _is_dated(index: "pd.Index", labels: Labels) -> bool:
    return index.inferred_type.startswith(("date", "period")) or (
        labels.index is not None and index.equals(labels.index)
    )


def _one(portfolio: Any, labels: Labels, shape: tuple[int, ...], rows: np.ndarray) -> np.ndarray:
    length, dim = shape
    if portfolio is None:
        return np.full(dim, 1 / dim)
    if hasattr(portfolio, "items"):
        columns = {position(asset, labels.names, dim): np.asarray(value, float) for asset, value in portfolio.items()}
        weights = np.stack(np.broadcast_arrays(*(columns.get(j, 0.0) for j in range(dim))), axis=-1)
        if hasattr(portfolio, "columns"):
            return _as_of(weights, portfolio.index, labels, rows)
    else:
        weights = np.asarray(portfolio, float)
    if weights.shape not in ((dim,), (length, dim), (length + 1, dim)):
        raise ValueError(
            f"The portfolio has weights of shape {weights.shape}, but the returns have {dim} assets. Give one each."
        )
    return weights if weights.ndim == 1 else weights[np.minimum(rows, len(weights) - 1)]


def _as_of(weights: np.ndarray, dates: "pd.Index", labels: Labels, rows: np.ndarray) -> np.ndarray:
    """Each day takes the latest weights dated on or before it, and the next day the first dated after the data."""
    if labels.index is None or dates.has_duplicates:
        raise ValueError("Weights by date need one row per date, and returns with a date index.")
    order = dates.argsort()
    latest = dates[order].searchsorted(labels.index, side="right") - 1
    latest = np.append(latest, min(latest[-1] + 1, len(dates) - 1))[rows]
    if latest[0] < 0:
        raise ValueError(
            f"The weights begin after the first forecast, {labels.row(rows[0])}. Add earlier ones, or lower days."
        )
    return weights[order][latest]
