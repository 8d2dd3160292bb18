"""The margins of one window, and the ranks that they leave for a copula."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcop._words import FromUniform
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.dependence.gaps import filled
from jaxcop.dependence.ranks import midranks
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.pareto import ParetoTails
from jaxcop.distributions.tables import Empirical
from jaxcop.margins.estimator import MIN_RETURNS, MarginEstimator, fit_with_states, flagged_if_run_away
from jaxcop.margins.fit import MarginFit
from jaxcop.margins.process import Process, Series
from jaxcop.numerics.ordering import marked_first
from jaxcop.risk.days import Window
from jaxcop.risk.settings import ToUniform
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import cast, pad_rows, poisoned, take

ENOUGH_RETURNS = 100
"""In a window with gaps an asset needs so many returns, or half of the window if that is less."""


class Filtering(NamedTuple):
    """It holds what the margins make of a window. Whatever a stage is not handed, it filters for itself."""

    residuals: Float[Array, "d n"] | None = None
    state: PyTree = None
    """Each asset's state on the eve of the forecast day."""


class _OwnDays(NamedTuple):
    """It holds one asset's window with any gaps closed."""

    returns: Float[Array, " n"]
    length: Int[Array, ""]
    today: Int[Array, ""]
    places: Int[Array, " n"] | None = None
    """Where each column of the window has gone."""

    @staticmethod
    def of(window: Window, returns: Float[Array, " n"], present: Bool[Array, " n"] | None) -> "_OwnDays":
        if present is None:
            return _OwnDays(returns, window.length, window.today)
        observed = present & window.real
        order, places = marked_first(observed)
        length, today = (jnp.sum(observed & (jnp.arange(len(returns)) < end), dtype=jnp.int32) for end in window[1:3])
        return _OwnDays(jnp.where(observed, returns, 0)[order], length, today, places)

    def reopened(self, daily: Float[Array, " n"]) -> Float[Array, " n"]:
        return daily if self.places is None else jnp.where(self.places < self.length, daily[self.places], 0)


def fit_margins(
    estimator: MarginEstimator, hands_on_residuals: bool, rows: int | None, window: Window
) -> tuple[MarginFit, Filtering]:
    """Fit each asset. Given a number of ``rows``, the estimator sees only so many, and no padding."""

    def asset(column: Array, series: Array, present: Array | None) -> tuple[MarginFit, Filtering]:
        own = _OwnDays.of(window, series, present)
        seen = own.returns[:rows]
        length = own.length
        if present is not None:
            is_short = length < jnp.clip(window.length // 2, MIN_RETURNS, ENOUGH_RETURNS)
            seen = poisoned(seen, is_short)
            length = jnp.maximum(length, MIN_RETURNS)
        fit, states = fit_with_states(
            estimator.of_columns(column), length, seen, jnp.ones_like(seen), window.regressors
        )
        if present is not None:
            fit = replace(fit, status_code=flagged(fit.status_code, is_short, Status.TOO_SHORT))
        residuals = own.reopened(pad_rows(jnp.asarray(fit.residuals), len(series), 0)) if hands_on_residuals else None
        return replace(fit, residuals=None, volatility=None), Filtering(residuals, take(states, own.today))

    return each(asset, jnp.arange(len(window.returns)), window.returns, window.present)


def filter_window(window: Window, margins: Process) -> Filtering:
    def asset(model: Process, series: Array, present: Array | None) -> Filtering:
        own = _OwnDays.of(window, series, present)
        filtered, states = model.filtered(Series.of(own.returns, own.length, window.regressors))
        return Filtering(own.reopened(filtered.residuals), take(states, own.today))

    return each(asset, margins, window.known, window.present)


def moments_today(window: Window, margins: Process, status: Int[Array, " d"]) -> tuple[Array, Array, Array]:
    """Give each asset's mean and volatility for the day that is forecast, and its status by then."""
    moments = each(lambda model, state: model.moments(state), margins, filter_window(window, margins).state)
    mean, volatility = cast(moments, window.returns.dtype)
    return mean, volatility, flagged_if_run_away(status, volatility, window.known)


def innovations_of(residuals: Array | None, window: Window, margins: Process, how: FromUniform) -> Distribution:
    """Give each asset's law, by whose quantiles a copula's draws return."""
    if how == "fitted":
        return margins.innovation
    ordered = jnp.sort(jnp.where(window.observed, jnp.asarray(residuals), jnp.inf), axis=1)
    counts = jnp.full(len(ordered), window.length) if window.present is None else window.observed.sum(axis=1)
    empirical = Empirical(ordered, counts.astype(ordered.dtype))
    return empirical if how == "empirical" else each(ParetoTails.of, empirical)


def uniforms_of(
    residuals: Float[Array, "d n"], window: Window, margins: Process, how: ToUniform
) -> Float[Array, "d n"]:
    """Give each residual's probability within its asset's own history. Gaps are filled in."""
    weights = window.observed.astype(residuals.dtype)
    if how == "fitted":
        u = each(lambda model, z: model.innovation.cdf(z).value, margins, residuals)
    elif window.present is None:
        u = ranked_columns(residuals, weights[0]) / (jnp.sum(weights[0]) + 1)
    else:
        u = each(midranks, residuals, weights) / (jnp.sum(weights, axis=1, keepdims=True) + 1)
    return u if window.present is None else filled(u, window.observed, window.real)
