"""Engle and Manganelli's (2004) dynamic quantile test."""

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Seed
from jaxcop.core.significance import TestResult, chi_square_tail, simulated_pvalue
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.newton import solve_ascent
from jaxcop.risk.backtests.series import REPLICATES, as_hits, as_level, as_series, null_values, over_series, simulation
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_count


def dynamic_quantile(
    hits: ArrayLike, var: ArrayLike, level: float, lags: int = 4, seed: Seed = 0, replicates: int = REPLICATES
) -> TestResult:
    """Can a constant, the last ``lags`` hits and the day's VaR predict a hit?

    The null distribution is simulated with each series' VaR held fixed.
    """
    hits, var = as_series(hits=hits, var=var)
    hits = as_hits(hits)
    lags = check_count(lags, "lags", 0, 20)
    if hits.shape[-1] < 2 * lags + 4:
        nothing = jnp.full(hits.shape[:-1], jnp.nan, hits.dtype)
        return TestResult(nothing, nothing, nothing, f"it needs at least {2 * lags + 4} days")
    return TestResult(*_test(hits, var, as_level(level, hits), *simulation(seed, replicates), lags))


@compiled("replicates", "lags")
def _test(hits: Array, var: Array, level: Array, key: Array, replicates: int, lags: int) -> tuple[Array, Array, Array]:
    def one(hits: Array, var: Array) -> tuple[Array, Array, Array]:
        var = var[lags:] / jnp.max(jnp.abs(var))
        varies = jnp.std(var) > 1e3 * eps(var.dtype)
        var = jnp.where(varies, (var - var.mean()) / jnp.std(var), 0 * var)

        def statistic(hits: Array) -> Array:
            past = [hits[lags - k : len(hits) - k] for k in range(1, lags + 1)]
            regressors = jnp.stack([jnp.ones_like(var), var, *past])
            products = matmul(regressors, regressors.T)
            moments = matmul(regressors, hits[lags:] - level)
            slopes, _ = solve_ascent(products, moments, jnp.diagonal(products) == 0, jnp.diagonal(products) + 1)
            return jnp.sum(moments * slopes) / (level * (1 - level))

        observed = statistic(hits)
        null = null_values(lambda u: statistic((u < level).astype(u.dtype)), key, replicates, hits)
        return observed, simulated_pvalue(observed, null), chi_square_tail(observed, lags + 1 + varies)

    return over_series(one, hits, var)
