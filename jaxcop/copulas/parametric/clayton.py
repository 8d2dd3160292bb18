"""Clayton's copula."""

import math
from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import exprel, log1p, log1p_ratio, log1p_scaled, ordered
from jaxcop.numerics.probability import Probability


@final
class Clayton(Family):
    """`Clayton` is the copula ``C(u, v) = (u**-theta + v**-theta - 1)**(-1 / theta)``, with lower tail dependence.

    0 is independence.
    """

    theta: Array
    rotation: int = Family.turn()

    name = "clayton"
    parameters = (Parameter("theta", box=(0, 28), valid=(0, math.inf)),)

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        theta = self.theta
        low, high = ordered(-u.log, -v.log)
        return log1p(theta) + (1 + theta) * low - theta * high - (1 + 2 * theta) * self._excess(low, high)

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        low, high = ordered(-u.log, -v.log)
        return jnp.exp(-high - self._excess(low, high))

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        low, high = ordered(-given.log, -other.log)
        return Probability.from_log(-(1 + self.theta) * ((high + given.log) + self._excess(low, high)))

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        theta = self.theta
        rise = -q.log / (1 + self.theta)
        return Probability.from_log(-log1p_scaled(theta, rise * exprel(-theta * rise), theta * (rise - given.log)))

    def base_tau(self) -> Array:
        return self.theta / (self.theta + 2)

    def base_tails(self) -> tuple[Array, float]:
        return lower_tail(self.theta), 0.0

    @classmethod
    def invert_tau(cls, tau: Array) -> Sequence[Array]:
        return [2 * tau / (1 - tau)]

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array]:
        return [1.5 * tau / (1 - tau)]

    def _excess(self, low: Array, high: Array) -> Array:
        """Return ``-log C - high``, from the smaller and the larger of ``-log u`` and ``-log v``."""
        ratio = jnp.exp(self.theta * (low - high)) * low * exprel(-self.theta * low)
        return ratio * log1p_ratio(self.theta * ratio)


def lower_tail(theta: Array) -> Array:
    """Return ``2**(-1 / theta)``, with a finite derivative at 0."""
    return jnp.where(theta < 1e-4, 0 * theta, jnp.exp2(-1 / jnp.maximum(theta, 1e-5)))
