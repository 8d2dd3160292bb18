"""Student's t distribution, differentiable to any order in both its argument and its degrees of freedom.

With z the normal score of a probability and t its quantile, the *t score* ``w = sign(t) sqrt(df log1p(t^2 / df))``
has a ratio w / z that is smooth and near 1 from the centre to the farthest tail. That ratio and its inverse are
tabulated once, as polynomials in ``1 / sqrt(z^2 + 16)`` and ``log df``.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.numerics.elementary import exprel, log, log1p, log1p_ratio, reciprocal, tiny
from jaxcop.numerics.fusion import apart, of_both, stored
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.polynomial import Polynomial
from jaxcop.numerics.probability import Probability

MIN_DF = 1.0
MAX_DF = 500.0
_TABLE_DF = 512.0  # a conditional distribution has one more degree of freedom
_SHIFT = 16.0
_REACH = 40.0
_LOW = (_REACH**2 + _SHIFT) ** -0.5
_HIGH = _SHIFT**-0.5


def cdf(t: Array, df: Array) -> Probability:
    return reduced_cdf(t * reciprocal(jnp.sqrt(df)), df)


def quantile(p: Probability, df: Array) -> Array:
    return jnp.sqrt(df) * reduce_score(score(p, df), df)


def logpdf(t: Array, df: Array) -> Array:
    return log_peak_ratio(df) - LOG_SQRT_2PI - 0.5 * (df + 1) * log1p(t * t * reciprocal(df))


def log_peak_ratio(df: Array) -> Array:
    """Log of the t density at 0 over the normal density at 0."""
    return _peak_table(df.dtype == np.float64)(_df_coordinate(df))


def score(p: Probability, df: Array) -> Array:
    """The t score of a probability. Its square over ``df`` is ``log1p(t^2 / df)``."""
    return _rescale(_ratio_table(p.signed.dtype == np.float64, True), p.normal_score, df)


def scores(u: Probability, v: Probability, df: Array) -> tuple[Array, Array]:
    """The t scores of two probabilities. They share their code, unless ``df`` differs between their entries."""
    if df.ndim:
        return score(u, df), score(v, df)
    table = _ratio_table(u.signed.dtype == np.float64, True)
    return of_both(lambda z: _rescale(table, z, df), *u.normal_scores_with(v))


@jax.jit
def reduce_score(w: Array, df: Array, log_scale: Array | float = 0.0) -> Array:
    """``t / sqrt(df)`` from the t score, divided by ``exp(log_scale)`` so that its square need not overflow."""
    inverse_df = reciprocal(df)
    spread = w * w * inverse_df
    return stored(w * stored(jnp.sqrt(stored(exprel(-spread)) * inverse_df)) * jnp.exp(0.5 * spread - log_scale))


@jax.jit
def reduced_cdf(r: Array, df: Array) -> Probability:
    """The cdf at ``t = r sqrt(df)``."""
    r = stored(r)
    huge = jnp.abs(r) > tiny(r.dtype) ** -0.125
    moderate = jnp.where(huge, 1, r)
    far = jnp.sign(r) * jnp.sqrt(2 * log(jnp.where(huge, jnp.abs(r), 2)))
    w = jnp.sqrt(df) * jnp.where(huge, far, moderate * stored(jnp.sqrt(stored(log1p_ratio(moderate * moderate)))))
    w = stored(jnp.clip(w, -_REACH, _REACH))
    return Probability.from_normal_score(_rescale(_ratio_table(r.dtype == np.float64, False), w, df))


def score_at_any_df(p: Probability, df: Array) -> Array:
    """`score` for a single df, which may lie beyond the tables, as it does given hundreds of other variables."""

    def by_series() -> Array:
        z = y = p.normal_score
        for _ in range(3):  # contracts by a factor of 2,000 or more a pass
            y = z - _series_excess(y, df)
        return y * jnp.sqrt(df / (df - 0.5))

    return lax.cond(df > _TABLE_DF, by_series, lambda: score(p, jnp.where(df > _TABLE_DF, _TABLE_DF, df)))


def reduced_cdf_at_any_df(r: Array, df: Array) -> Probability:
    def by_series() -> Probability:
        inner = jnp.clip(r, -_REACH, _REACH)
        y = jnp.clip(inner * jnp.sqrt((df - 0.5) * log1p_ratio(inner * inner)), -_REACH, _REACH)
        return Probability.from_normal_score(y + _series_excess(y, df))

    return lax.cond(df > _TABLE_DF, by_series, lambda: reduced_cdf(r, jnp.where(df > _TABLE_DF, _TABLE_DF, df)))


def _series_excess(y: Array, df: Array) -> Array:
    """The normal score less ``y = sqrt((df - 1/2) log1p(t^2 / df))``, by Hill's (1970) series."""
    step = 1 / (48 * (jnp.where(df > _TABLE_DF, df, _TABLE_DF) - 0.5) ** 2)
    square = y * y
    return y * step * (square + 3 - step / 10 * (((4 * square + 33) * square + 240) * square + 855))


def _rescale(table: Polynomial, z: Array, df: Array) -> Array:
    z = apart(z)
    x = (reciprocal(jnp.sqrt(z * z + _SHIFT)) - _LOW) * (2 / (_HIGH - _LOW)) - 1
    return apart(stored(z + z * table(x, _df_coordinate(df))))


def _df_coordinate(df: Array) -> Array:
    inside = (df > MIN_DF - 1e-3) & (df <= _TABLE_DF)
    return jnp.where(inside, log(df) * (2 / math.log(_TABLE_DF)) - 1, jnp.nan)


@cache
def _peak_table(double: bool) -> Polynomial:
    from scipy import special

    def log_ratio(y: np.ndarray) -> np.ndarray:
        half = _TABLE_DF ** ((y + 1) / 2) / 2
        return np.log(special.poch(half, 0.5) / np.sqrt(half))

    return Polynomial.interpolating(log_ratio, (34 if double else 16,))


@cache
def _ratio_table(double: bool, to_t_score: bool) -> Polynomial:
    def excess(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        given = np.sqrt((_LOW + (x + 1) * (_HIGH - _LOW) / 2) ** -2 - _SHIFT)
        df = _TABLE_DF ** ((y + 1) / 2)
        if not to_t_score:
            return _exact_normal_score(given, df) / given - 1
        w = given
        for _ in range(14):  # contracts by a factor of about 15 a pass
            w = w * given / _exact_normal_score(w, df)
        return w / given - 1

    # An error in the normal score is multiplied by that score in the cdf, which therefore takes more terms.
    return Polynomial.interpolating(excess, (36 if to_t_score else 50, 46) if double else (16, 20))


def _exact_normal_score(w: np.ndarray, df: np.ndarray) -> np.ndarray:
    from scipy import special

    half = df / 2
    spread = w * w / df
    x = np.exp(-spread)
    central = special.betainc(0.5, half, -np.expm1(-spread))
    series = special.hyp2f1(half + 0.5, 1, half + 1, np.minimum(x, 0.5))
    far = -half * spread + 0.5 * np.log1p(-x) - np.log(half) - special.betaln(half, 0.5) + np.log(series)
    near = np.log(special.betainc(half, 0.5, np.maximum(x, 0.5)))
    outer = -special.ndtri_exp(np.where(x < 0.5, far, near) - math.log(2))
    return np.where(central < 0.9, math.sqrt(2) * special.erfinv(central), outer)
