"""Scores of forecasts, and the tests that compare models by them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Seed
from jaxcop.core.significance import TestResult, normal_tail
from jaxcop.inference.resampling import resampled_rows
from jaxcop.numerics.elementary import matmul
from jaxcop.risk.backtests.series import as_level, as_series, simulation
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import host, library, to_device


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


def confidence_set_pvalues(
    scores: ArrayLike, block: float | None = None, seed: Seed = 0, replicates: int = 1000
) -> Float[Array, " models"]:
    """Return a p-value for each row of (models, days) scores.

    Those above 0.1 form a set that holds the best model with a probability of 90%.

    The model with the largest studentised gap to another is tested and dropped, until one is left. The days are
    resampled in runs with the mean length ``block``, by default the square root of their number.
    """
    (scores,) = as_series(scores=scores)
    if scores.ndim != 2 or len(scores) < 2:
        raise ValueError(f"scores must have shape (models, days) with at least 2 models, not {scores.shape}.")
    days = scores.shape[1]
    block = math.isqrt(days) if block is None else block
    if not 1 <= block <= days:
        raise ValueError(f"block is a mean length from 1 to {days}, not {block}.")
    return _pvalues(scores, host(np.asarray(block, scores.dtype)), *simulation(seed, replicates))


@compiled("replicates")
def _pvalues(scores: Float[Array, "models days"], block: Array, key: Array, replicates: int) -> Array:
    models, days = scores.shape
    means = scores.mean(axis=1)
    centred = scores - means[:, None]

    def resampled(key: Array) -> Array:
        return matmul(centred, jnp.bincount(resampled_rows(key, days, block), length=days).astype(means.dtype)) / days

    errors = each(resampled, jax.random.split(key, replicates), width=256)
    gap_errors = errors[:, :, None] - errors[:, None]
    spreads = jnp.sqrt(jnp.mean(gap_errors**2, axis=0))
    gaps = jnp.mean(scores[:, None] - scores[None], axis=2)  # a fused gap of two equal means need not be 0
    statistics = jnp.where(gaps == 0, 0, gaps / spreads)  # equal models have neither a gap nor a spread
    null = gap_errors / jnp.where(spreads > 0, spreads, 1)[None]

    def dropped(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        left, pvalues = state
        pairs = left[:, None] & left[None]
        excess = jnp.max(jnp.where(pairs, statistics, -jnp.inf), axis=1)
        pvalue = jnp.mean(jnp.max(jnp.where(pairs[None], null, 0), axis=(1, 2)) >= excess.max(), dtype=means.dtype)
        worst = jnp.argmax(excess)
        return (left.at[worst].set(False), pvalues.at[worst].set(jnp.maximum(pvalue, pvalues.max()))), None

    (left, pvalues), _ = lax.scan(dropped, (jnp.ones(models, bool), 0 * means), length=models - 1)
    return jnp.where(left, 1, pvalues)
