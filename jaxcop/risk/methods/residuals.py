"""What the margins make of one window: its residuals, their ranks and their law."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop._words import FromUniform
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.dependence.gaps import filled
from jaxcop.dependence.ranks import midranks
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.pareto import ParetoTails
from jaxcop.distributions.tables import Empirical
from jaxcop.margins.process import Process, Series
from jaxcop.numerics.ordering import ascending, marked_first
from jaxcop.risk.days.window import Filtering, Window
from jaxcop.risk.settings import ToUniform
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import take


class OwnDays(NamedTuple):
    """`OwnDays` holds one asset's window with any gaps closed."""

    returns: Float[Array, " n"]
    length: Int[Array, ""]
    today: Int[Array, ""]
    places: Int[Array, " n"] | None = None
    """Where each column of the window has gone."""

    @staticmethod
    def of(window: Window, returns: Float[Array, " n"], present: Bool[Array, " n"] | None) -> "OwnDays":
        if present is None:
            return OwnDays(returns, window.length, window.today)
        observed = present & window.real
        order, places = marked_first(observed)
        length, today = (jnp.sum(observed & (jnp.arange(len(returns)) < end), dtype=jnp.int32) for end in window[1:3])
        return OwnDays(jnp.where(observed, returns, 0)[order], length, today, places)

    def reopened(self, daily: Float[Array, " n"]) -> Float[Array, " n"]:
        return daily if self.places is None else jnp.where(self.places < self.length, daily[self.places], 0)


def margins_of(window: Window) -> Process:
    assert window.margins is not None  # the method says that it uses them
    return window.margins


def filter_window(window: Window) -> Filtering:
    def asset(model: Process, series: Array, present: Array | None) -> Filtering:
        own = OwnDays.of(window, series, present)
        filtered, states = model.filtered(Series.of(own.returns, own.length, window.regressors))
        return Filtering(own.reopened(filtered.residuals), take(states, own.today))

    return each(asset, margins_of(window), window.known, window.present)


def innovations_of(residuals: Array | None, window: Window, how: FromUniform) -> Distribution:
    """Give each asset's law, by whose quantiles a copula's draws return."""
    if how == "fitted":
        return margins_of(window).innovation
    ordered = ascending(jnp.where(window.observed, jnp.asarray(residuals), jnp.inf))
    counts = jnp.full(len(ordered), window.length) if window.present is None else window.observed.sum(axis=1)
    empirical = Empirical(ordered, counts.astype(ordered.dtype))
    return empirical if how == "empirical" else each(ParetoTails.of, empirical)


def uniforms_of(residuals: Float[Array, "d n"], window: Window, how: ToUniform) -> Float[Array, "d n"]:
    """Give each residual's probability within its asset's own history. Gaps are filled in."""
    weights = window.observed.astype(residuals.dtype)
    if how == "fitted":
        u = each(lambda model, z: model.innovation.cdf(z).value, margins_of(window), residuals)
    elif window.present is None:
        u = ranked_columns(residuals, weights[0]) / (jnp.sum(weights[0]) + 1)
    else:
        u = each(midranks, residuals, weights) / (jnp.sum(weights, axis=1, keepdims=True) + 1)
    return u if window.present is None else filled(u, window.observed, window.real)
