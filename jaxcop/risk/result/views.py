"""Tables of one day's risk: by position, in another asset's distress, and over a past period."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxcop.core.inputs import check_level
from jaxcop.risk.book.stress import held_assets
from jaxcop.risk.days.history import unlisted
from jaxcop.risk.measures import Scenarios, risk_of
from jaxcop.risk.planning import modelling
from jaxcop.risk.result.one_day import Draws, OneDay
from jaxcop.risk.settings import Settings, loss_sign
from jaxcop.risk.stages.figures import without_unheld
from jaxcop.runtime.batching import run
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
    if day.published.contributions is None:
        raise ValueError("This forecast has no parts by asset. Use a model of the assets, and a value for each.")
    draws = day.draws(day.plan, "sums")
    day.check(draws)
    settings = day.plan.settings
    weights = day.plan.weights[0, day.day]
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
    settings = day.plan.settings
    gains = settings.valuation.parts(host(np.nan_to_num(returns)), day.plan.weights[0, day.day])
    return loss_sign(settings.side) * np.asarray(gains)


def _falls_on_closing(day: OneDay) -> Falls:
    """Forecast the book without each position in turn, since its rescaling and its worst draws depend on the book."""
    weights = np.asarray(day.plan.weights[0, day.day])
    held = np.flatnonzero(weights)
    whole = np.array(day.published[:4])[:, None]
    rest = np.zeros_like(whole)
    if len(held) > 1:
        shares_draws = len(held) > _MOST_AIMED
        closed = np.append(-1, held) if shares_draws else held
        books = np.where(np.arange(len(weights)) == closed[:, None], 0, weights)[:, None]
        daily = host(np.broadcast_to(books, (len(books), *day.plan.weights.shape[1:])))
        plan = dataclasses.replace(day.plan.with_settings(intervals=None, shares_draws=shares_draws), weights=daily)
        plan, runner, outcome = day.again(plan)
        rest = np.array(without_unheld(plan, runner, "", outcome).risk[:4])[:, -1]
        whole, rest = (rest[:, :1], rest[:, 1:]) if shares_draws else (whole, rest)
    falls = np.zeros((len(whole), len(weights), whole.shape[2]))
    falls[:, held] = np.concatenate([whole[:2] - rest[:2], np.hypot(whole[2:], rest[2:])])
    return falls


def _falls_without_parts(day: OneDay, parts: Float[np.ndarray, "draws d"], draws: Draws) -> Falls:
    """A payoff cannot be closed, so each asset's part of it is taken out of equally likely draws."""
    if (evenly := day.evenly) is not day.plan:
        draws = day.draws(evenly, "sums")
        parts = _loss_parts(day, draws.returns)
    losses = parts.sum(axis=1)
    tails = _tails(np.vstack([losses, losses - parts.T]), draws.probabilities, day.plan.settings.levels)
    falls = tails[:, :1] - tails[:, 1:]
    errors = np.sqrt(2) * np.array(draws.risk[2:4])[:, None] * np.reshape(parts.any(axis=0), (-1, 1))
    return np.concatenate([falls, errors])


def _tails(losses: Float[np.ndarray, "books draws"], probabilities: Losses, levels: tuple[float, ...]) -> np.ndarray:
    """Return the VaR and the ES of each row, as a forecast reads them."""
    chances = host(probabilities.astype(losses.dtype)) if np.ptp(probabilities) > 0 else None
    return np.array(run(Partial(_tail, Settings(levels, side="short"), chances), losses))


def _tail(settings: Settings, probabilities: Array | None, losses: Array) -> tuple[Array, Array]:
    one = jnp.ones(1, losses.dtype)
    return risk_of(settings, Scenarios(losses[None], None, probabilities), jax.random.key(0), one, one[0])[:2]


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
    plan = day.plan
    if plan.held or plan.settings.horizon > 1:
        raise ValueError("CoVaR conditions on one day's return. Use a forecast of one day that is not stressed.")
    held = held_assets({given: (0, quantile)}, None, plan.schedule.labels, len(day.names))
    plan = plan.with_settings(levels=(level,), sampler="sobol", intervals=None)
    settings = plan.settings
    draws = day.draws(modelling(dataclasses.replace(plan, held=held), np.ones(plan.assets, bool)), "sums")
    gains = settings.valuation.past_gains(host(draws.returns), plan.weights[0, day.day])
    losses = np.column_stack([-draws.returns, loss_sign(settings.side) * gains])
    var = _tails(losses.T, draws.probabilities, (level,))[0, :, 0]
    return pd.DataFrame({"covar": var, "mes": losses.mean(axis=0)}, pd.Index([*day.names, "portfolio"], name="asset"))


def replay(day: OneDay, first: Hashable, last: Hashable) -> "pd.DataFrame":
    import pandas as pd

    day.require_one_portfolio()
    history = day.plan.schedule.history
    settings = day.plan.settings
    table = pd.DataFrame(history.returns, history.labels.index, pd.Index(day.names, name="asset"))
    span = f"The returns run from {history.labels.day(0)} to {history.labels.day(len(table) - 1)}."
    try:
        period = table.loc[first:last]
        is_covered = len(period) and len(table.loc[:first]) and len(table.loc[last:])
    except (TypeError, KeyError, ValueError):
        is_covered = False
    if not is_covered:
        raise ValueError(f"{first} to {last} is no period within the data. {span}")
    weights = day.plan.weights[0, day.day]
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
