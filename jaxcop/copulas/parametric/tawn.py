"""Tawn's asymmetric logistic copula."""

import math
from collections.abc import Callable, Sequence
from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcop.copulas.pair import Side
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.gumbel import norm_rise
from jaxcop.core.module import replace
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import eps, expm1, log, log1p_grown, log_near_one, tiny
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.quadrature import between, tanh_sinh


@final
class Tawn(Family):
    """`Tawn` is the copula ``-log C = (1 - psi1) x + (1 - psi2) y + ((psi1 x)**theta + (psi2 y)**theta)**(1 / theta)``.

    Here ``x = -log u`` and ``y = -log v``. Unless ``psi1 == psi2``, the order of the arguments matters.
    """

    psi1: Array
    psi2: Array
    theta: Array
    rotation: int = Family.turn()

    name = "tawn"
    parameters = (
        Parameter("psi1", (0.05, 1), valid=(0, 1)),
        Parameter("psi2", (0.05, 1), valid=(0, 1)),
        Parameter("theta", (1, 60), valid=(1, math.inf)),
    )

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        log_p, log_q = self._log_parts(u.loglog, v.loglog)
        extra = self.theta - 1
        log_norm = log_p + norm_rise(self.theta, log_p, log_q)
        norm = jnp.exp(log_norm)
        falls = (extra * (log_norm - log_p), extra * (log_norm - log_q))
        slopes = _log_slope(self.psi1, falls[0]) + _log_slope(self.psi2, falls[1])
        bend = extra * self.psi1 * self.psi2
        return (
            -self.psi1 * u.log - self.psi2 * v.log - norm + slopes + log1p_grown(bend, -sum(falls) - log_norm - slopes)
        )

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        return jnp.exp(-self._exponent(-u.log, -v.log))

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        log_p, log_q = self._log_parts(given.loglog, other.loglog)
        rise = norm_rise(self.theta, log_p, log_q)
        fall = -jnp.exp(log_p + rise) * expm1(-rise) - (1 - self.psi2) * other.log
        return Probability.from_log(_log_slope(self.psi1, (self.theta - 1) * rise) - fall)

    def base_tau(self) -> Array:
        def integrand(x: Array, y: Array) -> Array:
            log_p, log_q = self._log_parts(log(x), log(y))
            log_norm = log_p + norm_rise(self.theta, log_p, log_q)
            log_slopes = sum(
                _log_slope(psi, (self.theta - 1) * (log_norm - part))
                for psi, part in ((self.psi1, log_p), (self.psi2, log_q))
            )
            return jnp.exp(log_slopes) / self._exponent(x, y) ** 2

        return 1 - self._over_simplex(integrand)

    def base_rho(self) -> Array:
        return 12 * self._over_simplex(lambda x, y: (1 + self._exponent(x, y)) ** -2) - 3

    def base_tails(self) -> tuple[float, Array]:
        return 0.0, 2 - self._exponent(jnp.ones_like(self.theta), jnp.ones_like(self.theta))

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        """Count two if exactly one psi is 1, as in the two Tawn types of R's VineCopula."""
        return jnp.where((self.psi1 == 1) != (self.psi2 == 1), 2, 3).astype(int)

    def transposed_if(self, flag: Side) -> Self:
        psi1, psi2 = select(flag, (self.psi2, self.psi1), (self.psi1, self.psi2))
        return replace(self, psi1=psi1, psi2=psi2)

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array]:
        psi = 0.7 + 0.3 * tau
        return [psi, psi, 1 / (1 - tau / psi)]

    def _log_parts(self, log_x: Array, log_y: Array) -> tuple[Array, Array]:
        floor = eps(log_x.dtype) ** 2
        return log(self.psi1 + floor) + log_x, log(self.psi2 + floor) + log_y

    def _exponent(self, x: Array, y: Array) -> Array:
        log_p, log_q = self._log_parts(log(x), log(y))
        return (1 - self.psi1) * x + (1 - self.psi2) * y + jnp.exp(log_p + norm_rise(self.theta, log_p, log_q))

    def _over_simplex(self, integrand: Callable[[Array, Array], Array]) -> Array:
        """Return the integral along x + y = 1, split at the ridge ``psi1 x = psi2 y``."""
        nodes, remainders, weights = (part.astype(self.theta.dtype)[None] for part in tanh_sinh(101))
        ridge = (self.psi2 + 1e-12) / (self.psi1 + self.psi2 + 2e-12)
        end = jnp.zeros_like(self.theta)
        starts, stops = (Probability.of(jnp.stack(ends)[:, None]) for ends in ([end, ridge], [ridge, end + 1]))
        x, width = between(starts, stops, nodes, remainders)  # type: ignore[arg-type]
        return jnp.sum(weights * width * integrand(x.value, x.complement.value))


def _log_slope(psi: Array, fall: Array) -> Array:
    """Return ``log(1 - psi + psi exp(-fall))``, which goes on falling where the exponential underflows."""
    slope = 1 - psi + psi * jnp.exp(-fall)
    vanishing = slope < tiny(fall.dtype) ** 0.25
    return jnp.where(vanishing, -fall, log_near_one(jnp.where(vanishing, 1, slope), psi * expm1(-fall)))
