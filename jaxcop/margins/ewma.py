"""The exponentially weighted moving average of squared returns, as in RiskMetrics."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcop._words import LawName
from jaxcop.core.module import assemble
from jaxcop.core.slots import Parameter
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.normal import Normal
from jaxcop.margins import laws
from jaxcop.margins.process import ParametricProcess, Series, weighted_head
from jaxcop.margins.scalar import Row, ScalarEstimator
from jaxcop.numerics.elementary import log
from jaxcop.numerics.filters import Filter, Formula
from jaxcop.numerics.recurrence import Daily, recurrence

_DECAY = Parameter("decay", box=(0.5, 0.9999), valid=(0, 1), exclude=(0, 1))


@final
class Ewma(ParametricProcess[Array]):
    """An `Ewma` models ``r[t] = s[t] z[t]`` with ``s[t+1]**2 = decay s[t]**2 + (1 - decay) r[t]**2``.

    The variance has no long-run level, so `simulate` starts it at 1.
    """

    decay: Array
    innovation: Distribution = eqx.field(default_factory=Normal, kw_only=True)

    parameters = (_DECAY,)

    def first_state(self, variance: Array) -> Array:
        return variance

    def moments(self, state: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(state), jnp.sqrt(state)

    def advance(self, state: Array, observed: Array) -> Array:
        return _following(state, observed, self.decay)

    def history(self, series: Series) -> Array:
        return _variances(series, self.decay)


@final
class EwmaEstimator(ScalarEstimator[Ewma]):
    """Give an `Ewma` with this ``decay``, or with the most likely one if that is None.

    ``innovations`` are as in `GarchEstimator`, and their parameters are fitted.
    """

    decay: float | None = eqx.field(static=True)

    def __init__(self, decay: float | None = 0.94, innovations: LawName | Distribution = "normal") -> None:
        if decay is not None and not 0 < decay < 1:
            raise ValueError(f"decay must lie in (0, 1), such as 0.94, or be None to fit it; not {decay}.")
        self._innovations = laws.as_static(innovations)
        self.decay = None if decay is None else float(decay)

    def starts(self) -> Sequence[Sequence[Row]]:
        return [[(0.96, *_DECAY.box) if self.decay is None else (self.decay,) * 3]]

    def filter_at(self, series: Series, x: Array) -> tuple[Filter, Daily]:
        states = _variances(series, x[0])[:-1]

        def advance(states: Daily, decay: Array) -> Daily:
            return _following(states, series.values, decay)

        def term(states: Daily, *shape: Array) -> Daily:
            return self.daily_logliks(series, series.values, log(jnp.where(series.real, states, 1)), *shape)

        return Filter(Formula(lambda: states[0], ()), Formula(advance, (0,)), Formula(term, self.law_places)), states

    def model_at(self, x: Array, scale: Array, law: Distribution) -> Ewma:
        return assemble(Ewma, decay=x[0], innovation=law)


def _following(variance: Array, observed: Array, decay: Array) -> Array:
    return decay * variance + (1 - decay) * observed * observed


def _variances(series: Series, decay: Array) -> Array:
    squares = series.values * series.values
    # Over a long padding of zeros the variance would decay to 0.
    drive = (1 - decay) * jnp.where(series.real, squares, 1)
    return recurrence(decay[None], [jnp.concatenate([weighted_head(squares, series.real)[None], drive])])[0]
