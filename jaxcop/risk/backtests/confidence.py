"""The model confidence set of Hansen, Lunde and Nason (2011)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Seed
from jaxcop.inference.resampling import resampled_rows
from jaxcop.numerics.elementary import matmul
from jaxcop.risk.backtests.series import as_series, simulation
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import host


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
