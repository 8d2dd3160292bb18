"""The value, gradient and Hessian of the log-likelihood of any GARCH model whose recursions are linear.

A day's term depends on its shock e, its variance s and the shape of the innovations. The first derivatives of e and s
in each parameter follow the same recursions as e and s. Their second derivatives enter only through sums weighted by
dl/de and dl/ds, which one backward recursion each gives without forming them. This is some fifty times as fast as
differentiating the filter.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.margins.linear import Mean, Variance
from jaxcop.numerics.elementary import log
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.newton import Quadratic, second_order, sums, unpack
from jaxcop.numerics.recurrence import Series, lagged, led, recurrence

Slopes = dict[int, Any]
"""A series' derivative in each parameter that moves it, by the parameter's position."""


class Data(NamedTuple):
    returns: Series
    weights: Series
    backcast: Array
    shares: Series
    """Each day's part in a plain mean of the real days."""


class _Lag(NamedTuple):
    """A coefficient of the variance, which multiplies a series as it was ``lag`` days before."""

    coefficient: Array
    lag: int
    series: Series
    counts_shock: Any
    """1 on the days when the series is the squared shock and 0 on the others, or None if it is the variance."""
    of_level: float
    """The series before the first day, as a part of the level."""


class _Sums:
    """Daily terms of the gradient and of the Hessian's upper triangle, which one pass adds up."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._terms: dict[tuple[int, ...], Any] = defaultdict(float)

    def add(self, place: tuple[int, ...], term: Any) -> None:
        self._terms[tuple(sorted(place))] += term

    def add_both_ways(self, i: int, slopes: Slopes, weight: Any) -> None:
        """The second derivatives of the product of parameter i and a series with these slopes."""
        for j, slope in slopes.items():
            self.add((i, j), (1 + (i == j)) * weight * slope)

    def totals(self) -> Array:
        places = [place for order in range(3) for place in combinations_with_replacement(range(self._size), order)]
        return sums([self._terms[place] for place in places])


def quadratic(mean: Mean, variance: Variance, innovation: Callable[..., Any], shape: list, data: Data) -> Quadratic:
    """In the mean's terms, omega, alpha, gamma, beta and then ``shape``, from which ``innovation`` makes the law."""
    shocks = stored(mean.shocks(data.returns))
    level = jnp.sum(data.shares * shocks * shocks) if variance.opens_at_level else data.backcast
    variances = variance.path(shocks, level)
    shock_slopes = _shock_slopes(mean, data.returns, shocks)
    lags = dict(enumerate(_lags(variance, shocks, variances), len(shock_slopes) + 1))
    variance_slopes = _variance_slopes(variance, lags, shocks, shock_slopes, level, data)
    size = len(variance_slopes) + len(shape)
    total = _Sums(size)

    def daily(s: Series, e: Series, *shape: Array) -> Series:
        return data.weights * (innovation(*shape).scaled_kernel(e, s) - 0.5 * log(s))

    slopes = [variance_slopes, shock_slopes, *({i: 1.0} for i in range(len(variance_slopes), size))]
    value, *terms = second_order(daily, [variances, shocks, *shape])
    by_variance, by_shock = terms[:2]
    total.add((), value)
    _add_chain_rule(total, slopes, terms)

    by_square = _add_variance_bends(total, variance, lags, by_variance, shocks, slopes, data)
    for i, j in combinations_with_replacement(shock_slopes, 2):
        total.add((i, j), 2 * by_square * shock_slopes[i] * shock_slopes[j])
    if mean.ma is not None:
        later = led(mean.through_ma([by_shock + 2 * by_square * shocks], reverse=True)[0], 1)
        total.add((0, 1), later)
        total.add_both_ways(2, shock_slopes, -later)

    constant = second_order(lambda *shape: innovation(*shape).constant() * jnp.sum(data.weights), shape)
    return unpack(total.totals() + _spread(constant, len(shape), size), size)


def _shock_slopes(mean: Mean, returns: Series, shocks: Series) -> Slopes:
    if mean.ma is None:
        return {} if mean.mu is None else {0: -1.0}
    by_mu = mean.ar * (np.arange(len(returns)) > 0).astype(returns.dtype) - 1
    return dict(enumerate(mean.through_ma([by_mu, -lagged(mean.deviations(returns), 1), -lagged(shocks, 1)])))


def _lags(variance: Variance, shocks: Series, variances: Series) -> list[_Lag]:
    squares = shocks * shocks
    negative = (shocks < 0).astype(shocks.dtype)
    return [
        *(_Lag(a, i, squares, 1.0, 1.0) for i, a in enumerate(variance.alpha, 1)),
        *(_Lag(g, i, jnp.where(shocks < 0, squares, 0), negative, 0.5) for i, g in enumerate(variance.gamma, 1)),
        *(_Lag(b, j, variances, None, 1.0) for j, b in enumerate(variance.beta, 1)),
    ]


def _variance_slopes(
    variance: Variance, lags: dict[int, _Lag], shocks: Series, shock_slopes: Slopes, level: Array, data: Data
) -> Slopes:
    inputs = []
    for slope in shock_slopes.values():
        of_squares = 2 * shocks * slope
        of_level = jnp.sum(data.shares * of_squares) if variance.opens_at_level else 0.0
        inputs.append(variance.opening(variance.drive(of_squares, shocks < 0, of_level), of_level))
    regressors = [jnp.ones_like(shocks), *(lagged(lag.series, lag.lag, lag.of_level * level) for lag in lags.values())]
    inputs += [variance.opening(regressor, 0.0) for regressor in regressors]
    return dict(enumerate(recurrence(variance.beta, inputs)))


def _add_chain_rule(total: _Sums, slopes: list[Slopes], terms: list[Series]) -> None:
    """All that needs only first derivatives of the arguments of a day's term. ``terms`` come from `second_order`."""
    arguments = range(len(slopes))
    terms = [stored(term) for term in terms]
    twice = dict(zip(combinations_with_replacement(arguments, 2), terms[len(slopes) :], strict=True))
    for a in arguments:
        pulls: Slopes = defaultdict(float)
        for b in arguments:
            for j, slope in slopes[b].items():
                pulls[j] += twice[min(a, b), max(a, b)] * slope
        for i, slope in slopes[a].items():
            total.add((i,), terms[a] * slope)
            for j in (j for j in pulls if j >= i):
                total.add((i, j), slope * pulls[j])


def _add_variance_bends(
    total: _Sums,
    variance: Variance,
    lags: dict[int, _Lag],
    by_variance: Series,
    shocks: Series,
    slopes: list[Slopes],
    data: Data,
) -> Series:
    """Add what the lags' coefficients bend, and return what later days gain from each day's squared shock."""
    variance_slopes, shock_slopes = slopes[:2]
    gains = recurrence(variance.beta, [by_variance], reverse=True)[0]
    by_square = gains[0] * data.shares if variance.opens_at_level else jnp.zeros_like(gains)
    gains = variance.opening(gains, 0.0)
    for i, lag in lags.items():
        later = led(gains, lag.lag)
        pull = 0.0 if lag.counts_shock is None else lag.counts_shock * later
        if lag.counts_shock is None:
            total.add_both_ways(i, variance_slopes, later)
        if variance.opens_at_level:
            pull += lag.of_level * jnp.sum(gains[: lag.lag]) * data.shares
        if not isinstance(pull, float):
            total.add_both_ways(i, shock_slopes, 2 * pull * shocks)
            by_square += lag.coefficient * pull
    return by_square


def _spread(terms: list[Array], count: int, size: int) -> Array:
    """The output of `second_order` in the last ``count`` parameters, in the places that it has among ``size``."""
    firsts, seconds = terms[1 : 1 + count], terms[1 + count :]
    dtype = terms[0].dtype
    skipped = size * (size + 1) // 2 - len(seconds)
    parts = [terms[0], np.zeros(size - count, dtype), *firsts, np.zeros(skipped, dtype), *seconds]
    return jnp.concatenate([jnp.atleast_1d(part) for part in parts])
