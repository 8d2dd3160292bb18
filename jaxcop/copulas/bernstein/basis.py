"""Bernstein polynomials ``b(n, k, u) = C(n, k) u**k (1 - u)**(n - k)``, whose degree n is data under a static cap."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcop.numerics.elementary import eps
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability

UNROLL_LIMIT = 65
_HALLEY_STEPS = 12


def log_binomial(n: int | Array, k: Array | np.ndarray, most: int, dtype: DTypeLike) -> Array:
    """Return its log for n up to ``most``, and minus infinity where k is outside 0..n."""
    from scipy.special import gammaln

    log_factorial = jnp.asarray(gammaln(np.arange(most + 1) + 1), dtype)
    n, k = jnp.broadcast_arrays(n, k)
    value = log_factorial[n] - log_factorial[k] - log_factorial[n - k]
    return jnp.where((k >= 0) & (k <= n), value, -jnp.inf)


def log_basis(degree: int | Array, count: int, u: Probability) -> Array:
    """Return ``log b(degree, k, u)`` for k below ``count``, along a new first axis."""
    k = np.arange(count, dtype=np.int32)[:, None]
    dtype = u.signed.dtype
    powers = k.astype(dtype) * u.log[None] + jnp.asarray(degree - k, dtype) * u.complement.log[None]
    return log_binomial(degree, k, count, dtype) + powers


def basis(degree: int | Array, count: int, u: Probability) -> Array:
    """Return the exponential of `log_basis`. For a low degree, repeated squaring is faster."""
    if count > UNROLL_LIMIT:
        return jnp.exp(log_basis(degree, count, u))
    k = np.arange(count, dtype=np.int32)[:, None]
    product = stored(jnp.exp(log_binomial(degree, k, count, u.signed.dtype)))
    for factor, power in ((u.value[None], k), (u.complement.value[None], degree - k)):
        for bit in range(max(count - 1, 1).bit_length()):
            product = product * jnp.where(power >> bit & 1 == 1, factor, 1)
            factor = factor * factor
    return stored(product)


def polynomials(degree: int | Array, coefficients: list[Array], u: Probability) -> list[Array]:
    """Return ``sum_k c[k] b(degree, k, u)`` for each (count, n) array c."""
    count = len(coefficients[0])
    dtype = u.signed.dtype
    if count > UNROLL_LIMIT:
        terms = basis(degree, count, u)
        return [jnp.sum(c * terms, axis=0) for c in coefficients]
    # Horner's rule in u and 1 - u together has only positive terms, and takes no exponentials.
    binomial = jnp.exp(log_binomial(degree, np.arange(count), count, dtype))
    value = u.value
    rest = u.complement.value
    totals = [c[-1] * binomial[-1] for c in coefficients]
    power = jnp.ones_like(value)
    for k in reversed(range(count - 1)):
        power = power * (rest if isinstance(degree, int) and k < degree else jnp.where(k < degree, rest, 1))
        totals = [total * value + c[k] * (binomial[k] * power) for total, c in zip(totals, coefficients, strict=True)]
    return [stored(total) for total in totals]


def crossing_odds(degree: int | Array, coefficients: Array) -> tuple[Array, Array]:
    """Return the odds of the root of a polynomial whose (count, n) coefficients rise through 0, and if each one
    converged.

    Halley's method starts where the coefficients cross 0. It works on ``sum_k c[k] C(degree, k) t**k`` in the odds t,
    which keeps both tails exact and takes no exponentials, but can overflow far out in them.
    """
    count = len(coefficients)
    dtype = coefficients.dtype
    size = jnp.asarray(degree, dtype)
    rows = list(coefficients)
    below = stored(reduce(jnp.add, [(row < 0).astype(dtype) for row in rows]))
    low = stored(_last_with(rows, jnp.less))
    high = stored(_last_with(rows[::-1], jnp.greater_equal))
    start = ((below - 1) * (high - low) - low) / ((size - below) * (high - low) + high)
    terms = stored(coefficients * jnp.exp(log_binomial(degree, np.arange(count)[:, None], count, dtype)))

    def step(state: tuple) -> tuple:
        t, _, steps = state
        value = terms[-1]
        slope = 0 * t
        bend = 0 * t
        for k in reversed(range(count - 1)):
            value, slope, bend = value * t + terms[k], slope * t + value, bend * t + slope
        rise = slope * (1 + t) - size * value
        curve = (bend * (1 + t) - (size - 1) / 2 * slope) * (1 + t) - (size - 1) / 2 * rise
        move = stored(value / rise * (1 / jnp.maximum(1 - value / rise * (curve / rise), 0.3)))
        move = jnp.clip(move, -0.9, 0.9 * t)
        return (t - move) / (1 + move), jnp.abs(move) < eps(dtype) ** 0.38 * jnp.minimum(t, 1), steps + 1

    def unfinished(state: tuple) -> Array:
        t, converged, steps = state
        return ~jnp.all(converged | jnp.isnan(t)) & (steps < _HALLEY_STEPS)

    return lax.while_loop(unfinished, step, (start, jnp.zeros(start.shape, bool), 0))[:2]


def _last_with(rows: list[Array], sign: Callable[..., Array]) -> Array:
    return reduce(lambda found, row: jnp.where(sign(row, 0), row, found), rows)


def overlap(first: int | Array, second: int | Array, count: int, dtype: DTypeLike) -> Array:
    """Return the integrals of ``b(first, i, u) b(second, j, u)`` for i and j below ``count``."""
    i = np.arange(count, dtype=np.int32)[:, None]
    j = np.arange(count, dtype=np.int32)[None]
    top = log_binomial(first, i, count, dtype) + log_binomial(second, j, count, dtype)
    bottom = log_binomial(first + second, i + j, 2 * count, dtype)
    return jnp.where(top > -jnp.inf, jnp.exp(top - bottom), 0) / jnp.asarray(first + second + 1, dtype)


def elevation(size: int | Array, larger: int | Array, count: int, dtype: DTypeLike) -> Array:
    """Tell how the mass of each of ``size`` cells spreads over ``larger`` cells that give the same density."""
    k = np.arange(count, dtype=np.int32)[:, None]
    j = np.arange(count, dtype=np.int32)[None]
    top = log_binomial(size - 1, k, count, dtype) + log_binomial(larger - size, j - k, count, dtype)
    spread = jnp.where(top > -jnp.inf, jnp.exp(top - log_binomial(larger - 1, j, count, dtype)), 0)
    return spread * jnp.asarray(size, dtype) / jnp.asarray(larger, dtype)
