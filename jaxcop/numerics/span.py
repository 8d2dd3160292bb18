"""Intervals of probabilities, which keep their digits near 1 as well as near 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.numerics.elementary import eps
from jaxcop.numerics.probability import Flag, Probability, select
from jaxcop.numerics.quadrature import between


class Span(NamedTuple):
    """A `Span` holds the intervals above ``lower`` and up to ``upper``. A point has equal ends."""

    upper: Probability
    lower: Probability

    @property
    def width(self) -> Array:
        across_the_half = (self.lower.signed > 0) & (self.upper.signed < 0)
        return jnp.where(across_the_half, (1 + self.upper.signed) - self.lower.signed, self._gap)

    @property
    def middle(self) -> Probability:
        return self.at(jnp.asarray(0.5, self.upper.signed.dtype), jnp.asarray(0.5, self.upper.signed.dtype))

    @property
    def is_wide(self) -> Array:
        """Tell where a difference across it is more exact than a derivative at its middle."""
        return self.width > eps(self.upper.signed.dtype) ** (1 / 3) * jnp.abs(self.middle.signed)

    @property
    def ends(self) -> Probability:
        """Return the upper and the lower end along a first axis."""
        return Probability(jnp.stack([self.upper.signed, self.lower.signed]))

    def at(self, share: Array, remainder: Array) -> Probability:
        return between(self.lower, self.upper, share, remainder)[0]

    def row(self, j: int | Array) -> "Span":
        return Span(self.upper[j], self.lower[j])

    def reflected_if(self, flag: Flag) -> "Span":
        return select(flag, Span(self.lower.complement, self.upper.complement), self)

    @property
    def _gap(self) -> Array:
        """Rounding can put the ends of a point on the wrong sides of one half."""
        return jnp.where(self.lower.signed * jnp.sign(self.upper.signed) < 0, 0, self.upper.signed - self.lower.signed)
