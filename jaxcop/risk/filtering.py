"""The margins of one window, and the ranks that they leave for a copula."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcop._words import FromUniform
from jaxcop.core.module import replace
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.pareto import ParetoTails
from jaxcop.distributions.tables import Empirical
from jaxcop.margins.estimator import MarginEstimator, fit_with_states, flagged_if_run_away
from jaxcop.margins.fit import MarginFit
from jaxcop.margins.process import Process, Series
from jaxcop.risk.days import Window
from jaxcop.risk.settings import ToUniform
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import cast, pad_rows, take


class Filtering(NamedTuple):
    """It holds what the margins make of a window. Whatever a stage is not handed, it filters for itself."""

    residuals: Float[Array, "d n"] | None = None
    state: PyTree = None
    """Each asset's state on the eve of the forecast day."""


def fit_margins(
    estimator: MarginEstimator, hands_on_residuals: bool, rows: int | None, window: Window
) -> tuple[MarginFit, Filtering]:
    """Fit each asset. Given a number of ``rows``, the estimator sees only so many, and no padding."""

    def asset(series: Array) -> tuple[MarginFit, Filtering]:
        seen = series[:rows]
        fit, states = fit_with_states(estimator, window.length, seen, jnp.ones_like(seen), window.regressors)
        residuals = pad_rows(jnp.asarray(fit.residuals), len(series), 0) if hands_on_residuals else None
        return replace(fit, residuals=None, volatility=None), Filtering(residuals, take(states, window.today))

    return each(asset, window.returns)


def filter_window(window: Window, margins: Process) -> Filtering:
    def asset(model: Process, series: Array) -> Filtering:
        filtered, states = model.filtered(Series.of(series, window.length, window.regressors))
        return Filtering(filtered.residuals, take(states, window.today))

    return each(asset, margins, window.known)


def moments_today(window: Window, margins: Process, status: Int[Array, " d"]) -> tuple[Array, Array, Array]:
    """Give each asset's mean and volatility for the day that is forecast, and its status by then."""
    moments = each(lambda model, state: model.moments(state), margins, filter_window(window, margins).state)
    mean, volatility = cast(moments, window.returns.dtype)
    return mean, volatility, flagged_if_run_away(status, volatility, window.known)


def innovations_of(residuals: Array | None, window: Window, margins: Process, how: FromUniform) -> Distribution:
    """Give each asset's law, by whose quantiles a copula's draws return."""
    if how == "fitted":
        return margins.innovation
    ordered = jnp.sort(jnp.where(window.real[None], jnp.asarray(residuals), jnp.inf), axis=1)
    empirical = Empirical(ordered, jnp.full(len(ordered), window.length, ordered.dtype))
    return empirical if how == "empirical" else each(ParetoTails.of, empirical)


def uniforms_of(
    residuals: Float[Array, "d n"], window: Window, margins: Process, how: ToUniform
) -> Float[Array, "d n"]:
    if how == "fitted":
        return each(lambda model, z: model.innovation.cdf(z).value, margins, residuals)
    weights = window.real.astype(residuals.dtype)
    return ranked_columns(residuals, weights) / (jnp.sum(weights) + 1)
