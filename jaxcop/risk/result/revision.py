"""Forecasts made from other forecasts. A day's revision uses only what was known the evening before."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxcop.core.status import Status
from jaxcop.risk.measures import Risk
from jaxcop.risk.result.forecast import Forecast, check_unstressed, every_day, on_days, with_every_day
from jaxcop.runtime.messages import check_count

_PER_LEVEL = ("var", "es", "var_stderr", "es_stderr", "contributions", "var_interval", "es_interval")


def combine_forecasts(
    forecasts: Mapping[Any, Forecast],
    weights: Mapping[Any, float] | Literal["equal", "scores"] = "equal",
    memory: int = 250,
) -> Forecast:
    """Return the weighted mean of the VaR, ES and contributions of several forecasts, on the last days that all have.

    ``weights`` are "equal"; or given by name, and scaled to add up to 1; or "scores", in inverse proportion to each
    model's quantile loss over the last ``memory`` days whose returns were known. A day that failed in one model fails.
    The mean has no distribution, so its ``pit`` is NaN. Its standard errors are the mean ones, and so upper bounds.
    """
    members = _on_same_days(forecasts)
    risks = [every_day(member) for member in members]
    if weights == "scores":
        shares = _by_scores(members, risks, check_count(memory, "memory"))
    else:
        shares = np.broadcast_to(_fixed(forecasts, weights), (*risks[0].pit.shape, len(members)))

    def mean(*figures: np.ndarray | None) -> np.ndarray | None:
        if any(own is None for own in figures):
            return None
        parts = [shares[..., i].T * np.asarray(own).T for i, own in enumerate(figures)]
        return np.sum(parts, axis=0, dtype=risks[0].var.dtype).T

    status = np.max([np.append(member.status, member.next_status) for member in members], axis=0)
    combined = _with_figures(members[0], Risk(*map(mean, *risks)))  # type: ignore[arg-type]
    return dataclasses.replace(combined, status=status[:-1], next_status=Status(status[-1]), margins=None, copulas=None)


def track_hit_rate(forecast: Forecast, step: float = 0.02) -> Forecast:
    """Scale each level's VaR and ES by a running factor, which steers the hit rate to that level.

    The factor starts at 1. Once a day's return is known, its log moves by ``step * (hit - level)``, and over a horizon
    of h days by 1 / h of that. This mends neither clusters of hits nor the ratio of ES to VaR. ``pit`` becomes NaN.
    """
    if not 0 < step <= 1:
        raise ValueError(f"step must lie in (0, 1], such as 0.02, not {step}.")
    check_unstressed(forecast)
    risk = every_day(forecast)
    var = np.moveaxis(np.asarray(risk.var), -2, 0)
    losses = np.moveaxis(forecast.losses, -1, 0)[..., None]
    logs = np.zeros_like(var)
    for known, today in enumerate(range(forecast.horizon, len(var))):
        surprise = (losses[known] > var[known] * np.exp(logs[known])) - np.array(forecast.levels)
        is_scored = np.isfinite(losses[known] + var[known])
        logs[today] = logs[today - 1] + np.where(is_scored, step / forecast.horizon * surprise, 0)
    factors = np.exp(np.moveaxis(logs, 0, -2))
    scaled = jax.tree.map(lambda own: (own.T * factors.T).T, {name: getattr(risk, name) for name in _PER_LEVEL})
    return _with_figures(forecast, risk._replace(**scaled))


def _with_figures(forecast: Forecast, risk: Risk) -> Forecast:
    return dataclasses.replace(with_every_day(forecast, risk._replace(pit=risk.pit * np.nan)), _plan=None)


def _on_same_days(forecasts: Mapping[Any, Forecast]) -> list[Forecast]:
    given = list(forecasts.values()) if isinstance(forecasts, Mapping) else []
    if len(given) < 2 or not all(isinstance(own, Forecast) for own in given):
        raise ValueError("Give a dict of at least two forecasts, as forecast_risk returns for a dict of copulas.")
    count = min(len(own.dates) for own in given)
    first, *others = members = [_last_days(own, count) for own in given]
    for other in others:
        names = ("levels", "side", "horizon", "stress", "in_money", "assets", "portfolios")
        is_alike = all(getattr(other, name) == getattr(first, name) for name in names)
        if not is_alike or not np.array_equal(other.realized, first.realized, equal_nan=True):
            raise ValueError(
                "The forecasts must be for the same portfolio, side, horizon and levels, and end together."
            )
    return members


def _last_days(forecast: Forecast, count: int) -> Forecast:
    days = slice(len(forecast.dates) - count, None)
    figures = on_days(forecast, days, {name: getattr(forecast, name) for name in (*Risk._fields, "realized")})
    return dataclasses.replace(forecast, **figures, status=forecast.status[days], dates=forecast.dates[days])


def _fixed(forecasts: Mapping[Any, Forecast], weights: object) -> Float[np.ndarray, " models"]:
    given = dict.fromkeys(forecasts, 1.0) if weights == "equal" else weights
    if isinstance(given, Mapping) and set(given) == set(forecasts):
        shares = np.array([given[name] for name in forecasts], float)
        if np.all(shares >= 0) and 0 < shares.sum() < np.inf:
            return shares / shares.sum()
    raise ValueError(f'weights must be "equal", "scores", or a weight of 0 or more for each of {list(forecasts)}.')


def _by_scores(members: list[Forecast], risks: list[Risk], memory: int) -> Float[np.ndarray, "... days models"]:
    first = members[0]
    check_unstressed(first)
    excess = np.stack([first.losses[..., None] - np.asarray(risk.var)[..., :-1, :] for risk in risks], axis=-2)
    scores = np.sum(((excess > 0) - np.array(first.levels)) * excess, axis=-1)
    scores = np.where(np.isfinite(scores).all(axis=-1, keepdims=True), scores, 0)
    totals = np.insert(np.cumsum(scores, axis=-2), 0, 0, axis=-2)
    known = np.maximum(np.arange(len(first.dates) + 1) - first.horizon + 1, 0)
    recent = totals[..., known, :] - totals[..., np.maximum(known - memory, 0), :]
    merits = 1 / np.where((recent > 0).all(axis=-1, keepdims=True), recent, 1)
    return merits / merits.sum(axis=-1, keepdims=True)
