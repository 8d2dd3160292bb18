"""The work on one window, in three stages that are each compiled once and mapped over all the days."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.copulas.estimator import Estimator, guarded_fit
from jaxcop.copulas.rows import block_length
from jaxcop.core.fit import Fit
from jaxcop.core.model import assemble, replace
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.distributions.innovations import Empirical
from jaxcop.margins.garch.estimator import GarchEstimator, fit_with_states
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import shifted, uniforms
from jaxcop.risk.measures import Risk, portfolio_risk
from jaxcop.risk.settings import Settings
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import take


class Window(NamedTuple):
    returns: Array
    """Of shape (d, n). Columns from ``length`` on are not to be read."""
    length: Array
    today: Array
    """The column that is forecast, which is ``length`` unless the forecast is in-sample."""

    @property
    def real(self) -> Array:
        return jnp.arange(self.returns.shape[1]) < self.length

    @property
    def known(self) -> Array:
        return jnp.where(self.real[None], self.returns, 0)


class Day(NamedTuple):
    row: Array
    """Its place in the whole series, which seeds its draws."""
    weights: Array
    realized: Array


class Randomness(NamedTuple):
    key: Array
    sobol: Array | None
    held: Array | None
    """The probability at which each variable is held on the first day, or NaN."""


class Filtering(NamedTuple):
    """What the margins make of a window. Whatever a stage is not handed, it filters for itself."""

    residuals: Any = None
    """Each asset's standardised residuals."""
    state: Any = None
    """Each asset's state on the eve of the forecast day."""


def fit_margins(estimator: GarchEstimator, hands_on_residuals: bool, window: Window) -> tuple[Fit, Filtering]:
    def asset(series: Array) -> tuple[Fit, Filtering]:
        fit, states = fit_with_states(estimator, window.length, series, jnp.ones_like(series))
        filtering = Filtering(fit.residuals if hands_on_residuals else None, take(states, window.today))
        return replace(fit, residuals=None, volatility=None), filtering

    return each(asset, window.returns)


def filter_window(window: Window, margins: Any) -> Filtering:
    def asset(model: Any, series: Array) -> Filtering:
        filtered, states = model._filtered(series, window.length)
        return Filtering(filtered.residuals, take(states, window.today))

    return each(asset, margins, window.known)


def fit_copula(estimator: Estimator, to_uniform: str, window: Window, margins: Any, handed: Filtering) -> Fit:
    residuals = filter_window(window, margins).residuals if handed.residuals is None else handed.residuals
    weights = window.real.astype(window.returns.dtype)
    if to_uniform == "ranks":
        u = ranked_columns(residuals, weights) / (jnp.sum(weights) + 1)
    else:
        u = each(lambda model, z: model._innovation.cdf(z).value, margins, residuals)
    fit = guarded_fit(estimator, u.T, weights)
    return assemble(
        Fit, **{name: getattr(fit, name) for name in ("padded_model", "loglik", "nobs", "n_parameters", "status_code")}
    )


def simulate(
    settings: Settings, randomness: Randomness, window: Window, day: Day, margins: Any, copula: Any, handed: Filtering
) -> Risk:
    """The risk of each portfolio, from one set of simulated paths."""
    (dim, _), dtype, key = window.returns.shape, window.returns.dtype, jax.random.fold_in(randomness.key, day.row)
    lacking = handed.state is None or (handed.residuals is None and settings.from_uniform == "empirical")
    residuals, states = filter_window(window, margins) if lacking else handed
    innovations = margins._innovation
    if settings.from_uniform == "empirical":
        ordered = jnp.sort(jnp.where(window.real[None], residuals, jnp.inf), axis=1)
        innovations = Empirical(ordered, jnp.full(dim, window.length, dtype))
    columns = dim if copula is None else copula._noise_dim

    def draw(step: Array, rows: Array) -> Probability:
        own = jax.random.fold_in(key, step)
        if randomness.sobol is None:
            noise = uniforms(own, rows, columns, dtype)
        else:
            noise = shifted(
                own, lax.dynamic_slice_in_dim(randomness.sobol[rows], step * columns, columns, axis=1), dtype
            )
        if randomness.held is not None:
            held = ~jnp.isnan(randomness.held) & (step == 0)
            return copula._given(
                Probability(jnp.where(held[:, None], Probability.of(randomness.held).signed[:, None], noise.signed)),
                held,
            )
        return noise if copula is None else copula._from_uniforms(noise)

    def advance(rows: Array, states: Any, step: Array) -> tuple[Any, Array]:
        def asset(model: Any, innovation: Any, state: Any, u: Probability) -> tuple[Any, Array]:
            mean, volatility = model._moments(state)
            simulated = mean + volatility * stored(innovation.quantile(u))
            return model._advance(state, simulated) if settings.horizon > 1 else state, simulated

        return each(asset, margins, innovations, states, draw(step, rows))

    def paths(rows: Array) -> Array:
        if settings.horizon == 1:
            return advance(rows, states, jnp.int32(0))[1]
        spread = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[:, None], (dim, len(rows))), states)
        return lax.scan(partial(advance, rows), spread, jnp.arange(settings.horizon, dtype=jnp.int32))[1].sum(axis=0)

    blocks = -(-settings.draws // block_length())
    rows = jnp.arange(blocks * 16 * -(-settings.draws // (16 * blocks)), dtype=jnp.int32).reshape(blocks, -1)
    scenarios = lax.map(paths, rows).transpose(1, 0, 2).reshape(dim, -1)[:, : settings.draws]
    return _of_portfolios(settings, scenarios, settings.draws, key, day)


def replay(settings: Settings, randomness: Randomness, window: Window, day: Day) -> Risk:
    """Historical simulation: the scenarios are the window's own returns, summed over overlapping horizons."""
    sums = lax.reduce_window(window.known, 0.0, lax.add, (1, settings.horizon), (1, 1), "VALID")
    key = jax.random.fold_in(randomness.key, day.row)
    return _of_portfolios(settings, sums, window.length - settings.horizon + 1, key, day)


def _of_portfolios(settings: Settings, scenarios: Array, count: Any, key: Array, day: Day) -> Risk:
    key = jax.random.fold_in(key, settings.horizon)
    return each(partial(portfolio_risk, settings, scenarios, count, key), day.weights, day.realized, width=64)
