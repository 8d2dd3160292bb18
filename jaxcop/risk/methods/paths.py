"""Simulating returns day by day from volatility models, whose innovations a copula may join."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from jaxcop.copulas.process import CopulaProcess, as_process, noise_dim, of_any_day
from jaxcop.core.fit import Fit
from jaxcop.dependence.sample import Sample
from jaxcop.distributions.base import Distribution
from jaxcop.margins.process import Process
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.random import shifted, uniforms
from jaxcop.risk.days.window import Window
from jaxcop.risk.measures import Scenarios
from jaxcop.risk.methods.contract import Method, Simulation
from jaxcop.risk.methods.holding import Held, Sampled, Shift, Today
from jaxcop.risk.methods.importance import aimed_scenarios
from jaxcop.risk.methods.residuals import filter_window, innovations_of, margins_of, uniforms_of
from jaxcop.risk.settings import Settings
from jaxcop.runtime.blocks import block_length
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import take


class _Today(NamedTuple):
    margins: Process
    innovations: Distribution
    margin_states: PyTree
    residuals: Array | None
    copula: CopulaProcess | None
    copula_state: PyTree
    held: Held | Sampled | None = None


class Paths(Method):
    """`Paths` simulates from each asset's margin, and from any copula that `fit` gives."""

    takes_gaps: ClassVar[bool] = True
    takes_stress: ClassVar[bool] = True
    uses_margins: ClassVar[bool] = True

    def draws_apart(self, settings: Settings, has_gaps: bool) -> bool:
        return settings.sampler == "importance"

    def _for_scenarios(self) -> Method:
        return Paths()

    def _sobol_columns(self, fitted: Fit | None, horizon: int) -> int:
        return 1 if fitted is None else noise_dim(as_process(fitted.padded_model), horizon)

    def _holds_exactly(self, fitted: Fit | None, roles: np.ndarray) -> bool:
        return fitted is None or of_any_day(as_process(fitted.padded_model), lambda copula: copula._is_exact(roles))

    def _reads_residuals(self, fitted: Fit | None, settings: Settings) -> bool:
        is_dynamic = fitted is not None and isinstance(fitted.padded_model, CopulaProcess)
        return settings.stressed or settings.from_uniform != "fitted" or is_dynamic

    def state(self, fitted: Fit | None, window: Window, settings: Settings) -> _Today:
        margins, handed = margins_of(window), window.handed
        model = None if fitted is None else fitted.padded_model
        copula = None if model is None else as_process(model)
        lacking = handed.state is None or (handed.residuals is None and self._reads_residuals(fitted, settings))
        filtering = filter_window(window) if lacking else handed
        dtype = window.returns.dtype
        innovations = innovations_of(filtering.residuals, window, settings.from_uniform)
        copula_state = None
        if isinstance(model, CopulaProcess):
            u = uniforms_of(jnp.asarray(filtering.residuals), window, settings.to_uniform)
            past = jnp.arange(u.shape[1]) < window.today
            copula_state = model.state_after(Sample.of(Probability.of(u), past.astype(dtype)))
        return _Today(margins, innovations, filtering.state, filtering.residuals, copula, copula_state)

    def scenarios(self, state: _Today, window: Window, simulation: Simulation) -> Scenarios:
        draws = simulation.settings.draws
        dtype = window.returns.dtype
        columns = 1 if state.copula is None else noise_dim(state.copula, simulation.settings.horizon)
        blocks = -(-draws // block_length())
        rows = jnp.arange(blocks * 16 * -(-draws // (16 * blocks)), dtype=jnp.int32).reshape(blocks, -1)
        sampled = None
        if simulation.held is not None:
            copula = None if state.copula is None else state.copula.copula_at(state.copula_state)
            if simulation.settings.samples_stress:
                sampled = Sampled.of(simulation, window, Today(*state[:4]), copula, rows.size)
                simulation = simulation._replace(sobol=None)
            else:
                state = state._replace(held=Held.of(simulation, window, Today(*state[:4]), copula))

        def from_scores(scores: Array) -> Array:
            noise = Probability.from_normal_score(scores.reshape(simulation.settings.horizon, columns, -1))
            return _summed_paths(state, simulation, Probability(stored(noise.signed)).__getitem__, scores.shape[1])

        def from_rows(rows: Int[Array, " paths"]) -> Array:
            today = state if sampled is None else state._replace(held=take(sampled, np.s_[:, rows]))
            return _summed_paths(today, simulation, partial(_noise, simulation, rows, columns, dtype), len(rows))

        if simulation.settings.sampler == "importance" and sampled is None:
            return _unstacked(aimed_scenarios(from_scores, simulation, dtype), len(window.returns))
        stacked = lax.map(from_rows, rows).transpose(1, 0, 2).reshape(-1, rows.size)[:, :draws]
        return _unstacked(Scenarios(stacked), len(window.returns))


def _unstacked(scenarios: Scenarios, assets: int) -> Scenarios:
    """Split off the paths that `_summed_paths` puts below the sums."""
    if len(scenarios.returns) == assets:
        return scenarios
    sums, paths = jnp.split(scenarios.returns, [assets])
    return scenarios._replace(returns=sums, paths=paths.reshape(-1, *sums.shape))


def one_day(model: Process, state: PyTree, z: Array) -> tuple[PyTree, Array]:
    """Return an asset's next state, and its return."""
    mean, volatility = model.moments(state)
    simulated = mean + volatility * z
    return model.advance(state, simulated), simulated


def for_each_path(states: PyTree, paths: int) -> PyTree:
    """Repeat each asset's state along a second axis."""
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], paths, axis=1), states)


def _summed_paths(today: _Today, simulation: Simulation, noise_on: Callable[[Array], Probability], paths: int) -> Array:
    """Give each asset's return over the horizon, from each day's noise; and below those, any paths that are kept."""
    horizon = simulation.settings.horizon

    def asset(
        model: Process, innovation: Distribution, state: PyTree, u: Probability, shift: Shift | None
    ) -> tuple[PyTree, Array]:
        z = stored(innovation.quantile(u))
        z = z if shift is None else shift.added + shift.times * z
        if horizon > 1:
            return jax.vmap(partial(one_day, model))(state, z)
        mean, volatility = model.moments(state)
        return state, mean + volatility * z

    def returns_of(u: Probability, shift: Shift | None, states: PyTree) -> tuple[PyTree, Array]:
        return each(asset, today.margins, today.innovations, states, u[: today.margins.batch_shape[0]], shift)

    def held_day(noise: Probability) -> tuple[Probability, Shift | None]:
        assert today.held is not None
        copula = None if today.copula is None else today.copula.copula_at(today.copula_state)
        return today.held.first_day(copula, noise)

    if horizon == 1:
        noise = noise_on(jnp.int32(0))
        if today.held is not None:
            return returns_of(*held_day(noise), today.margin_states)[1]
        u = noise if today.copula is None else today.copula.draw_at(today.copula_state, noise)
        return returns_of(u, None, today.margin_states)[1]

    ahead = None if today.copula is None else today.copula._ahead(today.copula_state, horizon)
    held, shift = (None, None) if today.held is None else held_day(noise_on(jnp.int32(0)))

    def day(states: tuple[PyTree, PyTree], step: Array) -> tuple[tuple[PyTree, PyTree], Array]:
        margin_states, carried = states
        u = noise_on(step) if ahead is None else ahead.draw(carried, noise_on(step))
        u = u if held is None else select(step == 0, held, u)
        margin_states, simulated = returns_of(u, shift and shift.on(step), margin_states)
        return (margin_states, ahead and ahead.advance(carried, u)), simulated

    first = for_each_path(today.margin_states, paths), ahead and ahead.start(paths)
    daily = lax.scan(day, first, jnp.arange(horizon, dtype=jnp.int32))[1]
    return jnp.vstack([daily.sum(axis=0), *daily]) if simulation.settings.keeps == "paths" else daily.sum(axis=0)


def _noise(simulation: Simulation, rows: Array, columns: int, dtype: np.dtype, step: Array) -> Probability:
    key = jax.random.fold_in(simulation.key, step)
    if simulation.sobol is None:
        return uniforms(key, rows, columns, dtype)
    points = jnp.asarray(simulation.sobol)[rows]
    return shifted(key, lax.dynamic_slice_in_dim(points, step * columns, columns, axis=1), dtype)
