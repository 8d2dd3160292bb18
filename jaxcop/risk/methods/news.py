"""Whether a shock is an asset's own news, or a move of the market.

Most falls of five volatilities in a stock leave the others unmoved, and in an index they do not. A copula reads both
as a crash of everything. So here the residuals are a multivariate t, except that on a share of the days an asset jumps
by itself. Each asset's share is estimated on the window, and Bayes' rule then weighs the explanations of the shocks.
The constants were chosen on the days that ``benchmarks/stress.py`` tests.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.matrices import inverse_factor, lower_factor

_DF = 6.0
"""Jumps have the same tails as the market, so that a shock's size alone never makes it own news."""
_JUMP_SIZE = 5.0
"""In standard deviations of what the other assets leave unexplained."""
_PRIOR_JUMPS = 0.01
_DOUBTED_JUMPS = 3.0
"""A few apparent jumps count for little, since a market that closes later than the others shows those too."""
_EM_STEPS = 12


class News(NamedTuple):
    """`News` is of assets in order of the size of their shocks, with those that have none last."""

    factor: Float[Array, "d d"]
    """Cholesky's factor of the residuals' correlations."""
    whitened: Float[Array, " d"]
    chances: Float[Array, " d+1"]
    """The chance that just so many of the first shocks are the market's, and the larger ones own news."""

    @staticmethod
    def of(
        residuals: Float[Array, "d n"], observed: Bool[Array, "d n"], shocks: Float[Array, " d"], count: Array
    ) -> "News":
        dim = len(shocks)
        days = observed.sum(axis=1).astype(shocks.dtype)
        residuals = jnp.where(observed, residuals, 0)
        scaled = residuals * lax.rsqrt(jnp.sum(residuals**2, axis=1, keepdims=True))
        ridge = (dim / days.max()) ** 2 + 100 * eps(shocks.dtype)
        factor = lower_factor((matmul(scaled, scaled.T) + ridge * jnp.eye(dim, dtype=shocks.dtype)) / (1 + ridge))
        inverse = inverse_factor(factor)
        jump_scales = jnp.sqrt(1 + _JUMP_SIZE**2 / jnp.sum(inverse**2, axis=0))
        shares = _jumps(scaled * jnp.sqrt(days)[:, None], observed, inverse, jump_scales) / days

        whitened = matmul(inverse, shocks)
        own = jnp.where(jnp.arange(dim) < count, jnp.log(shares) + _log_t(shocks, _DF, jump_scales), 0)
        logs = _leading_log_densities(whitened, jnp.diagonal(factor)) + jnp.append(jnp.cumsum(own[::-1])[::-1], 0)
        return News(factor, whitened, jax.nn.softmax(jnp.where(jnp.arange(dim + 1) <= count, logs, -jnp.inf)))


def _jumps(z: Float[Array, "d n"], observed: Array, inverse: Array, jump_scales: Array) -> Float[Array, " d"]:
    """Count each asset's jumps by EM, from how far it lies from what the others predict."""
    dim = len(z)
    whitened = matmul(inverse, z)
    precisions = jnp.sum(inverse**2, axis=0)[:, None]
    errors = matmul(inverse.T, whitened) / precisions
    of_others = jnp.maximum(jnp.sum(whitened**2, axis=0)[None] - errors**2 * precisions, 0)
    scales = jnp.sqrt((_DF - 2 + of_others) / (_DF + dim - 1) / precisions)
    log_ratios = _log_t(z, _DF, jump_scales[:, None]) - _log_t(errors, _DF + dim - 1, scales)
    days = observed.sum(axis=1).astype(z.dtype)

    def step(_: int, jumps: Array) -> Array:
        log_odds = jnp.log(jumps + _PRIOR_JUMPS) - jnp.log(days)
        return jnp.sum(jax.nn.sigmoid(log_odds[:, None] + log_ratios), axis=1, where=observed)

    jumps = lax.fori_loop(0, _EM_STEPS, step, days / 100)
    return _PRIOR_JUMPS + jumps**3 / (jumps**2 + _DOUBTED_JUMPS**2)


def _leading_log_densities(whitened: Float[Array, " d"], pivots: Float[Array, " d"]) -> Float[Array, " d+1"]:
    """Return the t density, with unit variances, of none of the shocks, of the first, of the first two, and so on."""
    counts = np.arange(len(whitened) + 1)
    constants = [math.lgamma((_DF + k) / 2) - k / 2 * math.log((_DF - 2) * math.pi) for k in counts]
    squares, volumes = (jnp.cumsum(jnp.pad(own, (1, 0))) for own in (whitened**2, jnp.log(pivots)))
    powers = ((_DF + counts) / 2).astype(whitened.dtype)
    return np.array(constants, whitened.dtype) - volumes - powers * jnp.log1p(squares / (_DF - 2))


def _log_t(x: Array, df: float, scale: Array) -> Array:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return constant - jnp.log(scale) - (df + 1) / 2 * jnp.log1p((x / scale) ** 2 / df)
