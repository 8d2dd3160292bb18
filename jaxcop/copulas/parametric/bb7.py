"""The BB7 (Joe-Clayton) copula."""

import math
from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.clayton import lower_tail
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.generator import (
    from_log_generator,
    log_generator,
    log_slope_drop,
    log_steepness,
    solve_rise,
)
from jaxcop.copulas.parametric.gumbel import upper_tail
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import at_least, exprel, log, log_expm1, softplus
from jaxcop.numerics.probability import Probability


@final
class BB7(Family):
    """`BB7` is the Archimedean copula with generator ``(1 - (1 - t)**theta)**-delta - 1``, dependent in both tails."""

    theta: Array
    delta: Array
    rotation: int = Family.turn()

    name = "bb7"
    parameters = (
        Parameter("theta", (1, 6), valid=(1, math.inf)),
        Parameter("delta", (0.01, 25), valid=(0, math.inf), exclude=(0,)),
    )

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        theta = self.theta
        delta = self.delta
        log_x = self._log_generator(u)
        log_y = self._log_generator(v)
        rise = self._rise(log_x, log_y)
        log_sum = log_x + rise
        y = jnp.exp(log_y)
        log_jacobian = delta * (y - jnp.exp(log_sum)) - log_sum + log(theta) + (theta - 1) * v.complement.log + y
        return -self._fall(log_x, rise) + log_steepness(theta, log_sum, 1 + delta, 0.0) + log_jacobian

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        log_x = self._log_generator(u)
        return from_log_generator(self.theta, log_x + self._rise(log_x, self._log_generator(v))).value

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        log_x = self._log_generator(given)
        return Probability.from_log(-self._fall(log_x, self._rise(log_x, self._log_generator(other))))

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        log_x = self._log_generator(given)
        rise = solve_rise(self.theta, log_x, 1 + self.delta, 0.0, -q.log)
        return from_log_generator(self.theta, self._tilted(log_x + log_expm1(rise), jnp.exp(log_x)))

    def base_tails(self) -> tuple[Array, Array]:
        return lower_tail(self.delta), upper_tail(self.theta)

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array]:
        return [1 + 0.9 * tau / (1 - tau), 1.1 * tau / (1 - tau)]

    def _log_generator(self, u: Probability) -> Array:
        return log_generator(self.theta * u.complement.log)

    def _tilted(self, log_y: Array, tilt: Array) -> Array:
        """Return the log of ``log1p(expm1(delta y) exp(delta tilt)) / delta``."""
        y = jnp.exp(log_y)
        log_delta = log(self.delta)
        inner = log_delta + log_y + log(exprel(-self.delta * y)) + self.delta * (y + tilt)
        return jnp.where(inner < -40, inner, log(softplus(at_least(inner, -40)))) - log_delta

    def _rise(self, log_x: Array, log_y: Array) -> Array:
        return softplus(self._tilted(log_y, -jnp.exp(log_x)) - log_x)

    def _fall(self, log_x: Array, rise: Array) -> Array:
        increase, drop = log_slope_drop(self.theta, log_x, rise)
        return (1 + self.delta) * increase + drop
