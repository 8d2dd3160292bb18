"""Filtered historical simulation."""

from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxcop.margins.process import Process
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.risk.days.window import Filtering, Window
from jaxcop.risk.measures import Scenarios
from jaxcop.risk.methods.contract import Method, Simulation
from jaxcop.risk.methods.paths import for_each_path, one_day
from jaxcop.risk.methods.residuals import filter_window, innovations_of, margins_of, uniforms_of
from jaxcop.risk.plan import Plan
from jaxcop.risk.settings import Settings
from jaxcop.runtime.mapping import each


@final
class FilteredHistorical(Method):
    """Its scenarios are the window's whole rows of residuals, at today's means and volatilities.

    Over several days, rows are drawn at random and fed through the margins.
    """

    takes_gaps: ClassVar[bool] = True
    uses_margins: ClassVar[bool] = True

    def prepared(self, plan: Plan) -> Self:
        if plan.settings.horizon > 1:
            return super().prepared(plan)
        plan.settings.check_enough(int(plan.schedule.lengths[0]), "window")
        return self

    def state(self, fitted: None, window: Window, settings: Settings) -> Filtering:
        handed = filter_window(window) if window.handed.residuals is None else window.handed
        if window.present is None:
            return handed
        residuals = jnp.asarray(handed.residuals)
        laws = innovations_of(residuals, window, "empirical")
        drawn = each(lambda law, u: law.quantile(Probability.of(u)), laws, uniforms_of(residuals, window, "ranks"))
        return handed._replace(residuals=jnp.where(window.present, residuals, drawn))

    def scenarios(self, state: Filtering, window: Window, simulation: Simulation) -> Scenarios:
        margins = margins_of(window)
        residuals, states = state
        residuals = jnp.where(window.real[None], jnp.asarray(residuals), 0)
        settings = simulation.settings
        if settings.horizon == 1:
            return Scenarios(each(_returns, margins, states, residuals), window.length)

        def day(states: PyTree, step: Array) -> tuple[PyTree, Array]:
            key = jax.random.fold_in(simulation.key, step)
            place = uniforms(key, jnp.arange(settings.draws), 1, residuals.dtype).value[0]
            rows = jnp.minimum((place * window.length).astype(jnp.int32), window.length - 1)
            return each(jax.vmap(one_day, (None, 0, 0)), margins, states, residuals[:, rows])

        steps = jnp.arange(settings.horizon, dtype=jnp.int32)
        daily = lax.scan(day, for_each_path(states, settings.draws), steps)[1]
        return Scenarios(daily.sum(axis=0), paths=daily if settings.keeps == "paths" else None)


def _returns(model: Process, state: PyTree, residuals: Array) -> Array:
    mean, volatility = model.moments(state)
    return mean + volatility * residuals
