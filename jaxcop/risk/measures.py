"""Value-at-Risk and Expected Shortfall of a portfolio, from scenarios of its assets' returns."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.inference.intervals import bca_interval
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.interpolation import interpolate
from jaxcop.numerics.ordering import largest
from jaxcop.numerics.random import uniforms
from jaxcop.numerics.roots import increasing_root
from jaxcop.risk.settings import Settings, loss_sign
from jaxcop.runtime.tracing import host

_RESAMPLES = 999
_HALVINGS = 30
_DENSITY_REACH = 0.4
"""The density at VaR is read within this share of ES - VaR on each side, which overstates it by about 3%."""


class Scenarios(NamedTuple):
    """`Scenarios` holds outcomes of the assets' returns, summed over the horizon."""

    returns: Float[Array, "d scenarios"]
    real: Int[Array, ""] | int | None = None
    """How many of the first ones are real, if not all."""
    probabilities: Float[Array, "..."] | None = None
    """Their probabilities, if they are not equally likely. The shape (strata, blocks, size), in place of (scenarios,),
    says that only whole blocks are independent draws of their stratum."""
    paths: Float[Array, "horizon d scenarios"] | None = None
    """Each day's returns, if the settings ask to keep them."""

    @property
    def count_real(self) -> Int[Array, ""] | int:
        return self.returns.shape[1] if self.real is None else self.real

    @property
    def masses(self) -> Float[Array, " scenarios"]:
        if self.probabilities is not None:
            return self.probabilities.ravel()
        is_real = jnp.arange(self.returns.shape[1]) < self.count_real
        return (is_real / is_real.sum()).astype(self.returns.dtype)


class Risk(NamedTuple):
    """A `Risk` holds one day's figures. The last axis runs over the levels, except where noted.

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


def risk_of(settings: Settings, scenarios: Scenarios, key: Array, weights: Array, realized: Array) -> Risk:
    """Measure a portfolio's risk. Every VaR and ES of a forecast is read here."""
    if scenarios.probabilities is None:
        return _of_equal_draws(settings, scenarios.returns, scenarios.count_real, key, weights, realized)
    return _of_weighted_draws(settings, scenarios.returns, scenarios.probabilities, weights, realized)


def _of_equal_draws(
    settings: Settings, scenarios: Array, count: Array | int, key: Array, weights: Array, realized: Array
) -> Risk:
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
    """Return VaR and ES of losses blurred by an Epanechnikov kernel, with the normal reference bandwidth for a cdf."""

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


def _of_weighted_draws(
    settings: Settings, scenarios: Float[Array, "d n"], probabilities: Array, weights: Array, realized: Array
) -> Risk:
    settings.check_weights_are_allowed()
    blocks = probabilities if probabilities.ndim == 3 else probabilities.reshape(1, -1, 1)
    mass = probabilities.ravel()
    levels = jnp.array(settings.levels, mass.dtype)
    losses, parts = losses_and_parts(settings, scenarios, weights)

    var = _quantiles(losses, mass, levels)
    excess = losses[None] - var[:, None]
    # XLA may compute a loss again for each use, and round it otherwise, so the one at VaR need not equal itself.
    rounding = 8 * eps(mass.dtype) * lax.stop_gradient(jnp.abs(parts).sum(axis=1))[None]
    beyond = jnp.where(excess > rounding, mass[None], 0)
    tied = jnp.where(jnp.abs(excess) <= rounding, mass[None], 0)
    shares = (beyond + tied * ((levels - beyond.sum(axis=1)) / tied.sum(axis=1))[:, None]) / levels[:, None]
    es = matmul(shares, losses)

    def spread(terms: Float[Array, "levels n"]) -> Array:
        totals = terms.reshape(len(levels), *blocks.shape).sum(axis=3)
        return jnp.sqrt(blocks.shape[1] * jnp.var(totals, axis=2, ddof=1).sum(axis=1))

    reach = _DENSITY_REACH * (es - var)
    near = jnp.sum(jnp.where(jnp.abs(excess) <= reach[:, None] + rounding, mass[None], 0), axis=1)
    var_stderr = spread(beyond) * 2 * reach / near
    es_stderr = spread(beyond * excess) / levels
    freedom = blocks.shape[0] * (blocks.shape[1] - 1)
    intervals = [_interval(*own, settings.intervals, freedom) for own in ((var, var_stderr), (es, es_stderr))]

    total = jnp.sum(mass)
    volatility = jnp.sqrt(matmul(mass, (losses - matmul(mass, losses) / total) ** 2) / total)
    pit = _share_beyond(losses, mass, loss_sign(settings.side) * realized)
    return Risk(var, es, var_stderr, es_stderr, matmul(shares, parts), intervals[0], intervals[1], volatility, pit)


def _quantiles(losses: Float[Array, " n"], mass: Float[Array, " n"], levels: Array) -> Float[Array, " levels"]:
    """Return the least loss with at most each level's mass beyond it. Bisection is quicker than a sort."""
    fixed, mass = lax.stop_gradient((losses, mass))

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        is_low = jnp.sum(jnp.where(fixed[None] > middle[:, None], mass[None], 0), axis=1) > levels
        return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

    _, high = lax.fori_loop(0, _HALVINGS, halved, (0 * levels + fixed.min(), 0 * levels + fixed.max()))
    return jnp.max(jnp.where(fixed[None] <= high[:, None], losses[None], -jnp.inf), axis=1) + 0 * high


def _share_beyond(losses: Array, mass: Array, loss: Array) -> Array:
    """Each tail is taken from its own scenarios, since the masses need not add up to exactly 1."""
    least = jnp.min(jnp.where(mass > 0, mass, 1)) / 2
    worse = jnp.sum(jnp.where(losses > loss, mass, 0)) + least
    better = jnp.sum(jnp.where(losses <= loss, mass, 0)) + least
    return jnp.where(worse < better, worse, 1 - better) + 0 * loss


def _interval(estimate: Array, stderr: Array, confidence: float | None, freedom: int) -> Array | None:
    from scipy.special import stdtrit

    if confidence is None:
        return None
    reach = float(stdtrit(freedom, (1 + confidence) / 2)) * stderr
    return jnp.stack([estimate - reach, estimate + reach], axis=-1)
