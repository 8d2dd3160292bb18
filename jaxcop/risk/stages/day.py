"""The last stage, for one day: from its fits to the risk of each portfolio."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcop.risk.days.window import Window
from jaxcop.risk.measures import Risk, Scenarios, risk_of, with_means
from jaxcop.risk.methods.contract import Method, Simulation
from jaxcop.runtime.mapping import each

_NOTICEABLE = 0.01
"""A floor decides the ES if it makes up this share of it."""


class Anchor(NamedTuple):
    """A portfolio's scenarios are scaled so that their ES becomes ``kept * ES + added``."""

    kept: Float[Array, " portfolios"]
    added: Float[Array, " portfolios"]


class Day(NamedTuple):
    row: Int[Array, ""]
    """Its place in the whole series, which seeds its draws."""
    weights: Float[Array, "portfolios d"]
    realized: Float[Array, " portfolios"]
    anchor: Anchor | None = None


class DayResults(NamedTuple):
    risk: Risk
    ruined: Bool[Array, " portfolios"] | None
    """With exact compounding, whether the floor on the loss of scenarios that lose everything sways the ES."""
    scenarios: Scenarios | None = None


def risk_of_day(method: Method, simulation: Simulation, window: Window, day: Day, fitted: PyTree) -> DayResults:
    """Return the risk of each portfolio: from one set of scenarios, unless they are aimed at it."""
    settings = simulation.settings
    simulation = simulation._replace(key=jax.random.fold_in(simulation.key, day.row))
    draw = partial(_checked_scenarios, method, method.state(fitted, window, settings), window)
    key = jax.random.fold_in(simulation.key, settings.horizon)
    is_apart = method.draws_apart(settings, window.present is not None) and not settings.shares_draws
    calm = simulation._replace(held=None, shocks=None, ranges=None)
    first = simulation if day.anchor is None else calm
    first = first._replace(portfolio=day.weights[0]) if settings.shares_draws else first
    shared = None if is_apart else draw(first)

    def of_portfolio(weights: Array, realized: Array, anchor: Anchor | None) -> DayResults:
        scenarios = shared or draw(first._replace(portfolio=weights))
        if anchor is not None:
            unstressed = risk_of(settings.for_anchor(), scenarios, key, weights, realized).es[0]
            factor = anchor.kept + jnp.where(anchor.added == 0, 0, anchor.added / unstressed)
            factor = jnp.where(factor > 0, factor, jnp.nan)
            if simulation.held is not None:
                scenarios = draw(simulation.scaled_back(factor)._replace(portfolio=weights))
            paths = None if scenarios.paths is None else factor * scenarios.paths
            scenarios = scenarios._replace(returns=factor * scenarios.returns, paths=paths)
        risk = risk_of(settings, scenarios, key, weights, realized)
        if settings.stressed:
            risk = with_means(risk, settings, scenarios.returns, scenarios.masses, weights)
        ruined = None
        if settings.valuation.can_be_ruined:
            floored = settings.valuation.floored_loss(scenarios.returns, scenarios.masses, weights)
            ruined = floored / min(settings.levels) > _NOTICEABLE * jnp.abs(risk.es).max()
        return DayResults(risk, ruined, scenarios if settings.keeps else None)

    return each(of_portfolio, day.weights, day.realized, day.anchor, width=8 if is_apart else 64)


def _checked_scenarios(method: Method, state: PyTree, window: Window, simulation: Simulation) -> Scenarios:
    scenarios = Scenarios(*method.scenarios(state, window, simulation))
    returns, _, probabilities, _ = scenarios
    if returns.ndim != 2 or len(returns) != len(window.returns):
        raise ValueError(f"Scenarios must have shape ({len(window.returns)} assets, scenarios), not {returns.shape}.")
    if probabilities is not None and (probabilities.size != returns.shape[1] or scenarios.real is not None):
        raise ValueError("Scenarios need a probability each, with 0 for those that are not real.")
    simulation.settings.check_enough(returns.shape[1], "scenarios")
    return scenarios
