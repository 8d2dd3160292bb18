"""Ranks."""

from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Labels, Seed, as_floats, as_key, check_finite, is_labelled
from jaxcop.dependence.sample import warn_about_ties
from jaxcop.numerics.ordering import weight_below_and_above
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import host, is_concrete, to_device

if TYPE_CHECKING:
    import pandas as pd


def pseudo_obs(
    x: ArrayLike, ties: Literal["average", "random"] = "average", key: Seed | None = None
) -> "Array | pd.DataFrame":
    """Give each column's ranks over n + 1, for data of shape (..., n, d).

    Tied values share their average rank, or with ``ties="random"`` are put in an order drawn from ``key``. A
    DataFrame gives a DataFrame. In a batch, or under a trace, a column with a NaN becomes NaN throughout.

    Examples
    --------
    >>> jc.pseudo_obs([[0.3, 9.0], [-1.0, 7.0], [0.5, 7.0]]).tolist()
    [[0.5, 0.75], [0.25, 0.375], [0.75, 0.375]]
    """
    check_choice(ties, "ties", ("average", "random"))
    labels = Labels.of(x)
    values = as_observations(x, vector=True)
    columns = values[:, None] if values.ndim == 1 else values
    if ties == "random":
        if key is None:
            raise ValueError('ties="random" needs a key, such as key=jax.random.key(0).')
        u = _randomly_ranked(as_key(key), columns) / (columns.shape[-2] + 1)
    else:
        u = ranks(columns) / (columns.shape[-2] + 1)
        if is_concrete(columns):
            warn_about_ties(np.sort(columns[(0,) * (columns.ndim - 2)], axis=0), labels)
    u = u.reshape(values.shape)
    if not is_labelled(x) or not is_concrete(u):
        return to_device(u)
    return type(x)(np.asarray(u), index=x.index, **({"columns": x.columns} if x.ndim == 2 else {"name": x.name}))


def as_observations(x: ArrayLike, vector: bool = False) -> Array:
    values = as_floats(x, "x")
    if values.ndim < 2 - vector or values.shape[-min(values.ndim, 2)] < 2:
        raise ValueError(f"x must have shape (..., rows, variables) with at least 2 rows, not {values.shape}.")
    if is_concrete(values) and values.ndim <= 2:
        check_finite(values.reshape(len(values), -1), Labels.of(x), "x")
    return values


def ranks(x: Array) -> Array:
    """Give average ranks along the rows of (..., n, d) data."""
    if is_concrete(x):
        from scipy.stats import rankdata

        return rankdata(x, axis=-2).astype(x.dtype)
    columns = jnp.moveaxis(x, -2, -1)
    flat = each(lambda column: midranks(column, jnp.ones_like(column)), columns.reshape(-1, x.shape[-2]))
    return jnp.moveaxis(flat.reshape(columns.shape), -1, -2)


def tie_sizes(x: Float[Array, "*batch n d"]) -> Float[Array, "*batch n d"]:
    """Count the rows that share each value of (..., n, d) data, its own among them."""
    if is_concrete(x):
        from scipy.stats import rankdata

        return host(rankdata(x, "max", axis=-2) - rankdata(x, "min", axis=-2) + 1.0)
    columns = jnp.moveaxis(x, -2, -1)
    ones = jnp.ones(x.shape[-2], x.dtype)
    untied = each(lambda column: weight_below_and_above(column, ones).sum(axis=0), columns.reshape(-1, len(ones)))
    return jnp.moveaxis(len(ones) - untied.reshape(columns.shape), -1, -2)


def midranks(x: Array, weights: Array) -> Array:
    """Give the average ranks of one column in which each row counts as often as its weight."""
    below, above = weight_below_and_above(lax.stop_gradient(x), weights)
    return jnp.where(jnp.any(jnp.isnan(x) & (weights > 0)), jnp.nan, (below - above + jnp.sum(weights) + 1) / 2)


@jax.jit
def _randomly_ranked(key: Array, x: Array) -> Array:
    order = jnp.lexsort((jax.random.bits(key, x.shape, jnp.uint32), x), axis=-2)
    return jnp.where(jnp.isnan(x).any(axis=-2, keepdims=True), jnp.nan, jnp.argsort(order, axis=-2).astype(x.dtype) + 1)
