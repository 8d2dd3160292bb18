"""A GARCH model's shocks and variances for all days at once. Without a term in the mean, both recursions are linear."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.numerics.recurrence import Daily, lagged, recurrence


class Mean(NamedTuple):
    """The terms that a model lacks are None."""

    mu: Array | None
    ar: Array | None
    ma: Array | None

    def deviations(self, returns: Daily) -> Daily:
        return returns if self.mu is None else returns - self.mu

    def shocks(self, returns: Daily) -> Daily:
        deviations = self.deviations(returns)
        surprises = deviations if self.ar is None else deviations - self.ar * lagged(deviations, 1)
        return self.through_ma([surprises])[0]

    def through_ma(self, inputs: list[Daily], reverse: bool = False) -> list[Daily]:
        return inputs if self.ma is None else recurrence(-self.ma[None], inputs, reverse)


class Variance(NamedTuple):
    """Before the first day, squared shocks and variances equal some ``level``, and half of the shocks are negative."""

    omega: Array
    alpha: Array
    gamma: Array
    beta: Array
    opens_at_level: bool
    """Whether the first day's variance is that level itself."""

    def path(self, shocks: Daily, level: Array) -> Daily:
        driven = self.omega + self.drive(shocks * shocks, shocks < 0, level)
        return recurrence(self.beta, [self.opening(driven, level)])[0]

    def drive(self, squares: Daily, negative: Array, level: Array | float) -> Daily:
        """Return what earlier squared shocks, and the days before the first, add to each variance.

        It is linear in them.
        """
        day = np.arange(len(squares))
        terms = [a * lagged(squares, i, level) for i, a in enumerate(self.alpha, 1)]
        terms += [g * lagged(jnp.where(negative, squares, 0), i, level / 2) for i, g in enumerate(self.gamma, 1)]
        terms += [(b * level) * (day < j).astype(squares.dtype) for j, b in enumerate(self.beta, 1)]
        return sum(terms, jnp.zeros_like(squares))

    def opening(self, inputs: Daily, first: Array | float) -> Daily:
        """Return the recursion's inputs, with the first day's replaced if the model opens at its level."""
        return jnp.where(np.arange(len(inputs)) == 0, first, inputs) if self.opens_at_level else inputs
