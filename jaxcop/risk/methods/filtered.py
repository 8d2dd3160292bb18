"""Filtered historical simulation."""

from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxcop.copulas.estimator import NO_STRESS
from jaxcop.margins.process import Process
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.risk.days import Window
from jaxcop.risk.filtering import filter_window, innovations_of, uniforms_of
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method, Outcome, Scenarios, Simulation
from jaxcop.risk.methods.paths import Models, for_each_path, one_day, run_scenarios
from jaxcop.risk.settings import Settings
from jaxcop.runtime.mapping import each


@final
class FilteredHistorical(Method):
    """Its scenarios are the window's whole rows of residuals, at today's means and volatilities.

    Over several days, rows are drawn at random and fed through the margins.
    """

    takes_gaps: ClassVar[bool] = True

    def prepared(self, job: Job) -> Self:
        if job.held:
            raise ValueError(NO_STRESS)
        if job.settings.horizon == 1:
            job.settings.check_enough(int(job.schedule.lengths[0]), "window")
            return self
        return super().prepared(job)

    def outcome(self, job: Job, folder: str) -> Outcome:
        margins, filtering = job.asset_margins
        windows = job.with_residuals(job.schedule.windows(), margins)
        models = Models(margins.padded_model, None, filtering)
        found = run_scenarios(job, folder, self, Simulation(job.settings, job.key), windows, job.days, models)
        return self.outcome_of(job, found, margins)

    def state(self, fitted: Models, window: Window, settings: Settings) -> Models:
        margins, _, handed = fitted
        handed = filter_window(window, margins) if handed.residuals is None else handed
        if window.present is not None:
            residuals = jnp.asarray(handed.residuals)
            laws = innovations_of(residuals, window, margins, "empirical")
            u = uniforms_of(residuals, window, margins, "ranks")
            drawn = each(lambda law, u: law.quantile(Probability.of(u)), laws, u)
            handed = handed._replace(residuals=jnp.where(window.present, residuals, drawn))
        return fitted._replace(handed=handed)

    def scenarios(self, state: Models, window: Window, simulation: Simulation) -> Scenarios:
        margins, _, (residuals, states) = state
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
