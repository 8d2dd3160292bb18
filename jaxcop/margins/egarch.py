"""Nelson's (1991) exponential GARCH."""

import math
from collections.abc import Sequence
from typing import final, get_args

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcop._words import LawName
from jaxcop.core.module import assemble
from jaxcop.core.slots import Parameter, Slots
from jaxcop.core.status import Status, flagged
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.normal import Normal
from jaxcop.margins import laws
from jaxcop.margins.process import Filtered, ParametricProcess, Series
from jaxcop.margins.scalar import ROUNDED_KINK, ConstantOrZero, Row, ScalarEstimator, mean_row
from jaxcop.numerics.elementary import log
from jaxcop.numerics.filters import Filter, Formula, states_before
from jaxcop.numerics.recurrence import Daily
from jaxcop.runtime.messages import check_choice

_MEAN_SIZE = math.sqrt(2 / math.pi)
_ALPHA = Parameter("alpha", box=(-1, 2))
_GAMMA = Parameter("gamma", box=(-1, 1))
_BETA = Parameter("beta", box=(0, 0.9999), valid=(-1, 1))
_REACH = 80.0
"""The log variance is kept within this, so that a filter that has run away stays finite and can be flagged."""
_STARTS = ((0.12, -0.05, 0.96), (0.2, 0.0, 0.3))
"""(alpha, gamma, beta), for the optimum with a usual memory and the one with almost none."""


@final
class Egarch(ParametricProcess[Array]):
    """An `Egarch` models ``r[t] = mu + s[t] z[t]``, where z has mean 0 and variance 1, and ``h = log(s**2)`` follows

    ``h[t+1] = omega + alpha (|z[t]| - sqrt(2 / pi)) + gamma z[t] + beta h[t]``.

    A negative gamma makes falls raise the variance more than rises. The parameters are arch's: rugarch swaps the
    names alpha and gamma, and centres by the law's own mean of ``|z|``.
    """

    mu: Array
    omega: Array
    alpha: Array
    gamma: Array
    beta: Array
    innovation: Distribution = eqx.field(default_factory=Normal, kw_only=True)

    parameters = (
        Parameter("mu", (-math.inf, math.inf)),
        Parameter("omega", (-math.inf, math.inf)),
        _ALPHA,
        _GAMMA,
        _BETA,
    )

    @property
    def long_run_variance(self) -> Array:
        return jnp.exp(jnp.clip(self.omega / jnp.maximum(1 - self.beta, 1e-4), -_REACH, _REACH))

    def first_state(self, variance: Array) -> Array:
        return self.omega + self.beta * jnp.log(variance)

    def moments(self, state: Array) -> tuple[Array, Array]:
        return self.mu, jnp.exp(state / 2)

    def advance(self, state: Array, observed: Array) -> Array:
        shock = observed - self.mu
        following = _following(state, shock, jnp.abs(shock), self.omega, self.alpha, self.gamma, self.beta)
        return jnp.clip(following, -_REACH, _REACH)

    def _on_bound(self, slots: Slots) -> Array:
        return super()._on_bound(slots).at[self.parameters.index(_ALPHA)].max(self.alpha == 0)


@final
class EgarchEstimator(ScalarEstimator[Egarch]):
    """Fit an `Egarch` by maximum likelihood. A filter that does not forget its start has the status "unstable".

    Parameters
    ----------
    innovations
        As in `GarchEstimator`.
    mean
        "constant" or "zero".
    min_alpha
        The least alpha. Below 0, large shocks lower the variance. That often has the higher likelihood, and arch
        allows it, but such a filter can run away on new days.
    """

    mean: ConstantOrZero = eqx.field(static=True)
    min_alpha: float = eqx.field(static=True)

    def __init__(
        self, innovations: LawName | Distribution = "t", mean: ConstantOrZero = "constant", min_alpha: float = 0.0
    ) -> None:
        check_choice(mean, "mean", get_args(ConstantOrZero))
        if not -1 <= min_alpha <= 0.5:
            raise ValueError(f"min_alpha must lie in [-1, 0.5], such as 0.03, not {min_alpha}.")
        self._innovations = laws.as_static(innovations)
        self.mean = mean
        self.min_alpha = float(min_alpha)

    def starts(self) -> Sequence[Sequence[Row]]:
        sizes = (self.min_alpha, _ALPHA.box[1])
        return [
            [mean_row(self.mean), (0, -10, 10), (alpha, *sizes), (gamma, *_GAMMA.box), (beta, *_BETA.box)]
            for alpha, gamma, beta in _STARTS
        ]

    def filter_at(self, series: Series, x: Array) -> tuple[Filter, Daily]:
        log_backcast = jnp.log(series.backcast)

        def first(omega: Array, beta: Array) -> Array:
            return omega + beta * log_backcast

        def shocks_at(mu: Array) -> tuple[Daily, Daily, Array]:
            shocks = series.values - mu
            return shocks, jnp.sqrt(shocks * shocks + ROUNDED_KINK), series.real

        def step(state: Array, day: tuple[Array, Array, Array], *coefficients: Array) -> Array:
            shock, size, is_real = day
            return jnp.where(is_real, _following(state, shock, size, *coefficients), state)

        def advance(states: Daily, mu: Array, *coefficients: Array) -> Daily:
            return step(states, shocks_at(mu), *coefficients)

        def term(states: Daily, mu: Array, *shape: Array) -> Daily:
            return self.daily_logliks(series, series.values - mu, states, *shape)

        mu, omega, alpha, gamma, beta = x[:5]
        states = states_before(lambda *now: step(*now, omega, alpha, gamma, beta), first(omega, beta), shocks_at(mu))
        formulas = Formula(first, (1, 4)), Formula(advance, (0, 1, 2, 3, 4)), Formula(term, (0, *self.law_places))
        return Filter(*formulas), states

    def model_at(self, x: Array, scale: Array, law: Distribution) -> Egarch:
        mu, omega, alpha, gamma, beta = x[:5]
        omega = omega + 2 * (1 - beta) * jnp.log(scale)
        return assemble(Egarch, mu=mu * scale, omega=omega, alpha=alpha, gamma=gamma, beta=beta, innovation=law)

    def judged(self, status: Array, model: Egarch, filtered: Filtered, series: Series) -> Array:
        z = filtered.residuals
        memory = model.beta - (model.alpha * jnp.abs(z) + model.gamma * z) / 2
        remembers = jnp.sum(log(jnp.abs(memory)), where=series.real) >= 0  # its Lyapunov exponent
        drifts = (jnp.abs(model.alpha) + jnp.abs(model.gamma) < 0.01) & (model.beta > 0.98)
        return flagged(flagged(status, drifts, Status.IGNORES_SHOCKS), remembers, Status.UNSTABLE)


def _following(state: Array, shock: Array, size: Array, omega: Array, alpha: Array, gamma: Array, beta: Array) -> Array:
    return omega - alpha * _MEAN_SIZE + (alpha * size + gamma * shock) * jnp.exp(-0.5 * state) + beta * state
