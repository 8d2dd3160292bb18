"""Are there as many hits as promised, and are they independent of yesterday's?"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Seed
from jaxcop.core.significance import TestResult, chi_square_tail, tie_margin
from jaxcop.risk.backtests.series import REPLICATES, as_hits, as_level, hit_test
from jaxcop.runtime.compiling import compiled

_COMPLETE = "the hits have missing values"


class TrafficLight(NamedTuple):
    """A `TrafficLight` holds the number of hits, the probability of at least so many, and the zone as 0, 1 or 2."""

    statistic: Array
    pvalue: Array
    code: Array

    @property
    def zone(self) -> np.ndarray:
        return np.array(["green", "yellow", "red", "undefined"])[np.asarray(self.code)]


def kupiec(hits: ArrayLike, level: float) -> TestResult:
    """Run Kupiec's (1995) likelihood-ratio test of the hit rate, with an exact binomial p-value."""
    hits = as_hits(hits)
    return TestResult(*_kupiec(hits, as_level(level, hits)), _COMPLETE)


def independence(hits: ArrayLike, level: float, seed: Seed = 0, replicates: int = REPLICATES) -> TestResult:
    """Run Christoffersen's (1998) test against a first-order Markov chain of hits, given their number."""
    return hit_test(_independence, 1, _COMPLETE, hits, level, seed, replicates)


def conditional_coverage(hits: ArrayLike, level: float, seed: Seed = 0, replicates: int = REPLICATES) -> TestResult:
    """Test by the sum of the statistics of `kupiec` and `independence`."""
    return hit_test(_conditional_coverage, 2, _COMPLETE, hits, level, seed, replicates, given_count=False)


def traffic_light(hits: ArrayLike, level: float = 0.01) -> TrafficLight:
    """Return the Basel zone: yellow once the binomial cdf of the hits reaches 95%, and red at 99.99%.

    No hit is green.
    """
    hits = as_hits(hits)
    return _traffic_light(hits, as_level(level, hits))


def _rate_statistic(count: Array, days: int, level: Array) -> Array:
    return jnp.maximum(
        2 * (xlogy(count, count / (days * level)) + xlogy(days - count, (days - count) / (days * (1 - level)))), 0
    )


def _binomial(days: int, level: Array) -> tuple[Array, Array]:
    k = jnp.arange(days + 1, dtype=level.dtype)
    mass = jnp.exp(
        gammaln(days + 1.0)
        - gammaln(k + 1)
        - gammaln(days - k + 1)
        + k * jnp.log(level)
        + (days - k) * jnp.log1p(-level)
    )
    return k, mass / mass.sum()


@compiled()
def _kupiec(hits: Array, level: Array) -> tuple[Array, Array, Array]:
    days = hits.shape[-1]
    counts, mass = _binomial(days, level)
    statistic = _rate_statistic(hits.sum(axis=-1), days, level)
    possible = jnp.broadcast_to(_rate_statistic(counts, days, level), (*statistic.shape, days + 1))
    as_large = (statistic - tie_margin(statistic))[..., None] <= possible
    return (
        statistic,
        jnp.minimum(jnp.matmul(as_large, mass, precision="highest"), 1) + 0 * statistic,
        chi_square_tail(statistic, 1),
    )


@compiled()
def _traffic_light(hits: Array, level: Array) -> TrafficLight:
    count = hits.sum(axis=-1)
    at_least = jnp.cumsum(jnp.append(_binomial(hits.shape[-1], level)[1], 0)[::-1])[::-1]
    more = at_least[count.astype(jnp.int32) + 1]
    zone = jnp.where(jnp.isnan(count), 3, jnp.where(more <= 1e-4, 2, more <= 0.05) * (count > 0))
    return TrafficLight(count, jnp.minimum(at_least[count.astype(jnp.int32)], 1) + 0 * count, zone)


def _independence(hits: Array, level: Array) -> Array:
    def fit(count: Array, total: Array | int) -> Array:
        share = count / jnp.maximum(total, 1)
        return xlogy(count, share) + xlogy(total - count, 1 - share)

    repeats = jnp.sum(hits[1:] * hits[:-1])
    before = hits[:-1].sum()
    after = hits[1:].sum()
    pairs = len(hits) - 1
    return jnp.maximum(2 * (fit(repeats, before) + fit(after - repeats, pairs - before) - fit(after, pairs)), 0)


def _conditional_coverage(hits: Array, level: Array) -> Array:
    return _rate_statistic(hits.sum(), len(hits), level) + _independence(hits, level)
