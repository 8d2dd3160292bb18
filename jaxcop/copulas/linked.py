"""Pair-copulas whose first parameter follows something: covariates, the conditioning values, or the past."""

from abc import abstractmethod
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability


class LinkedPair(PairCopula):
    """A subclass says which member of a family it is at each row of a sample, and which one stands for it elsewhere."""

    @abstractmethod
    def _family_at(self, sample: Sample) -> PairCopula:
        """Return the family with an entry of its first parameter for each row."""

    @property
    @abstractmethod
    def _typical(self) -> PairCopula:
        """Return the member whose measures of dependence a summary shows."""

    @property
    def _alone(self) -> PairCopula:
        """Return the copula that it is without any rows, or raise if there is none."""
        return self._typical

    def _at_rows(self, sample: Sample) -> PairCopula:
        return _AtRows(self._family_at(sample))

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return self._at_rows(data).row_logliks(data)

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        return self._alone.pair_log_density(u, v)

    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._alone.conditional_cdf(given, other, first)

    def compute_tau(self, dtype: DTypeLike) -> Array:
        return self._typical.compute_tau(dtype)

    def compute_rho(self, dtype: DTypeLike) -> Array:
        return self._typical.compute_rho(dtype)

    def corner_tails(self, dtype: DTypeLike) -> Array:
        return self._typical.corner_tails(dtype)


@final
class _AtRows(PairCopula):
    """One model, although some parameters of ``pair`` have an entry for each row of the data."""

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

    def conditional_quantile(self, given: Probability, q: Probability, first: Side) -> Probability:  # type: ignore[override]
        return self._beside(given).conditional_quantile(given, q, first)

    def _quick_cdf(self, u: Probability, v: Probability) -> Array:
        return self._beside(u)._quick_cdf(u, v)

    def _beside(self, points: Probability) -> PairCopula:
        """Return the pair with as many axes in those parameters as the points have."""
        axes = tuple(range(points.signed.ndim - 1))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axes) if np.ndim(leaf) else leaf, self.pair)
