"""The Gaussian copula."""

import math
from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.core.slots import Parameter
from jaxcop.numerics.bivariate import normal_copula_cdf
from jaxcop.numerics.elementary import log1p, reciprocal
from jaxcop.numerics.probability import Probability

CORRELATION = Parameter("rho", box=(-0.9999, 0.9999), valid=(-1, 1), exclude=(-1, 1))


@final
class Gaussian(Family):
    """`Gaussian` is the copula of a bivariate normal distribution with correlation ``rho``."""

    rho: Array

    name = "gaussian"
    parameters = (CORRELATION,)

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        x, y = u.normal_scores_with(v)
        rest = (1 - self.rho) * (1 + self.rho)
        return 0.5 * (y * y - (y - self.rho * x) ** 2 * reciprocal(rest) - log1p(self.rho) - log1p(-self.rho))

    def _base_quick_cdf(self, u: Probability, v: Probability) -> Array:
        return normal_copula_cdf(u, v, self.rho)

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        x, y = given.normal_scores_with(other)
        return Probability.from_normal_score((y - self.rho * x) / self._spread)

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        x, noise = given.normal_scores_with(q)
        return Probability.from_normal_score(self.rho * x + self._spread * noise)

    def base_tau(self) -> Array:
        return 2 / math.pi * jnp.arcsin(self.rho)

    def base_rho(self) -> Array:
        return 6 / math.pi * jnp.arcsin(self.rho / 2)

    def base_tails(self) -> tuple[float, float]:
        return 0.0, 0.0

    @classmethod
    def invert_tau(cls, tau: Array) -> Sequence[Array]:
        return [jnp.sin(math.pi / 2 * tau)]

    @property
    def _spread(self) -> Array:
        return jnp.sqrt((1 - self.rho) * (1 + self.rho))
