"""New samples like a given one, and fits to them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcop.copulas.estimator import Estimator, guarded_fit
from jaxcop.core.fit import Fit
from jaxcop.core.model import replace
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.numerics.random import uniforms


def resampled_rows(key: Array, n: int, block: Array) -> Array:
    """The stationary bootstrap (Politis and Romano 1994), whose mean block length of 1 gives independent rows."""
    position = jnp.arange(n, dtype=jnp.int32)
    place, coin = uniforms(key, position, 2, block.dtype).value
    began = lax.cummax(jnp.where(coin * block <= 1, position, 0))
    return ((place * n).astype(jnp.int32)[began] + position - began) % n


def reranked(x: Array, weights: Array) -> Array:
    return ranked_columns(x.T, weights).T / (jnp.sum(weights) + 1)


def refitted(estimator: Any, data: Array, weights: Array) -> Fit:
    """Under a trace, by an estimator that is prepared already."""
    if isinstance(estimator, Estimator) and getattr(estimator, "margins", None) is None:
        return replace(guarded_fit(estimator, data, weights), estimator=estimator)
    return estimator.fit(data, weights)
