"""Bernstein polynomials ``b(n, k, u) = C(n, k) u**k (1 - u)**(n - k)``, whose degree n is data under a static cap."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.numerics.probability import Probability

_UNROLL_LIMIT = 65


def log_binomial(n: Any, k: Any, most: int, dtype: Any) -> Array:
    """For n up to ``most``; minus infinity where k is outside 0..n."""
    from scipy.special import gammaln

    log_factorial = jnp.asarray(gammaln(np.arange(most + 1) + 1), dtype)
    n, k = jnp.broadcast_arrays(n, k)
    value = log_factorial[n] - log_factorial[k] - log_factorial[n - k]
    return jnp.where((k >= 0) & (k <= n), value, -jnp.inf)


def log_basis(degree: Any, count: int, u: Probability) -> Array:
    """``log b(degree, k, u)`` for k below ``count``, along a new first axis."""
    k, dtype = np.arange(count, dtype=np.int32)[:, None], u.signed.dtype
    powers = k.astype(dtype) * u.log[None] + jnp.asarray(degree - k, dtype) * u.complement.log[None]
    return log_binomial(degree, k, count, dtype) + powers


def polynomials(degree: Any, coefficients: list[Array], u: Probability) -> list[Array]:
    """``sum_k c[k] b(degree, k, u)`` for each (count, n) array c."""
    count, dtype = len(coefficients[0]), u.signed.dtype
    if count > _UNROLL_LIMIT:
        basis = jnp.exp(log_basis(degree, count, u))
        return [jnp.sum(c * basis, axis=0) for c in coefficients]
    # Horner's rule in u and 1 - u together has only positive terms, and takes no exponentials.
    binomial = jnp.exp(log_binomial(degree, np.arange(count), count, dtype))
    value, rest = u.value, u.complement.value
    totals, power = [c[-1] * binomial[-1] for c in coefficients], jnp.ones_like(value)
    for k in reversed(range(count - 1)):
        power = power * (rest if isinstance(degree, int) and k < degree else jnp.where(k < degree, rest, 1))
        totals = [total * value + c[k] * (binomial[k] * power) for total, c in zip(totals, coefficients, strict=True)]
    return totals


def overlap(first: Any, second: Any, count: int, dtype: Any) -> Array:
    """The integrals of ``b(first, i, u) b(second, j, u)`` for i and j below ``count``."""
    i, j = np.arange(count, dtype=np.int32)[:, None], np.arange(count, dtype=np.int32)[None]
    top = log_binomial(first, i, count, dtype) + log_binomial(second, j, count, dtype)
    bottom = log_binomial(first + second, i + j, 2 * count, dtype)
    return jnp.where(top > -jnp.inf, jnp.exp(top - bottom), 0) / jnp.asarray(first + second + 1, dtype)


def elevation(size: Any, larger: Any, count: int, dtype: Any) -> Array:
    """How the mass of each of ``size`` cells spreads over ``larger`` cells that give the same density."""
    k, j = np.arange(count, dtype=np.int32)[:, None], np.arange(count, dtype=np.int32)[None]
    top = log_binomial(size - 1, k, count, dtype) + log_binomial(larger - size, j - k, count, dtype)
    spread = jnp.where(top > -jnp.inf, jnp.exp(top - log_binomial(larger - 1, j, count, dtype)), 0)
    return spread * jnp.asarray(size, dtype) / jnp.asarray(larger, dtype)
