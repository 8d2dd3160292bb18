"""Are the losses beyond VaR as large as the forecast said? Small p-values mean that ES is understated."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Labels, Seed, check_unit_interval
from jaxcop.core.significance import TestResult, normal_tail, simulated_pvalue
from jaxcop.numerics.elementary import eps, log
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root
from jaxcop.risk.backtests.series import REPLICATES, as_level, as_series, null_values, over_series, simulation
from jaxcop.runtime.compiling import compiled


def wong(pit: ArrayLike, level: float) -> TestResult:
    """Run Wong's (2008) saddlepoint test. The statistic is the mean normal score of the ``pit`` values below ``level``.

    ``pit`` is the forecast cdf at each day's return. Standardised returns will not do in its place.
    """
    (pit,) = as_series(pit=pit)
    check_unit_interval(pit, Labels(), "pit")
    return TestResult(*_wong(pit, as_level(level, pit)), "it needs at least one hit")


def mcneil_frey(
    losses: ArrayLike,
    var: ArrayLike,
    es: ArrayLike,
    volatility: ArrayLike = 1.0,
    seed: Seed = 0,
    replicates: int = REPLICATES,
) -> TestResult:
    """Run McNeil and Frey's (2000) t test that ``(loss - es) / volatility`` has mean 0 on hit days, by bootstrap."""
    losses, var, es, volatility = as_series(losses=losses, var=var, es=es, volatility=volatility)
    return TestResult(
        *_mcneil_frey(losses, var, es, volatility, *simulation(seed, replicates)), "it needs at least two unequal hits"
    )


def acerbi_szekely(
    losses: ArrayLike, var: ArrayLike, es: ArrayLike, level: float, seed: Seed = 0, replicates: int = REPLICATES
) -> TestResult:
    """Test by Acerbi and Szekely's (2014) ``Z2 = 1 - mean(loss * hit / (level * es))``, which is negative if ES is too
    low.

    Under the null, losses beyond VaR are simulated from the exponential tail that has each day's VaR and ES.
    """
    losses, var, es = as_series(losses=losses, var=var, es=es)
    results = _acerbi_szekely(losses, var, es, as_level(level, losses), *simulation(seed, replicates))
    return TestResult(*results, "it needs an ES that is positive and not below VaR")


def _mills(x: Array) -> tuple[Array, Array]:
    """Return ``phi(x) / Phi(x) + x``, and the log of ``Phi(x) / phi(x)``.

    Far left, a continued fraction keeps the digits.
    """
    left = jnp.maximum(-x, 3)
    right = jnp.maximum(x, -3)
    fraction = lax.fori_loop(0, 59, lambda k, tail: left + (60 - k).astype(x.dtype) / tail, left)
    log_ratio = jnp.log(normal_tail(-right)) + right**2 / 2 + LOG_SQRT_2PI
    return jnp.where(x < -3, 1 / fraction, jnp.exp(-log_ratio) + x), jnp.where(
        x < -3, -jnp.log(left + 1 / fraction), log_ratio
    )


@compiled()
def _wong(pit: Array, level: Array) -> tuple[Array, Array, Array]:
    hit = pit < level
    q = ndtri(level)
    n = jnp.sum(hit, axis=-1).astype(pit.dtype)
    mean = jnp.sum(jnp.where(hit, Probability.of(pit).normal_score, 0 * pit), axis=-1) / n
    depth = jnp.maximum(q - mean, 1e-4)
    # With x = q - s, the saddlepoint equation K'(s) = mean is _mills(x)[0] = depth.
    x = increasing_root(lambda x: jnp.log(_mills(x)[0] / depth), depth - 1 / depth, (-2e4, 50.0))
    null_depth, null_log = _mills(q)
    s = q - x
    eta = s * jnp.sqrt(n * jnp.where(depth < 1e-2, depth**2, 1 - (depth - x) * depth))
    w = jnp.sign(s) * jnp.sqrt(2 * n * jnp.maximum(null_log - _mills(x)[1] - s * depth, 0))
    ratio = null_depth - q
    variance = 1 - ratio * null_depth
    skew = ratio * (1 - null_depth * (q + 2 * ratio))
    central = jnp.abs(s) < eps(pit.dtype) ** 0.2
    correction = jnp.where(central, -skew / (6 * jnp.sqrt(n) * variance**1.5), 1 / eta - 1 / w)
    w = jnp.where(central, eta, w)
    pvalue = jnp.clip(normal_tail(-w) - jnp.exp(-w * w / 2 - LOG_SQRT_2PI) * correction, 0, 1)
    return mean, pvalue, normal_tail((depth - null_depth) * jnp.sqrt(n / variance))


@compiled("replicates")
def _mcneil_frey(
    losses: Array, var: Array, es: Array, volatility: Array, key: Array, replicates: int
) -> tuple[Array, Array, Array]:
    def one(losses: Array, var: Array, es: Array, volatility: Array) -> tuple[Array, Array, Array]:
        hit = losses > var
        count = jnp.sum(hit).astype(losses.dtype)
        residuals = ((losses - es) / volatility)[jnp.nonzero(hit, size=len(hit))[0]]
        real = jnp.arange(len(hit)) < count

        def statistic(x: Array) -> Array:
            return jnp.mean(x, where=real) * jnp.sqrt(count) / jnp.std(x, ddof=1, where=real)

        centred = residuals - jnp.mean(residuals, where=real)
        observed = statistic(residuals)
        observed = jnp.where((count >= 2) & jnp.isfinite(observed), observed, jnp.nan) + 0 * jnp.sum(losses + var)
        null = null_values(lambda u: statistic(centred[(u * count).astype(np.int32)]), key, replicates, losses)
        return observed, simulated_pvalue(observed, null), normal_tail(observed)

    return over_series(one, losses, var, es, volatility)


@compiled("replicates")
def _acerbi_szekely(
    losses: Array, var: Array, es: Array, level: Array, key: Array, replicates: int
) -> tuple[Array, Array, Array]:
    def one(losses: Array, var: Array, es: Array) -> tuple[Array, Array, Array]:
        def statistic(losses: Array) -> Array:
            return 1 - jnp.mean(jnp.where(losses > var, losses / es, 0 * losses)) / level

        observed = jnp.where(jnp.all((es > 0) & (es >= var)), statistic(losses), jnp.nan)
        null = null_values(lambda u: statistic(var - (es - var) * log(u / level)), key, replicates, losses)
        variance = jnp.mean((1 + (1 - var / es) ** 2) / level - 1) / len(losses)
        return observed, simulated_pvalue(-observed, -null), normal_tail(-observed / jnp.sqrt(variance))

    return over_series(one, losses, var, es)
