"""Laws that are given by a table of their quantiles."""

from typing import Literal, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.distributions.base import Distribution
from jaxcop.numerics.interpolation import interpolate
from jaxcop.numerics.probability import Probability


@final
class Tabulated(Distribution):
    """A `Tabulated` joins by straight lines the quantiles at evenly spaced normal scores from ``-REACH`` to
    ``REACH``.
    """

    REACH = 7.0

    quantiles: Float[Array, "*batch k"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.quantiles)[:-1]

    def cdf(self, x: Array) -> Probability:
        scores = jnp.linspace(-self.REACH, self.REACH, len(self.quantiles), dtype=x.dtype)
        return Probability.from_normal_score(jnp.interp(x, self.quantiles, scores))

    def quantile(self, p: Probability) -> Array:
        return interpolate(self.quantiles, (p.normal_score / self.REACH + 1) * (len(self.quantiles) - 1) / 2)


@final
class Empirical(Distribution):
    """An `Empirical` joins by straight lines the first ``count`` of ``ordered``, at the probabilities k / (count + 1).

    What is left at each end is an atom on the extreme value. Entries beyond ``count`` are infinite.
    """

    ordered: Float[Array, "*batch n"]
    count: Float[Array, "*batch"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.count)

    def cdf(self, x: Array) -> Probability:
        return self._share(x, "right")

    def cdf_from_left(self, x: Array) -> Probability:
        return self._share(x, "left")

    def quantile(self, p: Probability) -> Array:
        return interpolate(self.ordered, jnp.minimum(p.value * (self.count + 1) - 1, self.count - 1))

    def _share(self, x: Array, side: Literal["left", "right"]) -> Probability:
        ordered = jnp.asarray(self.ordered)
        passed = jnp.searchsorted(ordered, x, side=side)
        between = (passed > 0) & (passed < self.count)
        low = jnp.where(between, ordered[passed - 1], 0)
        high = jnp.where(between, ordered[passed], 1)
        place = passed.astype(x.dtype) + (x - low) / (high - low)
        return Probability.of(jnp.where(between, place / (self.count + 1), (passed > 0) + 0 * x))
