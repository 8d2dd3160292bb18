"""The BB6 (Joe-Gumbel) copula."""

import math
from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.generator import (
    from_log_generator,
    log_generator,
    log_slope_drop,
    log_steepness,
    solve_rise,
)
from jaxcop.copulas.parametric.gumbel import norm_rise, upper_tail
from jaxcop.copulas.parametric.joe import Joe
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import log, log_expm1
from jaxcop.numerics.probability import Probability


@final
class BB6(Family):
    """`BB6` is the Archimedean copula with generator ``(-log(1 - (1 - t)**theta))**delta``, with upper tail
    dependence.
    """

    theta: Array
    delta: Array
    rotation: int = Family.turn()

    name = "bb6"
    parameters = (Parameter("theta", (1, 6), valid=(1, math.inf)), Parameter("delta", (1, 8), valid=(1, math.inf)))

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        theta = self.theta
        delta = self.delta
        log_x = self._log_generator(u)
        log_y = self._log_generator(v)
        rise = norm_rise(delta, log_x, log_y)
        log_norm = log_x + rise
        log_jacobian = log(theta) + (theta - 1) * v.complement.log + jnp.exp(log_y) - log_y
        steepness = log_steepness(theta, log_norm, 1.0, delta - 1)
        return -self._fall(log_x, rise) + steepness + delta * (log_y - log_norm) + log_jacobian

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        log_x = self._log_generator(u)
        return from_log_generator(self.theta, log_x + norm_rise(self.delta, log_x, self._log_generator(v))).value

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        log_x = self._log_generator(given)
        return Probability.from_log(-self._fall(log_x, norm_rise(self.delta, log_x, self._log_generator(other))))

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        log_x = self._log_generator(given)
        rise = solve_rise(self.theta, log_x, 1.0, self.delta - 1, -q.log)
        return from_log_generator(self.theta, log_x + log_expm1(self.delta * rise) / self.delta)

    def base_tau(self) -> Array:
        return 1 - (1 - Joe._unchecked([self.theta]).base_tau()) / self.delta

    def base_tails(self) -> tuple[float, Array]:
        return 0.0, upper_tail(self.theta * self.delta)

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array | float]:
        return [1.0, 1 / (1 - tau)]

    def _log_generator(self, u: Probability) -> Array:
        return log_generator(self.theta * u.complement.log)

    def _fall(self, log_x: Array, rise: Array) -> Array:
        increase, drop = log_slope_drop(self.theta, log_x, rise)
        return increase + drop + (self.delta - 1) * rise
