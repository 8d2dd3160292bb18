"""The BB1 (Clayton-Gumbel) copula."""

import math
from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.clayton import lower_tail
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.gumbel import norm_rise, upper_tail
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import expm1, exprel, log, log1p_scaled, log_expm1, reciprocal, softplus
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root


@final
class BB1(Family):
    """`BB1` is the Archimedean copula with generator ``(t**-theta - 1)**delta``, with dependence in both tails."""

    theta: Array
    delta: Array
    rotation: int = Family.turn()

    name = "bb1"
    parameters = (Parameter("theta", (0, 7), valid=(0, math.inf)), Parameter("delta", (1, 7), valid=(1, math.inf)))

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        theta = self.theta
        delta = self.delta
        log_x = self._log_generator(u)
        log_y = self._log_generator(v)
        rise = norm_rise(delta, log_x, log_y)
        log_norm = log_x + rise
        steepness = (1 + theta) * reciprocal(theta + jnp.exp(-log_norm)) + delta - 1
        return -self._fall(u, rise) + log(steepness) + delta * (log_y - log_norm) - log_y - (1 + theta) * v.log

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        log_x = self._log_generator(u)
        return self._inverse_generator(log_x + norm_rise(self.delta, log_x, self._log_generator(v))).value

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        rise = norm_rise(self.delta, self._log_generator(given), self._log_generator(other))
        return Probability.from_log(-self._fall(given, rise))

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        theta = self.theta
        target = -q.log
        share = self._share(given)
        gain = target / (1 + theta)
        alone = softplus(theta * gain + log(gain * exprel(-theta * gain)) - log(share))
        start = jnp.minimum(alone, target / ((1 + theta) * share + self.delta - 1))
        rise = increasing_root(lambda r: self._fall(given, r) - target, start)
        return self._inverse_generator(self._log_generator(given) + log_expm1(self.delta * rise) / self.delta)

    def base_tau(self) -> Array:
        return 1 - 2 / (self.delta * (self.theta + 2))

    def base_tails(self) -> tuple[Array, Array]:
        return lower_tail(self.theta * self.delta), upper_tail(self.delta)

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array]:
        delta = 1 / jnp.sqrt(1 - tau)
        return [2 * (delta - 1), delta]

    def _share(self, u: Probability) -> Array:
        """Return ``x / (1 + theta x)`` for Clayton's generator ``x = (u**-theta - 1) / theta``."""
        return -u.log * exprel(self.theta * u.log)

    def _log_generator(self, u: Probability) -> Array:
        return log(self._share(u)) - self.theta * u.log

    def _inverse_generator(self, log_x: Array) -> Probability:
        return Probability.from_log(-log1p_scaled(self.theta, jnp.ones_like(log_x), log_x))

    def _fall(self, given: Probability, rise: Array) -> Array:
        """Return ``-log h`` when the other variable raises the log generator by ``rise``."""
        gain = log1p_scaled(self.theta, -self._share(given) * expm1(-rise), rise)
        return (1 + self.theta) * gain + (self.delta - 1) * rise
