"""The independence copula."""

from typing import final

from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.numerics.probability import Probability


@final
class Independence(Family):
    """`Independence` is the copula ``C(u, v) = u v``."""

    name = "independence"
    parameters = ()

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        return 0 * u.signed * v.signed + 0

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        return u.value * v.value

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        return Probability(other.signed + 0 * given.signed)

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        return self.base_hfunc(given, q)

    def base_tau(self) -> float:
        return 0.0

    def base_rho(self) -> float:
        return 0.0

    def base_tails(self) -> tuple[float, float]:
        return 0.0, 0.0
