"""The generalised error distribution, with mean 0 and variance 1."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxcop.core.slots import Parameter
from jaxcop.distributions.base import Distribution
from jaxcop.numerics.elementary import log, matmul, reciprocal
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root

SHAPE = Parameter("shape", box=(1.01, 10), valid=(0.5, 10))
_NODES = 96
_ROUNDED_PEAK = 1e-10
"""The squared width over which a search sees the peak rounded, since its curvature is infinite below a shape of 2."""


@final
class Ged(Distribution):
    """The generalised error density falls as ``exp(-|x / width|**shape)``. A shape of 2 is the normal law, and 1 is
    Laplace's.
    """

    shape: Array

    parameters = (SHAPE,)

    def log_constant(self) -> Array:
        return jnp.log(self.shape / 2) - gammaln(1 / self.shape) - self._log_width

    def scaled_kernel(self, shock: Array, variance: Array) -> Array:
        square = shock * shock * reciprocal(variance)
        return -square * jnp.exp((self.shape / 2 - 1) * log(square + _ROUNDED_PEAK) - self.shape * self._log_width)

    def log_density(self, x: Array) -> Array:
        return self.log_constant() - self._power(x)

    def cdf(self, x: Array) -> Probability:
        power = self._power(x)
        return Probability.of(gammaincc(jnp.full_like(power, 1 / self.shape), power) / 2).reflected_if(x > 0)

    def quantile(self, p: Probability) -> Array:
        # The ratio to the normal score is smooth in that score's fourth root, so a few root searches serve all points.
        z = p.normal_score
        reach = 37.2 if z.dtype == np.float64 else 12.2
        angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
        scores = jnp.asarray(reach * ((np.cos(angles) + 1) / 2) ** 4, z.dtype)
        to_series = (2 / _NODES * np.cos(np.outer(np.arange(_NODES), angles))).astype(z.dtype)
        series = matmul(to_series, self._at_scores(scores) / scores)
        place = 2 * jnp.sqrt(jnp.sqrt(jnp.where(z == 0, 1, jnp.abs(z)) / reach)) - 1

        def clenshaw(later: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
            return (term + 2 * place * later[0] - later[1], later[0]), None

        (first, second), _ = lax.scan(clenshaw, (0 * place, 0 * place), series[1:], reverse=True, unroll=19)
        return z * (series[0] / 2 + place * first - second)

    @property
    def _log_width(self) -> Array:
        return (gammaln(1 / self.shape) - gammaln(3 / self.shape)) / 2

    def _power(self, x: Array) -> Array:
        size = log(jnp.where(x == 0, 1, jnp.abs(x))) - self._log_width
        return jnp.where(x == 0, 0, jnp.exp(self.shape * size))

    def _at_scores(self, z: Array) -> Array:
        """Solve for the quantiles at positive normal scores. Their power follows a gamma law."""
        order = jnp.full_like(z, 1 / self.shape)
        target = jnp.log(lax.erf(z * 0.5**0.5)) - jnp.log(lax.erfc(z * 0.5**0.5))
        smallest = float(np.log(np.finfo(z.dtype).eps))

        def excess(log_size: Array) -> Array:
            is_tiny = self.shape * log_size < smallest
            power = jnp.exp(jnp.where(is_tiny, smallest, self.shape * log_size))
            inside = jnp.where(is_tiny, jnp.exp(log_size - gammaln(1 + order)), gammainc(order, power))
            outside = jnp.where(is_tiny, 1 - inside, gammaincc(order, power))
            return jnp.log(inside) - jnp.log(outside) - target

        start = jnp.where(z > 1, order * jnp.log(z * z / 2), jnp.log(z) - 0.7)
        largest = float(np.log(-np.log(np.finfo(z.dtype).tiny)))
        return jnp.exp(increasing_root(excess, start, (-60.0, largest / self.shape)) + self._log_width)
