"""The value, gradient and Hessian of the log-likelihood of any GARCH model whose recursions are linear.

A day's term depends on its shock e, its variance s and the shape of the innovations. The first derivatives of e and s
in each parameter follow the same recursions as e and s. Their second derivatives enter only through sums weighted by
dl/de and dl/ds, which one backward recursion each gives without forming them. This is some fifty times as fast as
differentiating the filter.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.distributions.base import Distribution
from jaxcop.margins.garch.linear import Mean, Variance
from jaxcop.numerics.chain import DailySums, Slopes
from jaxcop.numerics.elementary import log
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.newton import Quadratic, second_order, unpack
from jaxcop.numerics.recurrence import Daily, lagged, led, recurrence
from jaxcop.runtime.mapping import only_if

_MU, _AR, _MA = range(3)


class Data(NamedTuple):
    returns: Daily
    weights: Daily
    nobs: Array
    backcast: Array
    shares: Daily
    """Each day's part in a plain mean of the real days."""


class _Lag(NamedTuple):
    """A coefficient of the variance, which multiplies a series as it was ``lag`` days before."""

    coefficient: Array
    lag: int
    series: Daily
    counts_shock: Daily | float | None
    """1 on the days when the series is the squared shock and 0 on the others, or None if it is the variance."""
    of_level: float
    """The series before the first day, as a part of the level."""


class _Paths(NamedTuple):
    """A model and what it makes of the data."""

    mean: Mean
    variance: Variance
    data: Data
    shocks: Daily
    variances: Daily
    level: Array

    @property
    def first_lag(self) -> int:
        """Return the position of the first alpha, which follows the mean's terms and omega."""
        return sum(term is not None for term in self.mean) + 1

    @property
    def lags(self) -> list[_Lag]:
        squares = self.shocks * self.shocks
        negative = (self.shocks < 0).astype(squares.dtype)
        return [
            *(_Lag(a, i, squares, 1.0, 1.0) for i, a in enumerate(self.variance.alpha, 1)),
            *(_Lag(g, i, negative * squares, negative, 0.5) for i, g in enumerate(self.variance.gamma, 1)),
            *(_Lag(b, j, self.variances, None, 1.0) for j, b in enumerate(self.variance.beta, 1)),
        ]


def quadratic(
    mean: Mean,
    variance: Variance,
    innovation: Callable[..., Distribution],
    shape: list,
    data: Data,
    floor: Array | None,
) -> Quadratic:
    """Return the value and derivatives in the mean's terms, omega, alpha, gamma, beta and then ``shape``, from which
    ``innovation`` makes the law.

    Where the value is below ``floor``, the derivatives may be left as zeros.
    """
    shocks = stored(mean.shocks(data.returns))
    level = jnp.sum(data.shares * shocks * shocks) if variance.opens_at_level else data.backcast
    paths = _Paths(mean, variance, data, shocks, stored(variance.path(shocks, level)), level)
    size = paths.first_lag + len(paths.lags) + len(shape)

    def daily(s: Daily, e: Daily, *shape: Array) -> Daily:
        return data.weights * (innovation(*shape).scaled_kernel(e, s) - 0.5 * log(s))

    def constant(*shape: Array) -> Array:
        return innovation(*shape).log_constant() * data.nobs

    def derived() -> tuple[Array, Array]:
        totals = _daily_sums(paths, second_order(daily, [paths.variances, shocks, *shape])[1:], size)
        padded = jnp.concatenate([jnp.zeros(1, totals.dtype), totals])
        return unpack(padded + _spread(second_order(constant, shape), len(shape), size), size)[1:]

    value = jnp.sum(stored(daily(paths.variances, shocks, *shape))) + constant(*shape)
    zeros = jnp.zeros(size, value.dtype), jnp.zeros((size, size), value.dtype)
    gradient, hessian = derived() if floor is None else only_if(value >= floor, derived, zeros)
    return value, gradient, hessian


def _daily_sums(paths: _Paths, terms: list[Daily], size: int) -> Array:
    """Return the gradient and the Hessian's upper triangle, from the derivatives of each day's term in s, e and the
    shape.
    """
    shock_slopes = _shock_slopes(paths)
    variance_slopes = _variance_slopes(paths, shock_slopes)
    shape_slopes: list[Slopes] = [{i: 1.0} for i in range(len(variance_slopes), size)]
    by_variance, by_shock = terms[:2]
    total = DailySums(size)
    total.add_chain_rule([variance_slopes, shock_slopes, *shape_slopes], terms)
    by_square = _add_variance_bends(total, paths, by_variance, variance_slopes, shock_slopes)
    for i, j in combinations_with_replacement(shock_slopes, 2):
        total.add((i, j), 2 * by_square * shock_slopes[i] * shock_slopes[j])
    if paths.mean.ma is not None:
        later = led(paths.mean.through_ma([by_shock + 2 * by_square * paths.shocks], reverse=True)[0], 1)
        total.add((_MU, _AR), later)
        total.add_both_ways(_MA, shock_slopes, -later)
    return total.totals()


def _shock_slopes(paths: _Paths) -> Slopes:
    mean = paths.mean
    returns = paths.data.returns
    if mean.ar is None:
        return {} if mean.mu is None else {_MU: -1.0}
    by_mu = mean.ar * (np.arange(len(returns)) > 0).astype(returns.dtype) - 1
    by_ar = -lagged(mean.deviations(returns), 1)
    by_ma = -lagged(paths.shocks, 1)
    return dict(zip((_MU, _AR, _MA), mean.through_ma([by_mu, by_ar, by_ma]), strict=True))


def _variance_slopes(paths: _Paths, shock_slopes: Slopes) -> Slopes:
    variance = paths.variance
    shocks = paths.shocks
    inputs = []
    for slope in shock_slopes.values():
        of_squares = 2 * shocks * slope
        of_level = jnp.sum(paths.data.shares * of_squares) if variance.opens_at_level else 0.0
        inputs.append(variance.opening(variance.drive(of_squares, shocks < 0, of_level), of_level))
    regressors = [lagged(lag.series, lag.lag, lag.of_level * paths.level) for lag in paths.lags]
    inputs += [variance.opening(regressor, 0.0) for regressor in [jnp.ones_like(shocks), *regressors]]
    return dict(enumerate(recurrence(variance.beta, inputs)))


def _add_variance_bends(
    total: DailySums, paths: _Paths, by_variance: Daily, variance_slopes: Slopes, shock_slopes: Slopes
) -> Daily:
    """Add what the lags' coefficients bend, and return what later days gain from each day's squared shock."""
    variance = paths.variance
    shares = paths.data.shares
    gains = recurrence(variance.beta, [by_variance], reverse=True)[0]
    by_square = gains[0] * shares if variance.opens_at_level else jnp.zeros_like(gains)
    gains = variance.opening(gains, 0.0)
    for i, lag in enumerate(paths.lags, paths.first_lag):
        later = led(gains, lag.lag)
        pulls = [lag.of_level * jnp.sum(gains[: lag.lag]) * shares] if variance.opens_at_level else []
        if lag.counts_shock is None:
            total.add_both_ways(i, variance_slopes, later)
        else:
            pulls.append(lag.counts_shock * later)
        for pull in pulls:
            total.add_both_ways(i, shock_slopes, 2 * pull * paths.shocks)
            by_square += lag.coefficient * pull
    return by_square


def _spread(terms: list[Array], count: int, size: int) -> Array:
    """Return the output of `second_order` in the last ``count`` parameters, in its places among ``size``."""
    firsts = terms[1 : 1 + count]
    seconds = terms[1 + count :]
    dtype = terms[0].dtype
    skipped = size * (size + 1) // 2 - len(seconds)
    parts: list[Array | np.ndarray] = [
        terms[0],
        np.zeros(size - count, dtype),
        *firsts,
        np.zeros(skipped, dtype),
        *seconds,
    ]
    return jnp.concatenate([jnp.atleast_1d(part) for part in parts])
