"""The standard normal law."""

from typing import final

from jax import Array

from jaxcop.distributions.base import Distribution
from jaxcop.numerics.elementary import reciprocal
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability


@final
class Normal(Distribution):
    """A `Normal` has mean 0 and variance 1."""

    def cdf(self, x: Array) -> Probability:
        return Probability.from_normal_score(x)

    def log_density(self, x: Array) -> Array:
        return self.log_constant() - 0.5 * (x * x)

    def quantile(self, p: Probability) -> Array:
        return p.normal_score

    def log_constant(self) -> float:
        return -LOG_SQRT_2PI

    def scaled_kernel(self, shock: Array, variance: Array) -> Array:
        return -0.5 * (shock * shock * reciprocal(variance))
