"""Simulating returns day by day from volatility models, whose innovations a copula may join."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Int, PyTree

from jaxcop.copulas.base import RankModel
from jaxcop.copulas.process import CopulaProcess, as_process, noise_dim
from jaxcop.dependence.sample import Sample
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.tables import Empirical
from jaxcop.margins.process import Process
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.random import shifted, sobol_points, uniforms
from jaxcop.risk.days import Day, Window
from jaxcop.risk.filtering import Filtering, filter_window, uniforms_of
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import DayResults, Method, Scenarios, Simulation, risk_of_day, scenario_keeping
from jaxcop.risk.settings import Settings
from jaxcop.runtime.blocks import block_length
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import host


class Models(NamedTuple):
    """It holds one day's models, and whatever an earlier stage has already filtered with them."""

    margins: Process
    copula: RankModel | None
    handed: Filtering


class _Today(NamedTuple):
    margins: Process
    innovations: Distribution
    margin_states: PyTree
    copula: CopulaProcess | None
    copula_state: PyTree


@final
class Paths(Method):
    """It simulates from `Models`. The methods that fit those models hand their last stage to it."""

    def state(self, fitted: Models, window: Window, settings: Settings) -> _Today:
        margins, model, handed = fitted
        copula = None if model is None else as_process(model)
        lacking = handed.state is None or (handed.residuals is None and _reads_residuals(settings, model))
        filtering = filter_window(window, margins) if lacking else handed
        dtype = window.returns.dtype
        innovations = margins.innovation
        if settings.from_uniform == "empirical":
            ordered = jnp.sort(jnp.where(window.real[None], jnp.asarray(filtering.residuals), jnp.inf), axis=1)
            innovations = Empirical(ordered, jnp.full(len(ordered), window.length, dtype))
        copula_state = None
        if isinstance(model, CopulaProcess):
            u = uniforms_of(jnp.asarray(filtering.residuals), window, margins, settings.to_uniform)
            past = jnp.arange(u.shape[1]) < window.today
            copula_state = model.state_after(Sample.of(Probability.of(u), past.astype(dtype)))
        return _Today(margins, innovations, filtering.state, copula, copula_state)

    def scenarios(self, state: _Today, window: Window, simulation: Simulation) -> Scenarios:
        draws = simulation.settings.draws
        blocks = -(-draws // block_length())
        rows = jnp.arange(blocks * 16 * -(-draws // (16 * blocks)), dtype=jnp.int32).reshape(blocks, -1)
        sums = lax.map(partial(_summed_paths, state, simulation, window.returns.dtype), rows)
        return Scenarios(sums.transpose(1, 0, 2).reshape(len(window.returns), -1)[:, :draws])


def simulated_risk(job: Job, folder: str, windows: Window, days: Day, models: Models) -> DayResults:
    """Run the last stage on all the days."""
    settings = job.settings
    if job.schedule.refit_every > 1:  # the days between refits have not been filtered
        models = models._replace(handed=Filtering())
    elif not _reads_residuals(settings, models.copula):
        models = models._replace(handed=models.handed._replace(residuals=None))
    sobol = held = None
    if settings.sampler == "sobol":
        columns = 1 if models.copula is None else noise_dim(as_process(models.copula))
        sobol = host(sobol_points(settings.draws, columns * settings.horizon, seed=0))
    if job.held:
        assets = range(windows.returns.shape[1])
        held = host(np.array([job.held.get(j, np.nan) for j in assets], windows.returns.dtype))
    function = Partial(risk_of_day, Paths(), Simulation(settings, job.key, sobol, held))
    identity = (windows, days, models.margins, models.copula)
    return job.run(
        scenario_keeping(job, Path(folder, Paths.stage), identity, derived=True), function, windows, days, models
    )


def _reads_residuals(settings: Settings, copula: RankModel | None) -> bool:
    return settings.from_uniform == "empirical" or isinstance(copula, CopulaProcess)


def _summed_paths(today: _Today, simulation: Simulation, dtype: np.dtype, rows: Int[Array, " paths"]) -> Array:
    """Give each asset's return over the horizon, on the paths with these numbers."""
    horizon = simulation.settings.horizon
    columns = 1 if today.copula is None else noise_dim(today.copula)

    def asset(model: Process, innovation: Distribution, state: PyTree, u: Probability) -> tuple[PyTree, Array]:
        def step(state: PyTree, z: Array) -> tuple[PyTree, Array]:
            mean, volatility = model.moments(state)
            simulated = mean + volatility * z
            return model.advance(state, simulated) if horizon > 1 else state, simulated

        z = stored(innovation.quantile(u))
        return step(state, z) if horizon == 1 else jax.vmap(step)(state, z)

    def day(states: tuple[PyTree, PyTree], step: Array) -> tuple[tuple[PyTree, PyTree], Array]:
        margin_states, copula_states = states
        u = _noise(simulation, step, rows, columns, dtype)
        if today.copula is not None:
            draw = partial(_draw, today.copula, simulation, step)
            if horizon == 1 or copula_states is None:
                u = draw(copula_states, u)
            else:
                copula_states, u = jax.vmap(partial(_one_path, today.copula, draw), (0, 1), (0, 1))(copula_states, u)
        margin_states, simulated = each(asset, today.margins, today.innovations, margin_states, u)
        return (margin_states, copula_states), simulated

    if horizon == 1:
        return day((today.margin_states, today.copula_state), jnp.int32(0))[1]
    margin_states = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], len(rows), axis=1), today.margin_states)
    copula_states = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], len(rows), axis=0), today.copula_state)
    return lax.scan(day, (margin_states, copula_states), jnp.arange(horizon, dtype=jnp.int32))[1].sum(axis=0)


def _noise(simulation: Simulation, step: Array, rows: Array, columns: int, dtype: np.dtype) -> Probability:
    key = jax.random.fold_in(simulation.key, step)
    if simulation.sobol is None:
        return uniforms(key, rows, columns, dtype)
    return shifted(key, lax.dynamic_slice_in_dim(simulation.sobol[rows], step * columns, columns, axis=1), dtype)


def _draw(
    process: CopulaProcess, simulation: Simulation, step: Array, state: PyTree, noise: Probability
) -> Probability:
    copula = process.copula_at(state)
    if simulation.held is None:
        return copula.from_noise(noise)
    held = ~jnp.isnan(simulation.held) & (step == 0)
    return copula.from_noise_given(select(held[:, None], Probability.of(simulation.held)[:, None], noise), held)


def _one_path(
    process: CopulaProcess, draw: Callable[[PyTree, Probability], Probability], state: PyTree, noise: Probability
) -> tuple[PyTree, Probability]:
    u = draw(state, noise[:, None])[:, 0]
    return process.advance(state, u), u
