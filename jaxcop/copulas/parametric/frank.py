"""Frank's copula."""

import math
from collections.abc import Sequence
from functools import cache
from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.parametric.family import Family
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import exprel, log, log1p_ratio, log1p_scaled, ordered, reciprocal
from jaxcop.numerics.polynomial import Polynomial
from jaxcop.numerics.probability import Probability


@final
class Frank(Family):
    """`Frank` is the copula ``C = -log(1 + expm1(-theta u) expm1(-theta v) / expm1(-theta)) / theta``.

    0 is independence.
    """

    theta: Array

    name = "frank"
    parameters = (Parameter("theta", box=(-35, 35), valid=(-math.inf, math.inf)),)

    # A negative theta is the positive one with the first argument reflected.

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        size = self._size
        u = u.reflected_if(self.theta < 0)
        below, above, low = self._odds(u, v)
        return log(exprel(-size)) - size * (u.value + v.value - 2 * low) - 2 * log(below + above)

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        size = self._size
        x = u.value
        y = v.value
        ratio = x * exprel(-size * x) * y * exprel(-size * y) / exprel(-size)
        below, above, low = self._odds(u, v)
        near = size * ratio < 0.5
        far = low - log((below + above) / exprel(-size)) / jnp.where(near, 1, size)
        positive = jnp.where(near, ratio * log1p_ratio(jnp.where(near, -size * ratio, 0)), far)
        return jnp.where(self.theta < 0, log1p_scaled(size, ratio, size * (x - v.complement.value)), positive)

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        below, above, _ = self._odds(given.reflected_if(self.theta < 0), other)
        share = reciprocal(below + above)
        return Probability.from_tails(below * share, above * share)

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        size = self._size
        given = given.reflected_if(self.theta < 0)
        # The copula is radially symmetric, so solve for whichever tail of the answer is smaller.
        below, above, _ = self._odds(given, Probability(jnp.full_like(q.signed, 0.5)))
        upper = q.value * above > q.complement.value * below
        u = given.reflected_if(upper)
        q = q.reflected_if(upper)
        ratio = q.value * exprel(-size) / (q.value * jnp.exp(-size * u.complement.value) + q.complement.value)
        return Probability.of(log1p_scaled(size, ratio, size * u.value)).reflected_if(upper)

    def base_tau(self) -> Array:
        small = self._size < 2
        k = np.arange(1, 21, dtype=self.theta.dtype)
        x = jnp.where(small, 2, self._size)
        near = jnp.where(small, self.theta, 0)
        debye = math.pi**2 / 6 - jnp.sum(jnp.exp(-k * x) * (x / k + 1 / k**2))
        return jnp.where(small, near * _tau_series()(near**2), jnp.sign(self.theta) * (1 - 4 / x + 4 * debye / x**2))

    def base_tails(self) -> tuple[float, float]:
        return 0.0, 0.0

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array]:
        size = jnp.abs(tau)
        return [tau * (9 - 8.4 * size + 3.4 * size**2) / (1 - size)]

    @property
    def _size(self) -> Array:
        return jnp.where(self.theta < 0, -self.theta, self.theta)

    def _odds(self, u: Probability, v: Probability) -> tuple[Array, Array, Array]:
        """Return numbers in the ratio h : 1 - h for a positive theta, and the smaller argument, which scales them."""
        size = self._size
        rest = v.complement.value
        low = ordered(u.value, v.value)[0]
        below = v.value * exprel(-size * v.value) * jnp.exp(-size * (u.value - low))
        return below, rest * exprel(-size * rest) * jnp.exp(-size * (v.value - low)), low


@cache
def _tau_series() -> Polynomial:
    from scipy.special import zeta

    return Polynomial(
        [8 * (-1) ** (k + 1) * zeta(2 * k) / (2 * math.pi) ** (2 * k) / (2 * k + 1) for k in range(1, 19)]
    )
