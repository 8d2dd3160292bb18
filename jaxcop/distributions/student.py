"""Student's t and Hansen's skewed t, with mean 0 and variance 1."""

from typing import final

import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core.module import assemble
from jaxcop.core.slots import Parameter
from jaxcop.distributions.base import Distribution
from jaxcop.numerics import student
from jaxcop.numerics.elementary import log, log1p, reciprocal
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability

DF = Parameter("df", box=(2.05, 500), valid=(2, 500), exclude=(2,), reciprocal=True)
SKEW = Parameter("skew", box=(-0.99, 0.99), valid=(-1, 1), exclude=(-1, 1))


@final
class UnitStudent(Distribution):
    """A `UnitStudent` is Student's t with ``df`` degrees of freedom, scaled to variance 1."""

    df: Array

    parameters = (DF,)

    def log_constant(self) -> Array:
        return student.log_peak_ratio(self.df) - LOG_SQRT_2PI - 0.5 * log1p(-2 * reciprocal(self.df))

    def kernel(self, square: Array) -> Array:
        return -0.5 * (self.df + 1) * log1p(square * reciprocal(self.df - 2))

    def scaled_kernel(self, shock: Array, variance: Array) -> Array:
        return self.kernel(shock * shock * reciprocal(variance))

    def log_density(self, x: Array) -> Array:
        return self.log_constant() + self.kernel(x * x)

    def cdf(self, x: Array) -> Probability:
        return student.reduced_cdf(x / jnp.sqrt(self.df - 2), self.df)

    def quantile(self, p: Probability) -> Array:
        return jnp.sqrt(self.df - 2) * student.reduce_score(student.score(p, self.df), self.df)


@final
class SkewStudent(Distribution):
    """A `SkewStudent` is Hansen's (1994) skewed t: the halves of a t density, stretched by ``1 - skew`` and ``1 +
    skew``.
    """

    df: Array
    skew: Array

    parameters = (DF, SKEW)

    def log_constant(self) -> Array:
        return log(self._moments()[1]) + self._symmetric.log_constant()

    def scaled_kernel(self, shock: Array, variance: Array) -> Array:
        mean, deviation = self._moments()
        raw = deviation * shock * lax.rsqrt(variance) + mean
        y = raw * jnp.where(raw > 0, reciprocal(1 + self.skew), reciprocal(1 - self.skew))
        return self._symmetric.kernel(y * y)

    def log_density(self, x: Array) -> Array:
        y, _ = self._unstretched(x)
        return log(self._moments()[1]) + self._symmetric.log_density(y)

    def cdf(self, x: Array) -> Probability:
        y, stretch = self._unstretched(x)
        tail = jnp.abs(self._symmetric.cdf(y).signed) * stretch
        return Probability.of(tail).reflected_if(y > 0)

    def quantile(self, p: Probability) -> Array:
        mean, deviation = self._moments()
        upper = p.value > (1 - self.skew) / 2
        stretch = jnp.where(upper, 1 + self.skew, 1 - self.skew)
        symmetric = Probability.of(p.reflected_if(upper).value / stretch).reflected_if(upper)
        return (stretch * self._symmetric.quantile(symmetric) - mean) / deviation

    @property
    def _symmetric(self) -> UnitStudent:
        return assemble(UnitStudent, df=self.df)

    def _moments(self) -> tuple[Array, Array]:
        mean = 4 * self.skew * jnp.exp(self._symmetric.log_constant()) * (self.df - 2) / (self.df - 1)
        return mean, jnp.sqrt(1 + 3 * self.skew**2 - mean**2)

    def _unstretched(self, x: Array) -> tuple[Array, Array]:
        mean, deviation = self._moments()
        raw = deviation * x + mean
        stretch = jnp.where(raw > 0, 1 + self.skew, 1 - self.skew)
        return raw / stretch, stretch
