"""Backtesting by e-values (Wang, Wang and Ziegel), which may be looked at every day."""

from functools import partial
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.risk.backtests.series import as_level, as_series
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.tracing import is_concrete

Betting = Literal["grem", "gree", "grel"]
_MOST_STAKE = 0.5
_MOST_EVIDENCE = 1e12
"""It stands for infinity, which a loss gives that exceeds a VaR with no ES beyond it."""


class Wealth(NamedTuple):
    """A `Wealth` holds the evidence that risk was understated.

    Attributes
    ----------
    path
        The wealth after each day, from 1. Its authors take 2, 5 and 10 for rising degrees of alarm.
    pvalue
        One over the highest wealth. It holds however often the path is looked at.
    """

    path: Float[Array, "... days"]
    pvalue: Float[Array, "..."]


def e_backtest(
    losses: ArrayLike,
    var: ArrayLike,
    es: ArrayLike | None = None,
    level: float = 0.01,
    betting: Betting = "grem",
    window: int = 500,
) -> Wealth:
    """Bet each day against the forecast of ES, or without ``es`` against that of VaR. Only understated risk wins.

    The day's e-value is ``max(loss - VaR, 0) / (level (ES - VaR))``, or ``hit / level``. The stake is the one that
    would have done best over the last ``window`` days, to second order: "gree" goes by their own e-values, "grel"
    scores their losses against today's forecast, and "grem" gives each of those half of the wealth.
    """
    check_choice(betting, "betting", get_args(Betting))
    losses, var, *shortfall = as_series(losses=losses, var=var, **({} if es is None else {"es": es}))
    gap = shortfall[0] - var if shortfall else None
    if gap is not None and is_concrete(gap) and np.any(gap < 0):
        raise ValueError("es is below var on some days, which no forecast can be. Check the order of the arguments.")
    window = min(check_count(window, "window"), losses.shape[-1])
    return _wealth(losses, var, gap, as_level(level, losses), betting, window)


@compiled("betting", "window")
def _wealth(losses: Array, var: Array, gap: Array | None, level: Array, betting: Betting, window: int) -> Wealth:
    days = losses.shape[-1]
    series = [None if part is None else part.reshape(-1, days) for part in (losses, var, gap)]
    path = each(partial(_path, level, betting, window), *series, width=4).reshape(losses.shape)
    return Wealth(path, 1 / jnp.maximum(path.max(axis=-1), 1))


def _path(level: Array, betting: Betting, window: int, losses: Array, var: Array, gap: Array | None) -> Array:
    gains = _evidence(level, losses, var, gap) - 1
    earlier = jnp.arange(len(losses))[:, None] - jnp.arange(1, window + 1)[None]

    def wealth(past_gains: Float[Array, "days window"]) -> Array:
        past_gains = jnp.where(earlier >= 0, past_gains, 0)
        squares = jnp.sum(past_gains**2, axis=1)
        stakes = jnp.clip(jnp.sum(past_gains, axis=1) / jnp.where(squares > 0, squares, 1), 0, _MOST_STAKE)
        return jnp.exp(jnp.cumsum(jnp.log1p(stakes * gains)))

    by_own = wealth(gains[earlier])
    by_today = wealth(_evidence(level, losses[earlier], var[:, None], None if gap is None else gap[:, None]) - 1)
    return {"gree": by_own, "grel": by_today, "grem": (by_own + by_today) / 2}[betting]


def _evidence(level: Array, losses: Array, var: Array, gap: Array | None) -> Array:
    if gap is None:
        return (losses > var) / level + 0 * (losses + var)
    ratio = jnp.maximum(losses - var, 0) / (level * gap)
    return jnp.where((gap == 0) & (losses <= var), 1, jnp.minimum(ratio, _MOST_EVIDENCE))
