"""New samples like a given one, and fits to them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxcop.copulas.estimator import guarded_fit, ready
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import replace
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.numerics.random import uniforms


def resampled_rows(key: Array, n: int, block: Array) -> Array:
    """Draw rows by the stationary bootstrap (Politis and Romano 1994), whose mean block length of 1 gives independent
    rows.
    """
    position = jnp.arange(n, dtype=jnp.int32)
    place, coin = uniforms(key, position, 2, block.dtype).value
    began = lax.cummax(jnp.where(coin * block <= 1, position, 0))
    return ((place * n).astype(jnp.int32)[began] + position - began) % n


def reranked(x: Array, weights: Array) -> Array:
    return ranked_columns(x.T, weights).T / (jnp.sum(weights) + 1)


def prepared_for(estimator: Estimator, table: Float[Array, "n ..."], names: Names) -> Estimator:
    """Get an estimator ready for `refitted` on samples like this one."""
    return ready(estimator, len(table), table.shape[1], names) if estimator.takes_ranks else estimator


def refitted(estimator: Estimator, table: Float[Array, "n ..."], weights: Float[Array, " n"]) -> Fit:
    """Fit one sample under a trace."""
    if estimator.takes_ranks:
        return replace(guarded_fit(estimator, table, weights), estimator=estimator)
    return estimator.fit(table, weights)


def same_shapes(first: PyTree, second: PyTree) -> bool:
    """Tell whether two models can stand in for each other. One that keeps its rows cannot, if only one was padded."""
    return bool(eqx.tree_equal(jax.tree.map(np.shape, first), jax.tree.map(np.shape, second)))
