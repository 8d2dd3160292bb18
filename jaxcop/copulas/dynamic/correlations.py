"""The recursion and the likelihood of DCC, for all the days at once.

``Q[t] = target + a S[t]``, where S adds up the earlier products less the target, discounted by b. That is linear, so it
needs no loop over the days. The likelihood is taken for groups of variables: one group of all, or many pairs.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Float, Int

from jaxcop.numerics import student
from jaxcop.numerics.elementary import log, log1p, reciprocal
from jaxcop.numerics.fusion import joined, stored
from jaxcop.numerics.matrices import row_products
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.recurrence import discounted, doubled_varying
from jaxcop.runtime.mapping import each

MOST_UNROLLED = 10
"""Up to so many variables, every day's matrix is factored at once, by straight code."""


class Shocks(NamedTuple):
    """Each array has the shape of the probabilities."""

    scores: Array
    """Normal quantiles, or t quantiles over the root of df."""
    standard: Array
    """The same with variance 1."""
    surprise: Array
    """Minus their log density, without the constant that cancels in a copula."""

    @staticmethod
    def of(u: Probability, df: Array | None) -> "Shocks":
        if df is None:
            x = stored(u.normal_score)
            return Shocks(x, x, x * x / 2)
        w = student.score(u, df)
        x = student.reduce_score(w, df)
        surprise = (df + 1) / (2 * df) * w * w - student.log_peak_ratio(df) - 0.5 * log(df / 2)
        return Shocks(x, x * jnp.sqrt(df - 2), surprise)


class Targeting(NamedTuple):
    """A `Targeting` stands for the target that is the mean of the products, of which a group needs only its own
    entries.
    """

    shares: Float[Array, " n"]
    unit_diagonal: bool


def corrected_shocks(z: Float[Array, "d n"], a: Array, b: Array, levels: Float[Array, " d"], real: Array) -> Array:
    """Return Aielli's ``sqrt(diag Q) z``. The diagonal needs only its own ``levels`` of the target."""
    factors = jnp.where(real[None], a * z * z + b, 1)
    inputs = jnp.where(real[None], (1 - a - b) * levels[:, None], 0)
    return stored(jnp.sqrt(doubled_varying(_delayed(factors), _delayed(inputs, levels))) * z)


def group_logliks(
    shocks: Shocks,
    drivers: Float[Array, "d n"],
    target: Float[Array, "d d"] | Targeting,
    groups: Int[Array, "size groups"] | None,
    a: Array,
    b: Array,
    df: Array | None,
) -> Float[Array, "groups n"]:
    """Give each day's log density in each group. None is the one group of all the variables."""

    def grouped(rows: Array) -> Array:
        return rows[:, None] if groups is None else rows[groups]

    scores = grouped(shocks.scores)
    size, _, days = scores.shape
    columns, rows = np.triu_indices(size)
    products = stored(stored(grouped(drivers)[rows]) * stored(grouped(drivers)[columns]))
    if isinstance(target, Targeting):
        levels = jnp.sum(products * target.shares[None, None], axis=-1)
        diagonal = levels[rows == columns]
        levels = levels * lax.rsqrt(diagonal[rows] * diagonal[columns]) if target.unit_diagonal else levels
    else:
        levels = target[rows, columns][:, None] if groups is None else target[groups[rows], groups[columns]]
    news = products - levels[..., None]
    entries = levels[..., None] + a * discounted(b, news.reshape(-1, days)).reshape(news.shape)
    log_determinant, form = (_eliminated if size <= MOST_UNROLLED else _factored)(entries, scores)
    return log_densities(grouped(shocks.surprise), log_determinant, form, df)


def log_densities(
    surprises: Float[Array, "size *rest"], log_determinant: Array, form: Array, df: Array | None
) -> Array:
    size = len(surprises)
    common = surprises.sum(axis=0) - 0.5 * log_determinant
    if df is None:
        return common - 0.5 * form
    return common + gammaln((df + size) / 2) - gammaln(df / 2) - 0.5 * (df + size) * log1p(form)


def mean_products(drivers: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "d d"]:
    return row_products(drivers, weights) / jnp.sum(weights)


def _delayed(rows: Float[Array, "d n"], first: Float[Array, " d"] | None = None) -> Float[Array, "d n"]:
    return joined([jnp.zeros_like(rows[:, :1]) if first is None else first[:, None], rows[:, :-1]], 1)


def _eliminated(entries: Float[Array, "entries groups n"], x: Float[Array, "size groups n"]) -> tuple[Array, Array]:
    """Return ``log |R|`` and ``x' R^-1 x``. The entries are those of Q's lower triangle, column by column."""
    size = len(x)
    columns: list[Array] = []
    ratios: list[Array] = []
    whitened: list[Array] = []
    shares = []
    terms = []
    for j, given in enumerate(jnp.split(entries, np.cumsum(np.arange(size, 1, -1)))):
        column = stored(reduce(jnp.subtract, [columns[i][j - i :] * ratios[i][j - i, None] for i in range(j)], given))
        y = reduce(jnp.subtract, [whitened[i] * ratios[i][j - i] for i in range(j)], x[j] * jnp.sqrt(given[0]))
        inverse = stored(reciprocal(column[0]))
        columns.append(column)
        ratios.append(stored(column * inverse[None]))
        whitened.append(stored(y))
        shares.append(given[0] * inverse)
        terms.append(whitened[j] ** 2 * inverse)
    return -log(stored(reduce(jnp.multiply, shares))), stored(reduce(jnp.add, terms))


def _factored(entries: Float[Array, "entries 1 n"], x: Float[Array, "size 1 n"]) -> tuple[Array, Array]:
    """Do the same one day at a time, for one large group."""
    places = np.zeros((len(x),) * 2, np.int32)
    places[np.triu_indices(len(x))] = np.arange(len(entries))

    def day(own: Array, x: Array) -> tuple[Array, Array]:
        matrix = own[np.maximum(places, places.T)]
        scale = lax.rsqrt(jnp.diagonal(matrix))
        factor = jnp.linalg.cholesky(matrix)
        y = solve_triangular(factor, x / scale, lower=True)
        return 2 * jnp.sum(jnp.log(jnp.diagonal(factor) * scale)), jnp.sum(y * y)

    log_determinant, form = each(day, entries[:, 0].T, x[:, 0].T, width=256)
    return log_determinant[None], form[None]
