"""Historical simulation."""

from typing import ClassVar, Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.numerics.ordering import marked_first
from jaxcop.risk.days.history import unlisted
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.days.window import Window
from jaxcop.risk.measures import Scenarios
from jaxcop.risk.methods.contract import Method, Simulation
from jaxcop.risk.plan import Plan
from jaxcop.risk.settings import Settings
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
