"""Joe's copula, and the pieces of it that the BB families are built from."""

import math
from collections.abc import Sequence
from functools import cache
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.gumbel import upper_tail
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import (
    expm1,
    log,
    log1mexp,
    log1p,
    log1p_grown,
    log_expm1,
    ordered,
    reciprocal,
    softplus,
)
from jaxcop.numerics.polynomial import Polynomial
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root


@final
class Joe(Family):
    """`Joe` has ``(1 - C)**theta = 1 - (1 - (1 - u)**theta) (1 - (1 - v)**theta)``, with upper tail dependence."""

    theta: Array
    rotation: int = Family.turn()

    name = "joe"
    parameters = (Parameter("theta", box=(1, 30), valid=(1, math.inf)),)

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        return joe_logpdf(self.theta, self._power(u), self._power(v))

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        return joe_cdf(self.theta, self._power(u), self._power(v))

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        b = self._power(other)
        return joe_hfunc(self.theta, self._power(given), b - log1mexp(b))

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        return Probability.from_log(-softplus(-joe_odds(self.theta, self._power(given), q)) / self.theta).complement

    def base_tau(self) -> Array:
        return 1 - 2 / self.theta * _digamma_slope()(2 / self.theta - 1)

    def base_tails(self) -> tuple[float, Array]:
        return 0.0, upper_tail(self.theta)

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array]:
        return [1 + 1.4 * tau / (1 - tau)]

    def _power(self, u: Probability) -> Array:
        return self.theta * u.complement.log


# Below, a and b are the logs of (1 - u)**theta and (1 - v)**theta, and "odds" is the logit of exp(b).


def joe_logpdf(theta: Array, a: Array, b: Array) -> Array:
    log_sum = _log_sum(a, b)
    return (1 - reciprocal(theta)) * (a + b - log_sum) + log(theta - 1 + jnp.exp(log_sum)) - log_sum


def joe_cdf(theta: Array, a: Array, b: Array) -> Array:
    product = expm1(a) * expm1(b)
    return -expm1(jnp.where(product < 0.5, log1p(-jnp.minimum(product, 0.6)), _log_sum(a, b)) / theta)


def joe_hfunc(theta: Array, a: Array, odds: Array) -> Probability:
    return Probability.from_log((reciprocal(theta) - 1) * softplus(odds - a) - softplus(odds) * reciprocal(theta))


def joe_odds(theta: Array, a: Array, q: Probability) -> Array:
    """Invert `joe_hfunc`."""
    target = -q.log
    inverse = reciprocal(theta)
    start = jnp.minimum(target / (1 - inverse + jnp.exp(a) * inverse), target - a * inverse)
    rise = increasing_root(lambda s: (1 - inverse) * s + inverse * log1p_grown(-expm1(-s), a + s) - target, start)
    return a + log_expm1(rise)


def _log_sum(a: Array, b: Array) -> Array:
    low, high = ordered(a, b)
    return high + log1p(-jnp.exp(low - high) * expm1(high))


@cache
def _digamma_slope() -> Polynomial:
    """Return ``(digamma(2 + x) - digamma(2)) / x``."""
    from scipy.special import digamma

    return Polynomial.interpolating(lambda x: (digamma(2 + x) - digamma(2)) / x, (28,))
