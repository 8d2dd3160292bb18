"""An empirical law with generalised Pareto tails."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core.module import Module
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.tables import Empirical
from jaxcop.numerics.elementary import eps, exprel, log, log1p, log1p_ratio
from jaxcop.numerics.probability import Probability, select

_ONE_IN = 10
"""Each tail is the most extreme tenth."""
_HEAVIEST = 0.45
"""The cap on the tail index. From 0.5 the variance is infinite, and a simulated ES does not settle."""
_GRID = 40


@final
class ParetoTail(Module):
    """A `ParetoTail` is the law of the excess over a threshold."""

    threshold: Array
    scale: Array
    index: Array

    @staticmethod
    def of(descending: Float[Array, " most"], count: Array, heaviest: float = _HEAVIEST) -> "ParetoTail":
        """Fit the excess of the first ``count`` values over the next, as Zhang and Stephens (2009) do.

        Theirs is a mean over a grid, weighted by the profile likelihood, and so needs no search.
        """
        dtype = descending.dtype
        threshold = descending[count]
        excess = jnp.where(np.arange(len(descending)) < count, descending - threshold, 0)
        size = count.astype(dtype)
        largest = jnp.maximum(excess[0], eps(dtype))
        quartile = jnp.maximum(excess[count - (count + 2) // 4], 1e-3 * largest)
        steps = (1 - np.sqrt(_GRID / (np.arange(_GRID) + 0.5))).astype(dtype)
        rates = 1 / largest + steps / (3 * quartile)

        def scale_at(rate: Array) -> Array:
            return jnp.maximum(jnp.sum(excess * log1p_ratio(-rate * excess)) / size, eps(dtype))

        scales = jax.vmap(scale_at)(rates)
        rate = jnp.sum(rates * jax.nn.softmax(size * (rates * scales - jnp.log(scales))))
        scale = scale_at(rate)
        return ParetoTail(threshold, scale, jnp.minimum(-rate * scale, heaviest))

    def exceeded_with(self, share: Array) -> Array:
        """Return the value that this share of the tail exceeds."""
        rarity = -log(jnp.minimum(share, 1))
        return self.threshold + self.scale * rarity * exprel(self.index * rarity)

    def share_beyond(self, x: Array) -> Array:
        excess = jnp.maximum(x - self.threshold, 0) / self.scale
        growth = self.index * excess
        rarity = jnp.where(jnp.abs(growth) < 0.05, excess * log1p_ratio(growth), log1p(growth) / self.index)
        return jnp.where(growth > -1, jnp.exp(-rarity), 0)


@final
class ParetoTails(Distribution):
    """`ParetoTails` follows ``body`` between two thresholds, each of which is passed with the probability ``mass``."""

    body: Empirical
    falls: ParetoTail
    """The lower tail, with its sign changed."""
    rises: ParetoTail
    mass: Array

    @staticmethod
    def of(body: Empirical) -> "ParetoTails":
        total = body.count.astype(jnp.int32)
        count = total // _ONE_IN
        places = np.arange(len(body.ordered) // _ONE_IN + 1, dtype=np.int32)
        falls = ParetoTail.of(-body.ordered[places], count)
        rises = ParetoTail.of(body.ordered[jnp.maximum(total - 1 - places, 0)], count)
        return ParetoTails(body, falls, rises, (count.astype(body.count.dtype) + 1) / (body.count + 1))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.mass)

    def cdf(self, x: Array) -> Probability:
        lower = Probability.of(self.mass * self.falls.share_beyond(-x))
        upper = Probability.of(self.mass * self.rises.share_beyond(x)).complement
        return select(-x > self.falls.threshold, lower, select(x > self.rises.threshold, upper, self.body.cdf(x)))

    def quantile(self, p: Probability) -> Array:
        is_fall = p.signed > 0
        share = jnp.abs(p.signed) / self.mass
        size = select(is_fall, self.falls, self.rises).exceeded_with(share)
        return jnp.where(share < 1, jnp.where(is_fall, -size, size), self.body.quantile(p))
