"""The BB8 (Joe-Frank) copula."""

import math
from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.gumbel import upper_tail
from jaxcop.copulas.parametric.joe import joe_cdf, joe_hfunc, joe_logpdf, joe_odds
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import (
    expm1,
    log,
    log1mexp,
    log1p,
    log_near_one,
    reciprocal,
    softplus,
    tiny,
)
from jaxcop.numerics.probability import Probability


@final
class BB8(Family):
    """`BB8` is the Archimedean copula with generator ``-log((1 - (1 - delta t)**theta) / (1 - (1 - delta)**theta))``.

    It is Joe's copula on the square up to ``delta``, so the formulas are Joe's at changed arguments.
    """

    theta: Array
    delta: Array
    rotation: int = Family.turn()

    name = "bb8"
    # The likelihood has no second derivative at delta = 1, so the search stops just short of it.
    parameters = (
        Parameter("theta", (1, 8), valid=(1, math.inf)),
        Parameter("delta", (1e-4, 1 - 1e-6), valid=(0, 1), exclude=(0,)),
    )

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        b = self._log_upper(v)
        log_mass = log1mexp(self._least)
        jacobian = (1 - reciprocal(self.theta)) * (self._power(v) - b) + log(self.delta) - log_mass
        return joe_logpdf(self.theta, self._power(u), b) + jacobian

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        return joe_cdf(self.theta, self._power(u), -softplus(-self._odds(v))) / self.delta

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        return joe_hfunc(self.theta, self._power(given), self._odds(other))

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        odds = joe_odds(self.theta, self._power(given), q)
        log_mass = log1mexp(self._least)
        gap = softplus(log_mass - softplus(-odds) - self._least)
        lower = jnp.exp(log_mass - softplus(odds))
        power = jnp.where(lower < 0.5, log1p(-jnp.minimum(lower, 0.6)), self._least + gap) / self.theta
        return Probability.from_tails(
            -expm1(power) / self.delta, -jnp.exp(power) * expm1(-gap / self.theta) / self.delta
        )

    def base_tails(self) -> tuple[float, Array]:
        return 0.0, jnp.where(self.delta == 1, upper_tail(self.theta), 0)

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array | float]:
        return [1 + 3.5 * tau / (1 - tau), 0.75]

    @property
    def _rest(self) -> Array:
        return 1 - self.delta + tiny(self.delta.dtype)

    @property
    def _least(self) -> Array:
        """Return `_power` at 1."""
        return self.theta * log_near_one(self._rest, -self.delta)

    def _power(self, u: Probability) -> Array:
        """Return ``log((1 - delta u)**theta)``."""
        return self.theta * log_near_one(self._rest + self.delta * u.complement.value, -self.delta * u.value)

    def _log_upper(self, v: Probability) -> Array:
        """Return ``log(1 - exp(-generator))``."""
        gap = self.theta * log1p(self.delta * v.complement.value * reciprocal(self._rest))
        return self._power(v) + log1mexp(-gap) - log1mexp(self._least)

    def _odds(self, v: Probability) -> Array:
        return self._log_upper(v) - log1mexp(self._power(v)) + log1mexp(self._least)
