"""Scoring forecasts against each other. Lower scores are better."""

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.core.significance import TestResult, normal_tail
from jaxcop.risk.backtests.series import as_level, as_series
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import library, to_device


def quantile_loss(losses: ArrayLike, var: ArrayLike, level: float) -> Array:
    """Give each day's pinball score, whose mean the true VaR minimises."""
    losses, var = as_series(losses=losses, var=var)
    return to_device(((losses > var) - as_level(level, losses)) * (losses - var))


def fissler_ziegel_loss(losses: ArrayLike, var: ArrayLike, es: ArrayLike, level: float) -> Array:
    """Give each day's FZ0 score (Patton, Ziegel and Chen 2019), whose mean the true VaR and ES minimise together."""
    losses, var, es = as_series(losses=losses, var=var, es=es)
    xp = library(losses)
    return to_device((xp.maximum(losses - var, 0) / as_level(level, losses) + var) / es + xp.log(es) - 1)


def diebold_mariano(first: ArrayLike, second: ArrayLike, lags: int | None = None) -> TestResult:
    """Run the two-sided, asymptotic test of equal mean scores. A negative statistic favours ``first``.

    The variance is Newey and West's, by default with ``4 (days / 100)**(2 / 9)`` lags.
    """
    first, second = as_series(first=first, second=second)
    days = first.shape[-1]
    lags = min(int(4 * (days / 100) ** (2 / 9)), days - 1) if lags is None else check_count(lags, "lags", 0, days - 1)
    statistic, pvalue = _diebold_mariano(first - second, lags)
    return TestResult(statistic, pvalue, pvalue, "the scores do not differ")


@compiled("lags")
def _diebold_mariano(gap: Array, lags: int) -> tuple[Array, Array]:
    centred = gap - gap.mean(axis=-1, keepdims=True)
    total = jnp.sum(centred**2, axis=-1)
    for k in range(1, lags + 1):
        total += 2 * (1 - k / (lags + 1)) * jnp.sum(centred[..., k:] * centred[..., :-k], axis=-1)
    statistic = gap.sum(axis=-1) / jnp.sqrt(total)
    return statistic, 2 * normal_tail(jnp.abs(statistic))
