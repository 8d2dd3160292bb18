"""The likelihood of a DCC of many variables, without factoring a matrix for each day.

Within a block of days, Q is a mix of the target and the block's first Q, plus the products of the days since. One
eigendecomposition makes that mix diagonal on all of those days, and Woodbury's identity adds the products.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcop.copulas.multivariate.elliptical import whitener
from jaxcop.numerics.elementary import log, matmul
from jaxcop.numerics.recurrence import discounted
from jaxcop.runtime.mapping import each

_DAYS = 64


def by_blocks_of_days(
    scores: Float[Array, "d n"], drivers: Float[Array, "d n"], target: Float[Array, "d d"], a: Array, b: Array
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Return each day's ``log |R|`` and ``x' R^-1 x``. Repeated eigenvalues leave it without derivatives."""
    dim, n = scores.shape
    levels = jnp.diagonal(target)[:, None]
    diagonals = levels + a * discounted(b, drivers**2 - levels)
    inverse = whitener(target)
    days = jnp.arange(_DAYS)

    def in_blocks(rows: Array) -> Array:
        return jnp.pad(matmul(inverse, rows), ((0, 0), (0, -n % _DAYS))).reshape(dim, -1, _DAYS).swapaxes(0, 1)

    def shares(day: Array | int) -> tuple[Array, Array, Array]:
        """Return the weights of the target, of the first Q and of the block's days."""
        ages = jnp.maximum(day - 1 - days, 0).astype(b.dtype)
        discounts = jnp.where(days < day, b**ages, 0)
        return (1 - a - b) * discounts.sum(), b ** jnp.asarray(day, b.dtype), a * discounts

    def block(first: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        values, vectors = jnp.linalg.eigh(first)
        z, x = (matmul(vectors.T, rows) for rows in own)

        def of_day(day: Array) -> tuple[Array, Array]:
            of_target, of_first, of_days = shares(day)
            diagonal = of_target + of_first * values
            news, y = z * jnp.sqrt(of_days)[None] * lax.rsqrt(diagonal)[:, None], x[:, day] * lax.rsqrt(diagonal)
            factor = jnp.linalg.cholesky(jnp.eye(_DAYS, dtype=z.dtype) + matmul(news.T, news))
            explained = solve_triangular(factor, matmul(y, news), lower=True)
            return log(diagonal).sum() + 2 * log(jnp.diagonal(factor)).sum(), jnp.sum(y**2) - jnp.sum(explained**2)

        of_target, of_first, of_days = shares(_DAYS)
        following = of_target * identity + of_first * first + matmul(own[0] * of_days[None], own[0].T)
        return following, each(of_day, days)

    identity = jnp.eye(dim, dtype=scores.dtype)
    found = lax.scan(block, identity, (in_blocks(drivers), in_blocks(scores * jnp.sqrt(diagonals))))[1]
    log_determinants, forms = (part.ravel()[:n] for part in found)
    return log_determinants - 2 * log(jnp.diagonal(inverse)).sum() - log(diagonals).sum(axis=0), forms
