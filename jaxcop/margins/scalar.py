"""Fitting a volatility model whose state is one number."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Literal, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop._words import LawName
from jaxcop.core.fit import Fit
from jaxcop.core.status import status_of
from jaxcop.distributions.base import Distribution
from jaxcop.margins import laws
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.process import Filtered, Process, Series
from jaxcop.numerics.filters import Filter, quadratic
from jaxcop.numerics.newton import Optimum, Quadratic, maximize
from jaxcop.numerics.recurrence import Daily
from jaxcop.numerics.starts import best_from

P = TypeVar("P", bound=Process)
ConstantOrZero = Literal["constant", "zero"]
Row = tuple[float, ...]
"""A parameter's start, lower bound and upper bound."""

ROUNDED_KINK = 1e-5
"""The squared width, in standard deviations, over which a search sees the kink of ``|shock|`` rounded."""


class ScalarEstimator(MarginEstimator[P]):
    """A subclass describes its search on returns with a standard deviation of 1. The law's parameters come last."""

    _innovations: laws.StaticLaw = eqx.field(static=True)

    @abstractmethod
    def starts(self) -> Sequence[Sequence[Row]]:
        """Give each start as a row for each of the model's own parameters."""

    @abstractmethod
    def filter_at(self, series: Series, x: Float[Array, " p"]) -> tuple[Filter, Daily]:
        """Return the formulas, and each day's state at this point of the search."""

    @abstractmethod
    def model_at(self, x: Float[Array, " p"], scale: Array, law: Distribution) -> P:
        """Return the model of returns that are ``scale`` times as large."""

    def judged(self, status: Array, model: P, filtered: Filtered, series: Series) -> Array:
        """Add to the search's status whatever is wrong with the model that it found."""
        return status

    @property
    def innovations(self) -> LawName | Distribution:
        return laws.as_chosen(self._innovations)

    maximises = "joint"
    honours_weights = True

    @property
    def held_slots(self) -> Bool[Array, " slots"]:
        return jnp.asarray([low == high for _, low, high in self.starts()[0]])

    @property
    def law_places(self) -> tuple[int, ...]:
        first = len(self.starts()[0])
        return tuple(range(first, first + len(laws.starting_law(self._innovations).parameters)))

    def daily_logliks(self, series: Series, shocks: Daily, log_variances: Daily, *shape: Array) -> Daily:
        """Give each day's weighted term."""
        law = laws.law_at(laws.starting_law(self._innovations), *shape)
        kernel = law.scaled_kernel(shocks * jnp.exp(-0.5 * log_variances), jnp.ones((), shocks.dtype))
        return series.weights * (kernel - 0.5 * log_variances + law.log_constant())

    def fit_one(self, series: Series, /) -> Fit[P]:
        scale = series.scale
        standard = Series(series.values / scale, series.weights, series.length)
        law = laws.starting_law(self._innovations)
        table = np.array([[*rows, *laws.search_rows(law)] for rows in self.starts()], scale.dtype)
        lower, upper = jnp.asarray(table[0, :, 1]), jnp.asarray(table[0, :, 2])
        nobs = jnp.sum(series.weights)

        def evaluate(x: Array, floor: Array | None = None) -> Quadratic:
            return quadratic(*self.filter_at(standard, x), x, floor)

        def search(start: Array, known: Array | None) -> Optimum:
            return maximize(evaluate, start, lower, upper, size=nobs, max_steps=150, screened=evaluate, known=known)

        optimum = best_from(search, jnp.asarray(table[..., 0]))
        fitted_law = laws.law_at(law, *(optimum.x[i] for i in self.law_places))
        model = self.model_at(optimum.x, scale, fitted_law)
        filtered, _ = model.filtered(series)
        loglik = jnp.sum(jnp.where(series.real, series.weights * filtered.loglik, 0))
        status = self.judged(status_of(optimum), model, filtered, series)
        return Fit(model, loglik, nobs, jnp.sum(lower < upper), status)


def mean_row(mean: ConstantOrZero) -> Row:
    return (0, -10, 10) if mean == "constant" else (0, 0, 0)
