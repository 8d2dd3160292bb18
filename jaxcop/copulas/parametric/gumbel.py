"""Gumbel's copula."""

import math
from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import expm1, log, log1p, log_expm1, logaddexp, reciprocal, softplus
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root


@final
class Gumbel(Family):
    """`Gumbel` is the copula ``-log C = ((-log u)**theta + (-log v)**theta)**(1 / theta)``, with upper tail dependence.
    1 is independence.
    """

    theta: Array
    rotation: int = Family.turn()

    name = "gumbel"
    parameters = (Parameter("theta", box=(1, 50), valid=(1, math.inf)),)

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        log_norm = self._log_norm(u, v)
        extra = self.theta - 1
        norm = jnp.exp(log_norm)
        return -norm - u.log - v.log + extra * (u.loglog + v.loglog - 2 * log_norm) + log(norm + extra) - log_norm

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        return jnp.exp(-jnp.exp(self._log_norm(u, v)))

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        rise = norm_rise(self.theta, given.loglog, other.loglog)
        return Probability.from_log(given.log * expm1(rise) - (self.theta - 1) * rise)

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        x = -given.log
        target = -q.log
        extra = self.theta - 1
        start = jnp.minimum(log1p(target / x), 2 * target / (x + extra + jnp.sqrt((x + extra) ** 2 + 2 * x * target)))
        rise = increasing_root(lambda r: x * expm1(r) + extra * r - target, start)
        return Probability.from_log(-x * jnp.exp(log_expm1(self.theta * rise) * reciprocal(self.theta)))

    def base_tau(self) -> Array:
        return 1 - 1 / self.theta

    def base_tails(self) -> tuple[float, Array]:
        return 0.0, upper_tail(self.theta)

    @classmethod
    def invert_tau(cls, tau: Array) -> Sequence[Array]:
        return [1 / (1 - tau)]

    def _log_norm(self, u: Probability, v: Probability) -> Array:
        return logaddexp(self.theta * u.loglog, self.theta * v.loglog) * reciprocal(self.theta)


def norm_rise(power: Array, log_x: Array, log_y: Array) -> Array:
    """Return ``log((x**power + y**power)**(1 / power) / x)``."""
    return softplus(power * (log_y - log_x)) * reciprocal(power)


def upper_tail(theta: Array) -> Array:
    return 2 - jnp.exp2(1 / theta)
