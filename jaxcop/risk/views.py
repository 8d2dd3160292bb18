"""Tables of one day's risk: by position, in another asset's distress, and over a past period."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxcop.core.inputs import check_level
from jaxcop.risk.scenarios import OneDay
from jaxcop.risk.settings import loss_sign
from jaxcop.risk.stress import held_assets
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host

if TYPE_CHECKING:
    import pandas as pd

Losses = Float[np.ndarray, " draws"]
_NEAR = 0.5
"""Component VaR averages the draws whose chance of a worse loss is within this share of the level."""


def breakdown(day: OneDay) -> "pd.DataFrame":
    import pandas as pd

    day.require_one_portfolio()
    if day.forecast.contributions is None:
        raise ValueError("This forecast has no parts by asset. Use a model of the assets, and a value for each.")
    draws = day.checked_draws("sums")
    settings = day.job.settings
    weights = day.job.weights[0, day.day]
    returns = host(np.nan_to_num(draws.returns))
    parts = loss_sign(settings.side) * np.asarray(settings.valuation.parts(returns, weights))
    losses = parts.sum(axis=1)
    levels = np.array(settings.levels)

    def without(j: int) -> Losses:
        if not settings.valuation.can_be_ruined:
            return losses - parts[:, j]
        others = host(np.where(np.arange(len(weights)) == j, 0, weights))
        return loss_sign(settings.side) * settings.valuation.past_gains(returns, others)

    whole = _tail(losses, draws.probabilities, levels)
    falls = np.array([whole - _tail(without(j), draws.probabilities, levels) for j in range(len(weights))])
    near = [_near_var(parts, draws.probabilities, *own) for own in zip(levels, draws.risk.var, strict=True)]
    columns = {
        "position": np.tile(weights, len(levels)),
        "component_var": np.ravel(near),
        "component_es": np.concatenate([day.forecast.contributions, [day.forecast.next_day.contributions]])[
            day.day
        ].ravel(),
        "incremental_var": falls[:, 0].T.ravel(),
        "incremental_es": falls[:, 1].T.ravel(),
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_product([settings.levels, day.names], names=["level", "asset"]))


def _tail(losses: Losses, probabilities: Losses, levels: np.ndarray) -> Float[np.ndarray, "2 levels"]:
    """Give VaR and ES as a forecast reads them from such draws."""
    order = np.argsort(-losses)
    worst = losses[order]
    mass = probabilities[order]
    passed = np.cumsum(mass)
    es = np.clip(levels[:, None] - (passed - mass), 0, mass) @ worst / levels
    if np.ptp(mass) > 0:
        return np.array([worst[np.searchsorted(passed, levels, "right")], es])
    return np.array([np.interp(levels * (len(worst) + 1) - 1, np.arange(len(worst)), worst), es])


def _near_var(parts: Float[np.ndarray, "draws d"], probabilities: Losses, level: float, var: float) -> np.ndarray:
    """Give each part's mean where the loss is the VaR, by a local line. Those lines add up to the VaR exactly."""
    losses = parts.sum(axis=1)
    order = np.argsort(-losses)
    distance = np.abs(np.cumsum(probabilities[order]) - level)
    near = order[distance <= max(_NEAR * level, np.sort(distance)[:4].max())]
    mass = probabilities[near] / probabilities[near].sum()
    centred = losses[near] - mass @ losses[near]
    spread = mass @ centred**2
    slopes = (mass * centred) @ parts[near] / spread if spread > 0 else 0
    return mass @ parts[near] + slopes * (var - mass @ losses[near])


def covar(day: OneDay, given: int | str, quantile: float, level: float) -> "pd.DataFrame":
    import pandas as pd

    day.require_one_portfolio()
    check_level(quantile, "quantile")
    job = day.job
    if job.held or job.settings.horizon > 1:
        raise ValueError("CoVaR conditions on one day's return. Use a forecast of one day that is not stressed.")
    held = held_assets({given: quantile}, None, job.schedule.labels, len(day.names))
    settings = dataclasses.replace(job.settings, levels=(level,), sampler="sobol", at_or_below=True, intervals=None)
    draws = day.draws(dataclasses.replace(job, settings=settings, held=held), "sums")
    gains = settings.valuation.past_gains(host(draws.returns), job.weights[0, day.day])
    losses = np.column_stack([-draws.returns, loss_sign(settings.side) * gains])
    var = [_tail(own, draws.probabilities, np.array([level]))[0, 0] for own in losses.T]
    return pd.DataFrame({"covar": var, "mes": losses.mean(axis=0)}, pd.Index([*day.names, "portfolio"], name="asset"))


def replay(day: OneDay, first: Hashable, last: Hashable) -> "pd.DataFrame":
    import pandas as pd

    day.require_one_portfolio()
    schedule = day.job.schedule
    settings = day.job.settings
    table = pd.DataFrame(schedule.returns, schedule.labels.index, pd.Index(day.names, name="asset"))
    span = f"The returns run from {schedule.labels.day(0)} to {schedule.labels.day(len(table) - 1)}."
    try:
        period = table.loc[first:last]
        is_covered = len(period) and len(table.loc[:first]) and len(table.loc[last:])
    except (TypeError, KeyError, ValueError):
        is_covered = False
    if not is_covered:
        raise ValueError(f"{first} to {last} is no period within the data. {span}")
    weights = day.job.weights[0, day.day]
    gaps = period.isna().sum()[np.asarray(settings.valuation.needed(weights))]
    if (gaps == len(period)).any():
        raise ValueError(f"{gaps.idxmax()} is held, but has no return from {first} to {last}. Replay a later period.")
    if gaps.any():
        listed = ", ".join(f"{name}: {count}" for name, count in gaps[gaps > 0].items())
        warn(f"From {first} to {last} some returns are missing, and count as 0 ({listed}).")
    moves = period.sum(min_count=1)
    losses = loss_sign(settings.side) * np.asarray(settings.valuation.parts(moves.fillna(0).to_numpy(), weights))
    if not settings.valuation.splits_by_asset(len(weights)):
        return pd.DataFrame({"loss": [losses.sum()]}, pd.Index(["portfolio"], name="asset"))
    return pd.DataFrame({"position": weights, "log_return": moves, "loss": losses})
