"""Value-at-Risk and Expected Shortfall of a portfolio, from scenarios of its assets' returns."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.inference.intervals import bca_interval
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.interpolation import interpolate
from jaxcop.numerics.ordering import largest
from jaxcop.numerics.random import uniforms
from jaxcop.numerics.roots import increasing_root
from jaxcop.risk.settings import Settings, loss_sign
from jaxcop.runtime.tracing import host

_RESAMPLES = 999


class Risk(NamedTuple):
    """It holds one day's figures. The last axis runs over the levels, except where noted.

    Attributes
    ----------
    var_stderr, es_stderr
        Monte Carlo standard errors. With ``sampler="sobol"`` the real errors are smaller.
    contributions
        Each asset's part of the ES, with a further axis over the assets.
    var_interval, es_interval
        Intervals for the Monte Carlo error, with a further axis for (lower, upper); None unless asked for.
    volatility, pit
        The standard deviation of the position's return, and the probability of one below the realised; no level axis.
    expected_loss, implied_moves
        The mean loss, and each asset's mean log return, in a stress scenario; otherwise None. They have no level axis.
    """

    var: Float[Array, " levels"]
    es: Float[Array, " levels"]
    var_stderr: Float[Array, " levels"]
    es_stderr: Float[Array, " levels"]
    contributions: Float[Array, "levels d"] | None
    var_interval: Float[Array, "levels 2"] | None
    es_interval: Float[Array, "levels 2"] | None
    volatility: Float[Array, ""]
    pit: Float[Array, ""]
    expected_loss: Float[Array, ""] | None = None
    implied_moves: Float[Array, " d"] | None = None


def among(risk: Risk, columns: Int[np.ndarray, " some"], assets: int) -> Risk:
    """Place the figures of some assets among those of more, which add nothing to the risk."""
    contributions = np.zeros((*risk.es.shape, assets), risk.es.dtype)
    contributions[..., columns] = np.asarray(risk.es)[..., None] if risk.contributions is None else risk.contributions
    moves = None
    if risk.implied_moves is not None:
        moves = np.full((*risk.implied_moves.shape[:-1], assets), np.nan, risk.es.dtype)
        moves[..., columns] = risk.implied_moves
    return risk._replace(contributions=host(contributions), implied_moves=None if moves is None else host(moves))


def with_means(risk: Risk, settings: Settings, scenarios: Float[Array, "d n"], mass: Array, weights: Array) -> Risk:
    shares = mass / mass.sum()
    losses = losses_and_parts(settings, scenarios, weights)[0]
    return risk._replace(expected_loss=matmul(shares, losses), implied_moves=matmul(scenarios, shares))


def losses_and_parts(settings: Settings, scenarios: Float[Array, "d n"], weights: Array) -> tuple[Array, Array]:
    """Give each scenario's loss, and each asset's part of it along a last axis."""
    sign = loss_sign(settings.side)
    parts = sign * settings.valuation.parts(scenarios.T, weights[None])
    return sign * matmul(weights, scenarios) if settings.valuation.is_linear else parts.sum(axis=1), parts


def portfolio_risk(
    settings: Settings, scenarios: Array, count: Array | int, key: Array, weights: Array, realized: Array
) -> Risk:
    """Measure a portfolio's risk from the first ``count`` columns of (d, N) asset returns."""
    size = scenarios.shape[1]
    sign = loss_sign(settings.side)
    dtype = scenarios.dtype
    losses, parts = losses_and_parts(settings, scenarios, weights)
    real = jnp.arange(size) < count
    levels = jnp.array(settings.levels, dtype)
    count = jnp.asarray(count, dtype)
    volatility = jnp.std(losses, where=real)
    pit = (jnp.sum(real & (losses > sign * realized)) + 0.5).astype(dtype) / (count + 1) + 0 * realized
    losses = jnp.where(real, losses, -jnp.inf)
    beyond = size * max(settings.levels)
    worst, where = largest(losses, min(size, math.ceil(beyond + (5 if settings.intervals else 2) * beyond**0.5 + 3)))

    # The k-th largest of N losses is exceeded by a new one with probability k / (N + 1).
    place = levels * (count + 1) - 1
    spread = jnp.sqrt(count * levels * (1 - levels))
    var = interpolate(worst, place)
    low = jnp.maximum(place - 1.5 * spread, 0)
    high = place + 1.5 * spread
    var_stderr = spread * (interpolate(worst, low) - interpolate(worst, high)) / (high - low)
    shares = (
        jnp.clip((levels * count)[:, None] - np.arange(len(worst), dtype=dtype)[None], 0, 1) / (levels * count)[:, None]
    )
    es = matmul(shares, jnp.where(jnp.isfinite(worst), worst, 0))
    contributions = matmul(shares, parts[where])
    excess = jnp.maximum(worst[None] - var[:, None], 0)
    es_stderr = jnp.sqrt(jnp.sum(excess**2, axis=1) - jnp.sum(excess, axis=1) ** 2 / count) / (levels * count)

    intervals: Sequence = (None, None)
    if settings.intervals:
        intervals = jax.vmap(partial(_bca, key, worst, losses, count, settings.intervals))(levels, var, es)
    if settings.quantile == "epanechnikov":
        smooth = jax.vmap(lambda *row: _smoothed(losses, count, 3.572 * volatility * count ** (-1 / 3), *row))(
            levels, var
        )
        if settings.intervals:
            intervals = [
                ends + (new - old)[:, None] for ends, new, old in zip(intervals, smooth, (var, es), strict=True)
            ]
        contributions = contributions * (smooth[1] / es)[:, None]
        var, es = smooth
    var_interval, es_interval = intervals
    return Risk(var, es, var_stderr, es_stderr, contributions, var_interval, es_interval, volatility, pit)


def _smoothed(losses: Array, count: Array, bandwidth: Array, level: Array, start: Array) -> tuple[Array, Array]:
    """Give VaR and ES of losses blurred by an Epanechnikov kernel, with the normal reference bandwidth for a cdf."""

    def scaled(x: Array) -> Array:
        return (losses - start) / bandwidth - x

    def shortfall(x: Array) -> Array:
        t = jnp.clip(scaled(x), -1, 1)
        return 1 - jnp.sum(0.5 + t * (0.75 - 0.25 * t * t)) / (level * count)

    x = increasing_root(shortfall, jnp.zeros_like(start), (-50.0, 50.0))
    t = jnp.clip(scaled(x), -1, 1)
    excess = jnp.maximum(scaled(x) - 1, 0) + 3 / 16 + t * (0.5 + t * (3 / 8 - t * t / 16))
    return start + bandwidth * x, start + bandwidth * (x + jnp.sum(excess) / (level * count))


def _bca(
    key: Array, worst: Array, losses: Array, count: Array, confidence: float, level: Array, var: Array, es: Array
) -> tuple[Array, Array]:
    """Run a Poisson bootstrap, in which only the worst losses need weights of their own."""
    noise = uniforms(key, jnp.arange(len(worst) + 1), _RESAMPLES, worst.dtype)
    thresholds = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(9)])
    copies = sum((noise.value[:, 1:] > float(threshold)).astype(worst.dtype) for threshold in thresholds)
    running = jnp.cumsum(copies, axis=1)
    others = jnp.maximum(count - len(worst), 0)
    tail = level * (running[:, -1] + others + jnp.sqrt(others) * noise[:, 0].normal_score)[:, None]
    inside = jnp.clip(tail - (running - copies), 0, copies)
    var_again = worst[jnp.minimum(jnp.sum(running < tail, axis=1), len(worst) - 1)]
    es_again = matmul(inside, jnp.where(jnp.isfinite(worst), worst, 0)) / tail[:, 0]
    losses = jnp.where(jnp.isfinite(losses), losses, jnp.nan)
    influence = (losses > var) + 0 * losses, jnp.maximum(losses - var, 0)
    return bca_interval(var_again, var, influence[0], confidence), bca_interval(es_again, es, influence[1], confidence)
