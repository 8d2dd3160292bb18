"""Distributions of standardised residuals. The parametric ones have mean 0 and variance 1."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core.model import Module
from jaxcop.numerics import student
from jaxcop.numerics.elementary import log, log1p, reciprocal
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability


class Normal(Module):
    def constant(self) -> Array | float:
        """The part of the log density that does not depend on the point."""
        return -LOG_SQRT_2PI

    def kernel(self, square: Array) -> Array:
        """The rest of it, from the point's square."""
        return -0.5 * square

    def scaled_kernel(self, shock: Array, variance: Array) -> Array:
        """That rest, at a shock divided by its volatility."""
        return self.kernel(shock * shock * reciprocal(variance))

    def logpdf(self, z: Array) -> Array:
        return self.constant() + self.kernel(z * z)

    def cdf(self, z: Array) -> Probability:
        return Probability.from_normal_score(z)

    def quantile(self, p: Probability) -> Array:
        return p.normal_score


class UnitStudent(Module):
    df: Array

    def constant(self) -> Array:
        return student.log_peak_ratio(self.df) - LOG_SQRT_2PI - 0.5 * log1p(-2 * reciprocal(self.df))

    def kernel(self, square: Array) -> Array:
        return -0.5 * (self.df + 1) * log1p(square * reciprocal(self.df - 2))

    def scaled_kernel(self, shock: Array, variance: Array) -> Array:
        return self.kernel(shock * shock * reciprocal(variance))

    def logpdf(self, z: Array) -> Array:
        return self.constant() + self.kernel(z * z)

    def cdf(self, z: Array) -> Probability:
        return student.reduced_cdf(z / jnp.sqrt(self.df - 2), self.df)

    def quantile(self, p: Probability) -> Array:
        return jnp.sqrt(self.df - 2) * student.reduce_score(student.score(p, self.df), self.df)


class SkewStudent(Module):
    """Hansen's (1994) skewed t: the halves of a t density, stretched by ``1 - skew`` and ``1 + skew``."""

    df: Array
    skew: Array

    def constant(self) -> Array:
        return log(self._moments()[1]) + UnitStudent(self.df).constant()

    def scaled_kernel(self, shock: Array, variance: Array) -> Array:
        mean, deviation = self._moments()
        raw = deviation * shock * lax.rsqrt(variance) + mean
        y = raw * jnp.where(raw > 0, reciprocal(1 + self.skew), reciprocal(1 - self.skew))
        return UnitStudent(self.df).kernel(y * y)

    def logpdf(self, z: Array) -> Array:
        y, _ = self._unstretched(z)
        return log(self._moments()[1]) + UnitStudent(self.df).logpdf(y)

    def cdf(self, z: Array) -> Probability:
        y, stretch = self._unstretched(z)
        tail = jnp.abs(UnitStudent(self.df).cdf(y).signed) * stretch
        return Probability.of(tail).reflected_if(y > 0)

    def quantile(self, p: Probability) -> Array:
        (mean, deviation), upper = self._moments(), p.value > (1 - self.skew) / 2
        stretch = jnp.where(upper, 1 + self.skew, 1 - self.skew)
        symmetric = Probability.of(p.reflected_if(upper).value / stretch).reflected_if(upper)
        return (stretch * UnitStudent(self.df).quantile(symmetric) - mean) / deviation

    def _moments(self) -> tuple[Array, Array]:
        mean = 4 * self.skew * jnp.exp(UnitStudent(self.df).constant()) * (self.df - 2) / (self.df - 1)
        return mean, jnp.sqrt(1 + 3 * self.skew**2 - mean**2)

    def _unstretched(self, z: Array) -> tuple[Array, Array]:
        mean, deviation = self._moments()
        raw = deviation * z + mean
        stretch = jnp.where(raw > 0, 1 + self.skew, 1 - self.skew)
        return raw / stretch, stretch


def innovation_of(df: Array | None = None, skew: Array | None = None) -> Normal | UnitStudent | SkewStudent:
    if df is None:
        return Normal()
    return UnitStudent(df) if skew is None else SkewStudent(df, skew)


class Tabulated(Module):
    """Quantiles at evenly spaced normal scores from ``-REACH`` to ``REACH``, joined by straight lines."""

    REACH = 7.0

    quantiles: Array

    def cdf(self, z: Array) -> Probability:
        scores = jnp.linspace(-self.REACH, self.REACH, len(self.quantiles), dtype=z.dtype)
        return Probability.from_normal_score(jnp.interp(z, self.quantiles, scores))

    def quantile(self, p: Probability) -> Array:
        return interpolate(self.quantiles, (p.normal_score / self.REACH + 1) * (len(self.quantiles) - 1) / 2)


class Empirical(Module):
    """The first ``count`` of ``ordered`` at the probabilities k / (count + 1), joined by straight lines."""

    ordered: Array
    count: Array

    def quantile(self, p: Probability) -> Array:
        return interpolate(self.ordered, jnp.minimum(p.value * (self.count + 1) - 1, self.count - 1))


def interpolate(table: Array, place: Array) -> Array:
    """``table`` at a fractional index, and constant beyond its ends."""
    place = jnp.clip(place, 0, len(table) - 1)
    below = jnp.floor(place)
    low, high = table[below.astype(jnp.int32)], table[jnp.ceil(place).astype(jnp.int32)]
    return low + (place - below) * (high - low)
