"""The asymmetric power ARCH of Ding, Granger and Engle (1993)."""

import math
from collections.abc import Sequence
from typing import final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcop._words import LawName
from jaxcop.core.likelihood import Derivatives, Slopes
from jaxcop.core.module import assemble, replace
from jaxcop.core.slots import Parameter
from jaxcop.core.status import Status, flagged
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.normal import Normal
from jaxcop.margins import laws
from jaxcop.margins.process import Filtered, ParametricProcess, Series
from jaxcop.margins.scalar import ROUNDED_KINK, ConstantOrZero, Row, ScalarEstimator, mean_row
from jaxcop.numerics.elementary import log, reciprocal
from jaxcop.numerics.filters import Filter, Formula
from jaxcop.numerics.recurrence import Daily, lagged, recurrence
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import cast

_BETA = Parameter("beta", box=(0, 0.9999), valid=(0, 1))
_DELTA = Parameter("delta", box=(0.25, 4), valid=(0.05, 4))
_STARTS = ((0.04, 0.1, 0.9), (0.1, 0.1, 0.2), (0.005, 0.02, 0.985))
"""The responses to a rise and to a fall, and beta: a usual memory, almost none, and a variance that mostly drifts."""
_SOFT_ZERO = 1e-4
"""The first day's state depends on a root of each response, whose slope at 0 a search could not bear."""


@final
class Aparch(ParametricProcess[Array]):
    """An `Aparch` models ``r[t] = mu + e[t]`` with ``e[t] = s[t] z[t]``, where z has mean 0 and variance 1, and

    ``s[t+1]**delta = omega + alpha (|e[t]| - gamma e[t])**delta + beta s[t]**delta``.

    A positive gamma makes falls raise the volatility more than rises. The parameters are arch's.
    """

    mu: Array
    omega: Array
    alpha: Array
    gamma: Array
    beta: Array
    delta: Array
    innovation: Distribution = eqx.field(default_factory=Normal, kw_only=True)

    parameters = (
        Parameter("mu", (-math.inf, math.inf)),
        Parameter("omega", (0, math.inf)),
        Parameter("alpha", (0, 2)),
        Parameter("gamma", (-1, 1)),
        _BETA,
        _DELTA,
    )

    @property
    def persistence(self) -> Array:
        """Return ``beta + alpha E[(|z| - gamma z)**delta]`` for a normal z."""
        moment = jnp.exp(self.delta / 2 * math.log(2) + gammaln((self.delta + 1) / 2)) / math.sqrt(math.pi)
        return self.beta + self.alpha * moment * ((1 - self.gamma) ** self.delta + (1 + self.gamma) ** self.delta) / 2

    @property
    def long_run_variance(self) -> Array:
        return (self.omega / jnp.maximum(1 - self.persistence, 1e-3)) ** (2 / self.delta)

    def first_state(self, variance: Array) -> Array:
        return self.omega + (self.alpha + self.beta) * variance ** (self.delta / 2)

    def moments(self, state: Array) -> tuple[Array, Array]:
        return self.mu, _power(state, 1 / self.delta)

    def advance(self, state: Array, observed: Array) -> Array:
        return self._drive(observed) + self.beta * state

    def history(self, series: Series) -> Array:
        inputs = jnp.concatenate([self.first_state(series.backcast)[None], self._drive(series.values)])
        return recurrence(self.beta[None], [inputs])[0]

    def _derivatives_at(self, data: Series) -> Derivatives:
        return _AcrossKinks(super()._derivatives_at(data), self, data)

    def _drive(self, observed: Array) -> Array:
        shock = observed - self.mu
        return self.omega + self.alpha * _power(jnp.abs(shock) - self.gamma * shock, self.delta)


@final
class _AcrossKinks(Derivatives):
    """The likelihood has a kink in mu at every return, so its curvature in mu is taken over two standard errors."""

    exact: Derivatives
    model: Aparch
    series: Series

    def row_logliks(self) -> Array:
        return self.exact.row_logliks()

    def along(self, slot: Array, stage: Array, by_data: bool) -> Slopes:
        series = self.series
        model = cast(self.model, series.values.dtype)
        step = 2 * series.scale / math.sqrt(len(series.values))

        def loglik(mu: Array) -> Array:
            return jnp.sum(series.weights * replace(model, mu=mu).row_logliks(series))

        below, middle, above = jax.vmap(loglik)(model.mu + step * jnp.arange(-1, 2))
        slopes = self.exact.along(slot, stage, by_data)
        in_mu = jnp.where(slot == 0, (below - 2 * middle + above) / step**2, slopes.by_slots[0])
        return slopes._replace(by_slots=slopes.by_slots.at[0].set(in_mu))


@final
class AparchEstimator(ScalarEstimator[Aparch]):
    """Fit an `Aparch` by maximum likelihood, with delta from 0.25 to 4.

    Unlike arch it does not ask that ``alpha + beta <= 1``, which is not this model's `Aparch.persistence`.

    Parameters
    ----------
    innovations
        As in `GarchEstimator`.
    mean
        "constant" or "zero".
    min_alpha
        The least response to a fall, ``alpha (1 + gamma)**delta``. See `GarchEstimator`.
    """

    mean: ConstantOrZero = eqx.field(static=True)
    min_alpha: float = eqx.field(static=True)

    def __init__(
        self, innovations: LawName | Distribution = "t", mean: ConstantOrZero = "constant", min_alpha: float = 0.0
    ) -> None:
        check_choice(mean, "mean", get_args(ConstantOrZero))
        if not 0 <= min_alpha <= 0.5:
            raise ValueError(f"min_alpha must lie in [0, 0.5], such as 0.03, not {min_alpha}.")
        self._innovations = laws.as_static(innovations)
        self.mean = mean
        self.min_alpha = float(min_alpha)

    def starts(self) -> Sequence[Sequence[Row]]:
        # The responses to a rise and to a fall stand in for alpha and gamma, since the state is linear in them.
        return [
            [
                mean_row(self.mean),
                (1 - beta - 0.4 * (rise + fall), 1e-8, 10),
                (rise, 0, 2),
                (fall, self.min_alpha, 2),
                (beta, *_BETA.box),
                (1.4, *_DELTA.box),
            ]
            for rise, fall, beta in _STARTS
        ]

    def filter_at(self, series: Series, x: Array) -> tuple[Filter, Daily]:
        backcast = series.backcast

        def first(omega: Array, rise: Array, fall: Array, beta: Array, delta: Array) -> Array:
            alpha, _ = _alpha_and_gamma(rise + _SOFT_ZERO, fall + _SOFT_ZERO, delta)
            return omega + (alpha - _SOFT_ZERO + beta) * backcast ** (delta / 2)

        def advance(
            states: Daily, mu: Array, omega: Array, rise: Array, fall: Array, beta: Array, delta: Array
        ) -> Daily:
            shocks = series.values - mu
            squares = shocks * shocks
            sizes = squares * jnp.exp((delta / 2 - 1) * log(squares + ROUNDED_KINK))
            return omega + jnp.where(shocks > 0, rise, fall) * sizes + beta * states

        def term(states: Daily, mu: Array, delta: Array, *shape: Array) -> Daily:
            return self.daily_logliks(series, series.values - mu, 2 * reciprocal(delta) * log(states), *shape)

        drive = advance(jnp.zeros_like(series.values), *x[:6])
        (states,) = recurrence(x[4:5], [lagged(drive, 1, first(*x[1:6]))])
        formulas = (
            Formula(first, (1, 2, 3, 4, 5)),
            Formula(advance, (0, 1, 2, 3, 4, 5)),
            Formula(term, (0, 5, *self.law_places)),
        )
        return Filter(*formulas), states

    def model_at(self, x: Array, scale: Array, law: Distribution) -> Aparch:
        mu, omega, rise, fall, beta, delta = x[:6]
        alpha, gamma = _alpha_and_gamma(rise, fall, delta)
        levels = {"mu": mu * scale, "omega": omega * scale**delta}
        return assemble(Aparch, **levels, alpha=alpha, gamma=gamma, beta=beta, delta=delta, innovation=law)

    def judged(self, status: Array, model: Aparch, filtered: Filtered, series: Series) -> Array:
        drifts = (model.persistence - model.beta < 0.005) & (model.beta > 0.975)
        return flagged(status, drifts, Status.IGNORES_SHOCKS)


def _alpha_and_gamma(rise: Array, fall: Array, delta: Array) -> tuple[Array, Array]:
    up = _power(rise, 1 / delta)
    down = _power(fall, 1 / delta)
    both = up + down
    return _power(both / 2, delta), (down - up) / jnp.where(both > 0, both, 1)


def _power(size: Array, exponent: Array) -> Array:
    """Raise a number that is not negative, with finite derivatives at 0."""
    return jnp.where(size == 0, 0, jnp.exp(exponent * log(jnp.where(size == 0, 1, size))))
