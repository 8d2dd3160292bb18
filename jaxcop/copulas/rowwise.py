"""A pair-copula whose parameters differ from row to row."""

from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.core.module import replace
from jaxcop.numerics.probability import Probability


@final
class RowwisePair(PairCopula):
    """It is one model, although some parameters of ``pair`` have an entry for each row of the data."""

    pair: PairCopula

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def flip(self) -> Self:
        return replace(self, pair=self.pair.flip())

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        return self._beside(u).pair_log_density(u, v)

    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._beside(given).conditional_cdf(given, other, first)

    def conditional_quantile(self, given: Probability, q: Probability, first: Side) -> Probability:
        return self._beside(given).conditional_quantile(given, q, first)

    def quick_cdf(self, u: Probability, v: Probability) -> Array:
        return self._beside(u).quick_cdf(u, v)

    def _beside(self, points: Probability) -> PairCopula:
        """Give the pair with as many axes in those parameters as the points have."""
        axes = tuple(range(points.signed.ndim - 1))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axes) if np.ndim(leaf) else leaf, self.pair)
