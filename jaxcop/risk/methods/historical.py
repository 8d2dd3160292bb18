"""Historical simulation."""

from typing import ClassVar, Self, final

from jax import lax

from jaxcop.copulas.estimator import NO_STRESS
from jaxcop.risk.days import Window
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method, Scenarios, Simulation


@final
class Historical(Method):
    """Its scenarios are the window's own returns, summed over overlapping horizons."""

    stage: ClassVar[str] = "history"

    def scenarios(self, state: None, window: Window, simulation: Simulation) -> Scenarios:
        horizon = simulation.settings.horizon
        sums = lax.reduce_window(window.known, 0.0, lax.add, (1, horizon), (1, 1), "VALID")
        return Scenarios(sums, window.length - horizon + 1)

    def prepared(self, job: Job) -> Self:
        if job.held:
            raise ValueError(NO_STRESS)
        job.settings.check_enough(int(job.schedule.lengths[0]) - job.settings.horizon + 1, "window")
        return self
