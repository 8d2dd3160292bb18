"""Tables of one day's risk: by position, in another asset's distress, and over a past period."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxcop.core.inputs import check_level
from jaxcop.risk.history import unlisted
from jaxcop.risk.scenarios import Draws, OneDay
from jaxcop.risk.settings import loss_sign
from jaxcop.risk.stress import held_assets
from jaxcop.risk.unheld import without_unheld
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host

if TYPE_CHECKING:
    import pandas as pd

Losses = Float[np.ndarray, " draws"]
Falls = Float[np.ndarray, "figures d levels"]
_FIGURES = ("var", "es", "var_stderr", "es_stderr")
_MOST_AIMED = 12
"""In a larger book one position barely turns the losses, so the draws of the whole serve for the rest."""
_NEAR = 0.5
"""Component VaR averages the draws whose chance of a worse loss is within this share of the level."""


def breakdown(day: OneDay) -> "pd.DataFrame":
    import pandas as pd

    day.require_one_portfolio()
    if day.forecast.contributions is None:
        raise ValueError("This forecast has no parts by asset. Use a model of the assets, and a value for each.")
    draws = day.draws(day.job, "sums", day.modelled)
    day.check(draws)
    settings = day.job.settings
    weights = day.job.weights[0, day.day]
    parts = _loss_parts(day, draws.returns)
    near = [_near_var(parts, draws.probabilities, *own) for own in zip(settings.levels, draws.risk.var, strict=True)]
    falls = _falls_on_closing(day) if settings.revalue is None else _falls_without_parts(day, parts, draws)
    columns = {
        "position": np.tile(weights, len(settings.levels)),
        "component_var": np.ravel(near),
        "component_es": np.asarray(day.published.contributions).ravel(),
    }
    columns |= {f"incremental_{name}": fall.T.ravel() for name, fall in zip(_FIGURES, falls, strict=True)}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([settings.levels, day.names], names=["level", "asset"]))


def _loss_parts(day: OneDay, returns: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... d"]:
    """Give each position's loss under these moves. An asset without a move stands still."""
    settings = day.job.settings
    gains = settings.valuation.parts(host(np.nan_to_num(returns)), day.job.weights[0, day.day])
    return loss_sign(settings.side) * np.asarray(gains)


def _falls_on_closing(day: OneDay) -> Falls:
    """Forecast the book without each position in turn, since its rescaling and its worst draws depend on the book."""
    weights = np.asarray(day.job.weights[0, day.day])
    held = np.flatnonzero(weights)
    whole = np.array(day.published[:4])[:, None]
    rest = np.zeros_like(whole)
    if len(held) > 1:
        shares_draws = len(held) > _MOST_AIMED
        closed = np.append(-1, held) if shares_draws else held
        books = np.where(np.arange(len(weights)) == closed[:, None], 0, weights)[:, None]
        daily = host(np.broadcast_to(books, (len(books), *day.job.weights.shape[1:])))
        settings = dataclasses.replace(day.job.settings, intervals=None, shares_draws=shares_draws)
        job, _, method, _ = day.again(dataclasses.replace(day.job, weights=daily, settings=settings), day.modelled)
        rest = np.array(without_unheld(job, day.choice, "", method.outcome(job, "")).risk[:4])[:, -1]
        whole, rest = (rest[:, :1], rest[:, 1:]) if shares_draws else (whole, rest)
    falls = np.zeros((len(whole), len(weights), whole.shape[2]))
    falls[:, held] = np.concatenate([whole[:2] - rest[:2], np.hypot(whole[2:], rest[2:])])
    return falls


def _falls_without_parts(day: OneDay, parts: Float[np.ndarray, "draws d"], draws: Draws) -> Falls:
    """A payoff cannot be closed, so each asset's part of it is taken out of equally likely draws."""
    settings = day.job.settings
    if settings.sampler == "importance":
        evenly = dataclasses.replace(day.job, settings=dataclasses.replace(settings, sampler="sobol"))
        draws = day.draws(evenly, "sums", day.modelled)
        parts = _loss_parts(day, draws.returns)
    losses = parts.sum(axis=1)
    levels = np.array(settings.levels)
    whole = _tail(losses, draws.probabilities, levels)
    falls = np.stack([whole - _tail(losses - part, draws.probabilities, levels) for part in parts.T], axis=1)
    errors = np.sqrt(2) * np.array(draws.risk[2:4])[:, None] * np.reshape(parts.any(axis=0), (-1, 1))
    return np.concatenate([falls, errors])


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
    draws = day.draws(dataclasses.replace(job, settings=settings, held=held), "sums", np.ones_like(day.modelled))
    gains = settings.valuation.past_gains(host(draws.returns), job.weights[0, day.day])
    losses = np.column_stack([-draws.returns, loss_sign(settings.side) * gains])
    var = [_tail(own, draws.probabilities, np.array([level]))[0, 0] for own in losses.T]
    return pd.DataFrame({"covar": var, "mes": losses.mean(axis=0)}, pd.Index([*day.names, "portfolio"], name="asset"))


def replay(day: OneDay, first: Hashable, last: Hashable) -> "pd.DataFrame":
    import pandas as pd

    day.require_one_portfolio()
    history = day.job.schedule.history
    settings = day.job.settings
    table = pd.DataFrame(history.returns, history.labels.index, pd.Index(day.names, name="asset"))
    span = f"The returns run from {history.labels.day(0)} to {history.labels.day(len(table) - 1)}."
    try:
        period = table.loc[first:last]
        is_covered = len(period) and len(table.loc[:first]) and len(table.loc[last:])
    except (TypeError, KeyError, ValueError):
        is_covered = False
    if not is_covered:
        raise ValueError(f"{first} to {last} is no period within the data. {span}")
    weights = day.job.weights[0, day.day]
    is_early = pd.DataFrame(unlisted(history.returns), table.index, table.columns).loc[first:last]
    early = is_early.sum()[np.asarray(settings.valuation.needed(weights))]
    if (early == len(period)).any():
        raise ValueError(f"{early.idxmax()} is held, but has no return from {first} to {last}. Replay a later period.")
    if early.any():
        listed = ", ".join(f"{name}: {count}" for name, count in early[early > 0].items())
        warn(f"From {first} to {last} some days come before an asset's first price, and count as 0 ({listed}).")
    moves = period.sum().mask(is_early.all())
    losses = _loss_parts(day, moves.to_numpy())
    if not settings.valuation.splits_by_asset(len(weights)):
        return pd.DataFrame({"loss": [losses.sum()]}, pd.Index(["portfolio"], name="asset"))
    return pd.DataFrame({"position": weights, "log_return": moves, "loss": losses})
