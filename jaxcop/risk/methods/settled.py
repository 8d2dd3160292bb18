"""A stress scenario that leaves nothing to chance."""

from typing import ClassVar, Self, final

import jax.numpy as jnp

from jaxcop.risk.days.window import Window
from jaxcop.risk.measures import Scenarios
from jaxcop.risk.methods.contract import Method, Simulation
from jaxcop.risk.plan import Plan


@final
class Settled(Method):
    """Every asset has a shock on the only day, so the loss is known, and no model is fitted."""

    takes_gaps: ClassVar[bool] = True
    takes_stress: ClassVar[bool] = True

    @staticmethod
    def suits(plan: Plan) -> bool:
        return plan.settings.horizon == 1 and sum(hold.is_return for hold in plan.held.values()) == plan.assets

    def prepared(self, plan: Plan) -> Self:
        return self

    def scenarios(self, state: None, window: Window, simulation: Simulation) -> Scenarios:
        count = simulation.settings.fewest_outcomes
        returns = jnp.repeat(jnp.asarray(simulation.shocks)[:, None], count, axis=1)
        return Scenarios(returns, probabilities=jnp.full(count, 1 / count, returns.dtype))
