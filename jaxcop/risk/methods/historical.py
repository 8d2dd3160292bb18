"""The methods that simulate from no fitted law: plain and filtered history, and a stress that settles every asset."""

from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcop.margins.process import Process
from jaxcop.numerics.ordering import marked_first
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.risk.days.history import unlisted
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.days.window import Filtering, Window
from jaxcop.risk.measures import Scenarios
from jaxcop.risk.methods.contract import Method, Simulation
from jaxcop.risk.methods.paths import for_each_path, one_day
from jaxcop.risk.methods.residuals import filter_window, innovations_of, margins_of, uniforms_of
from jaxcop.risk.plan import Plan
from jaxcop.risk.settings import Settings
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import host, poisoned, take


@final
class Historical(Method):
    """Its scenarios are the window's own returns, summed over overlapping horizons.

    Days before the listing of a held asset are left out, and so are those on which nothing held trades.
    """

    _folders: ClassVar[tuple[str, str]] = ("fits", "history")
    takes_gaps: ClassVar[bool] = True

    def draws_apart(self, settings: Settings, has_gaps: bool) -> bool:
        return has_gaps

    def scenarios(self, state: None, window: Window, simulation: Simulation) -> Scenarios:
        settings = simulation.settings
        horizon = settings.horizon
        sums = _summed(window.known, horizon)
        paths = None
        if settings.keeps == "paths":
            paths = jnp.stack([window.known[:, day : day + sums.shape[1]] for day in range(horizon)])
        if window.present is None:
            return Scenarios(sums, window.length - horizon + 1, paths=paths)
        needed = settings.valuation.needed(jnp.asarray(simulation.portfolio))[:, None]
        is_early = jnp.arange(len(window.real))[None] < jnp.asarray(window.listed)[:, None]
        unknown = jnp.any(needed & is_early, axis=0) | ~window.real
        trades = jnp.any(window.observed & (needed | ~needed.any()), axis=0)
        whole = (_summed(unknown[None].astype(sums.dtype), horizon)[0] == 0) & trades[: sums.shape[1]]
        sums, paths = take((sums, paths), np.s_[..., marked_first(whole)[0]])
        return Scenarios(poisoned(sums, whole.sum() < settings.fewest_outcomes), whole.sum(), paths=paths)

    def _windows(self, schedule: Schedule) -> Window:
        if not schedule.has_gaps:
            return schedule.windows()
        starts = np.maximum(schedule.rows - schedule.lengths, 0)
        listed = unlisted(schedule.returns).sum(axis=0) - starts[:, None]
        return schedule.windows()._replace(listed=host(listed.astype(np.int32)))

    def prepared(self, plan: Plan) -> Self:
        plan.settings.check_enough(int(plan.schedule.lengths[0]) - plan.settings.horizon + 1, "window")
        return self


def _summed(daily: Array, horizon: int) -> Array:
    return lax.reduce_window(daily, 0.0, lax.add, (1, horizon), (1, 1), "VALID")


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


@final
class Settled(Method):
    """Every asset has a shock on the only day, so the loss is known, and no model is fitted."""

    takes_gaps: ClassVar[bool] = True
    takes_stress: ClassVar[bool] = True

    @staticmethod
    def suits(plan: Plan) -> bool:
        known = sum(hold.is_return and not hold.is_range for hold in plan.held.values())
        return plan.settings.horizon == 1 and known == plan.assets

    def prepared(self, plan: Plan) -> Self:
        return self

    def scenarios(self, state: None, window: Window, simulation: Simulation) -> Scenarios:
        count = simulation.settings.fewest_outcomes
        returns = jnp.repeat(jnp.asarray(simulation.shocks)[:, None], count, axis=1)
        return Scenarios(returns, probabilities=jnp.full(count, 1 / count, returns.dtype))
