"""Keeping the spread of the market in a t copula.

A t likelihood weights each row down by the size of all its residuals. Real markets are not that much wider on such
days, so its maximum overstates their variance, for stocks by a fifth. The few common directions therefore get the
variance that they have in the data.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.multivariate.spherical import Spherical
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import matmul

_LEAST_DF = 8
"""Scores with heavier tails have no reliable variance, and their correlations are nearly the same."""
_STEPS = 12


def matching_gains(
    variances_at: Callable[[Float[Array, " k"]], Float[Array, " k"]],
    portfolios: Float[Array, "d k"],
    sample: Sample,
    df: Array,
) -> Float[Array, " k"]:
    """Find the multiples of some directions' variances at which the model gives their portfolios those of the data."""
    scores = Spherical(jnp.maximum(df, _LEAST_DF), sample.dim).quantile(sample.u)
    scores = scores * lax.rsqrt(sample.total(scores**2))[:, None]
    wanted = sample.total(matmul(portfolios.T, scores) ** 2)

    def step(_: int, gains: Array) -> Array:
        return gains * jnp.where(wanted > 0, wanted / jnp.where(wanted > 0, variances_at(gains), 1), 1)

    return lax.fori_loop(0, _STEPS, step, jnp.ones_like(wanted))
