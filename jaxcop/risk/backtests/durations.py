"""Is the wait for the next hit free of memory? (Christoffersen and Pelletier 2004)

The spells before the first hit and after the last are censored: they enter through the survival function.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Seed
from jaxcop.core.significance import TestResult
from jaxcop.numerics.elementary import log, reciprocal
from jaxcop.numerics.newton import maximize, second_order, sums, unpack
from jaxcop.numerics.roots import increasing_root
from jaxcop.risk.backtests.series import REPLICATES, hit_test

_TWO_HITS = "it needs at least two hits"


class Spells(NamedTuple):
    """`Spells` holds durations in order, padded with zeros, and which of them run from a hit to a hit."""

    days: Array
    complete: Array


def weibull_duration(hits: ArrayLike, level: float, seed: Seed = 0, replicates: int = REPLICATES) -> TestResult:
    """Test by the likelihood ratio of Weibull durations, with shape at most 10, to exponential ones."""
    return hit_test(_weibull, 1, _TWO_HITS, hits, level, seed, replicates)


def eacd_duration(hits: ArrayLike, level: float, seed: Seed = 0, replicates: int = REPLICATES) -> TestResult:
    """Test by the likelihood ratio of exponential durations with mean ``omega + beta * previous`` to ``beta = 0``.

    beta lies in [0, 1], and the mean duration stands in for the one before the first.
    """
    return hit_test(_eacd, 1, _TWO_HITS, hits, level, seed, replicates)


def spells(hits: Array) -> Spells:
    def note(state: tuple[Array, Array], day: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        ends, count = state
        return (lax.dynamic_update_index_in_dim(ends, day[0], count, 0), count + day[1]), None

    # Each day is written at the current count, so a slot ends up holding its hit's day, and the last the final day.
    days = len(hits)
    index = jnp.arange(len(hits) + 1)
    start = (jnp.full(days + 1, days, hits.dtype), jnp.int32(0))
    ends, count = lax.scan(note, start, (jnp.arange(1, days + 1, dtype=hits.dtype), (hits > 0).astype(jnp.int32)))[0]
    lengths = jnp.diff(ends, prepend=0).at[0].multiply(1 - hits[0])
    return Spells(lengths, (index > 0) & (index < count))


def _on_spells(statistic: Callable[[Spells], Array], hits: Array) -> Array:
    """Most series have few hits, and their padding need not be read."""
    found = spells(hits)
    short = len(hits) // 8 + 1
    value = lax.cond(
        hits.sum() < short, lambda: statistic(Spells(*(part[:short] for part in found))), partial(statistic, found)
    )
    return jnp.where(hits.sum() >= 2, jnp.maximum(value, 0), jnp.nan)


def _weibull(hits: Array, level: Array) -> Array:
    return _on_spells(_weibull_ratio, hits)


def _eacd(hits: Array, level: Array) -> Array:
    return _on_spells(_eacd_ratio, hits)


def _weibull_ratio(found: Spells) -> Array:
    real = found.days > 0
    count = jnp.maximum(jnp.sum(found.complete), 1).astype(found.days.dtype)
    logs = log(jnp.where(real, found.days / found.days.max(), 1))
    mean_log = jnp.sum(jnp.where(found.complete, logs, 0)) / count

    def profile(shape: Array) -> Array:
        return count * (jnp.log(shape / jnp.sum(real * jnp.exp(shape * logs))) + shape * mean_log)

    def falling(shape: Array) -> Array:
        powers = real * jnp.exp(shape * logs)
        return shape * (jnp.sum(powers * logs) / jnp.sum(powers) - mean_log) - 1

    one = jnp.ones_like(count)
    return 2 * (profile(increasing_root(falling, one, (1e-3, 10.0))) - profile(one))


def _eacd_ratio(found: Spells) -> Array:
    count = jnp.maximum(jnp.sum(found.complete), 1).astype(found.days.dtype)
    days = found.days * count / found.days.sum()
    previous = jnp.roll(days, 1).at[0].set(1)
    previous = jnp.where(previous > 0, previous, 1)

    def terms(omega: Array, beta: Array) -> Array:
        mean = omega + beta * previous
        return -jnp.where(found.complete, log(mean), 0) - days * reciprocal(mean)

    start, lower, upper = (jnp.array(pair, days.dtype) for pair in ([0.9, 0.1], [1e-6, 0], [100, 1]))
    best = maximize(lambda x: unpack(sums(second_order(terms, [x[0], x[1]])), 2), start, lower, upper, size=count)
    return jnp.where(best.x[1] > 0, 2 * (best.value + count), 0)
