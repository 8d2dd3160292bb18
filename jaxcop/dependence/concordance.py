"""Kendall's tau and Spearman's rho."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.core.door import arranged
from jaxcop.core.inputs import Labels, as_weights
from jaxcop.dependence.ranks import as_observations, midranks
from jaxcop.dependence.sample import WHOLE, Extent, Sample
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.ordering import pair_counts
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run, run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each, rarely
from jaxcop.runtime.tracing import host, is_concrete, library, pad_rows, padded_length, to_device
from jaxcop.runtime.xla import on_host

PairStatistic = Callable[[Array, Array, Array], Array]
"""Of two columns and the weights of their rows."""
_MOST_SORTED = 2**15
_CLASSES = 256


def kendall_tau(x: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return the (..., d, d) matrix of Kendall's tau-b, which allows for ties, for data of shape (..., n, d)."""
    return pairwise(tau_b, x, weights)


def spearman_rho(x: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return the (..., d, d) matrix of correlations of average ranks, for data of shape (..., n, d)."""
    return pairwise(correlation, x, weights, ranked=True)


def tau_b(x: Array, y: Array, weights: Array, used: Array | None = None) -> Array:
    net, untied_x, untied_y = pair_counts(*lax.stop_gradient((x, y)), weights, used)
    missing = jnp.any(jnp.isnan(x + y) & (weights > 0))
    return jnp.where(missing, jnp.nan, jnp.clip(net / (jnp.sqrt(untied_x) * jnp.sqrt(untied_y)), -1, 1))


def correlation(x: Array, y: Array, weights: Array) -> Array:
    x, y = (column - jnp.sum(weights * column) / jnp.sum(weights) for column in (x, y))
    return jnp.sum(weights * x * y) / (jnp.sqrt(jnp.sum(weights * x * x)) * jnp.sqrt(jnp.sum(weights * y * y)))


def medial_correlation(first: Array, second: Array, weights: Array) -> Array:
    """Return Blomqvist's beta, from two columns of ranks. Rows on a median are left out."""
    middle = (jnp.sum(weights) + 1) / 2
    signs = jnp.sign(first - middle) * jnp.sign(second - middle)
    return jnp.sum(weights * signs) / jnp.sum(weights * jnp.abs(signs))


def sort_keys(p: Probability) -> Array:
    """Return numbers in the same order as the probabilities, and as far apart near 1 as near 0."""
    return -1 / p.signed


def sample_tau(sample: Sample) -> Array:
    """Return Kendall's tau of a sample with two columns, to choose by or to start from.

    Sorting very many rows would take longer than fitting them, so those are counted in a table. That is off by
    under a tenth of tau's standard error, or by up to 0.004 where tau is near 1.
    """
    if sample.tau is not None:
        return sample.tau
    if sample.rows <= _MOST_SORTED:
        return exact_tau(sample)
    tau, is_coarse = _tau_from_table(_middles(sample), sample.weights)
    return rarely(is_coarse, lambda: exact_tau(sample), tau)


def exact_tau(sample: Sample) -> Array:
    """An interval counts as its middle."""
    if sample.tau is not None and sample.rows <= _MOST_SORTED:
        return sample.tau
    first, second = sort_keys(_middles(sample))
    return tau_b(first, second, sample.weights, sample.extent.rows)


def _middles(sample: Sample) -> Probability:
    return sample.u if sample.columns.lower is None else sample.spans.middle


def _tau_from_table(u: Probability, weights: Array) -> tuple[Array, Array]:
    """Also tell whether the table is too coarse, since a column is far from uniform."""
    values = lax.stop_gradient(u.value)
    first, second = jnp.clip((values * _CLASSES).astype(jnp.int32), 0, _CLASSES - 1)
    counts = jnp.zeros(_CLASSES**2, weights.dtype).at[first * _CLASSES + second].add(weights)
    shares = counts.reshape(_CLASSES, _CLASSES) / counts.sum()
    signs = np.sign(np.subtract.outer(np.arange(_CLASSES), np.arange(_CLASSES))).astype(weights.dtype)
    net = jnp.sum(matmul(signs, shares) * matmul(shares, -signs.T))
    tied = jnp.stack([jnp.sum(shares.sum(axis=axis) ** 2) for axis in (0, 1)])
    # Of the pairs within a class, those that equal classes would have are not really tied.
    tau = net / jnp.sqrt(jnp.prod(1 + 1 / _CLASSES - tied))
    missing = jnp.any(jnp.isnan(values[0] + values[1]) & (weights > 0))
    return jnp.where(missing, jnp.nan, tau), tied.max() > 2 / _CLASSES


def pairwise(
    statistic: PairStatistic, data: ArrayLike, weights: ArrayLike | None = None, ranked: bool = False
) -> Array:
    """Return a symmetric statistic for every two columns of users' data, with 1 on the diagonal."""
    data, weights = arranged(data, "x", "kept", weights)
    x = as_observations(data)
    counts = as_weights(weights, x.shape[:-1], x.dtype)
    if is_concrete(x) and x.ndim == 2:
        for j in np.flatnonzero(np.ptp(x, axis=0) == 0):
            raise ValueError(f"{Labels.of(data).column(j)} of x is constant, so it has no dependence. Drop it.")
    if on_host():
        length = padded_length(x.shape[-2], x.ndim > 2)
        x = pad_rows(x, length, -2)
        counts = pad_rows(counts, length, -1)
    function = Partial(pair_matrix, statistic, ranked=ranked)
    columns = x.swapaxes(-1, -2)
    return to_device(run_over(x.shape[:-2], function, columns, counts) if x.ndim > 2 else function(columns, counts))


def pair_matrix(statistic: PairStatistic, columns: Array, weights: Array, ranked: bool = False) -> Array:
    dim = len(columns)
    columns = ranked_columns(columns, weights) if ranked else columns
    first, second = np.triu_indices(dim, 1)
    if dim < 2:
        return host(np.ones((1, 1), columns.dtype))
    values = run(Partial(_of_pair, statistic, columns, weights), first, second)
    index = np.zeros((dim, dim), int)
    index[first, second] = index[second, first] = 1 + np.arange(len(first))
    xp = library(values)
    return xp.concatenate([xp.ones_like(values[:1]), values])[index]


@compiled()
def ranked_columns(columns: Array, weights: Array, extent: Extent = WHOLE) -> Array:
    return each(lambda column: midranks(column, weights, extent.rows), columns, count=extent.variables)


def _of_pair(statistic: PairStatistic, columns: Array, weights: Array, i: Array, j: Array) -> Array:
    columns = jnp.asarray(columns)
    return statistic(columns[i], columns[j], jnp.asarray(weights))
