"""The stage that fits the volatility models of every day."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int

from jaxcop.core.estimator import signed
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged
from jaxcop.margins.estimator import MIN_RETURNS, HostMargins, MarginEstimator, fit_with_states, flagged_if_run_away
from jaxcop.margins.fit import MarginFit
from jaxcop.margins.process import Process, Series
from jaxcop.risk.book.valuation import Valuation, without_repeats
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.days.window import Filtering, Window
from jaxcop.risk.methods.residuals import OwnDays, filter_window
from jaxcop.risk.plan import Plan, margins_take_gaps
from jaxcop.risk.stages.runner import Runner
from jaxcop.runtime.batching import run
from jaxcop.runtime.checkpoint import Checkpoint, Keeping, gaps
from jaxcop.runtime.digests import digest
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import cast, host, pad_rows, poisoned, take

ENOUGH_RETURNS = 100
"""In a window with gaps an asset needs so many returns, or half of the window if that is less."""
_MOST_RESIDUAL_BYTES = 1 << 30
"""Windows are views, but their residuals are not. Beyond this, filtering again is better than keeping them all."""
_DAYS_A_CHUNK = 10


def fitted_margins(plan: Plan, runner: Runner, folder: str, windows: Window) -> tuple[MarginFit, Filtering]:
    """Return the margins of each day, and what they make of the windows of the refit days."""
    schedule = plan.schedule
    place = Path(folder, "margins")
    if windows.present is not None and not margins_take_gaps(plan.margins):
        raise ValueError(
            "Returns with gaps need margins that honour weights and have no regressors, such as "
            'jc.GarchEstimator(). Use those, or make the returns with jc.log_returns(prices, gaps="drop").'
        )
    if isinstance(plan.margins, HostMargins):
        return _fit_on_host(plan.margins, windows, schedule.refit_every, runner.kept(Keeping(place))), Filtering()
    refits = schedule.on_refit_days(windows)
    estimator = plan.margins.prepared(int(refits.length[0]), 1, None)
    function = Partial(
        fit_window, estimator, refits.returns.nbytes <= _MOST_RESIDUAL_BYTES, schedule.rows_for(estimator)
    )
    stored = _Stored(function, refits)
    vouch = stored.are_own_fits if np.max(getattr(estimator, "q", 1)) > 1 else None
    fits, filtering = runner.run(Keeping(place, migrate=stored.with_filtering, vouch=vouch), function, refits)
    fits = schedule.on_all_days(fits)
    if schedule.refit_every > 1:
        daily = windows._replace(margins=fits.padded_model)
        today = run(_moments_today, daily, fits.status_code, label="volatility", **runner.options)
        fits = replace(fits, next_mean=today[0], next_volatility=today[1], status_code=today[2])
    return fits, filtering


def presented_margins(plan: Plan, margins: MarginFit, of_portfolios: bool) -> MarginFit:
    """Give each day's margins their estimator and names, and the way back to the data that they were fitted to."""
    schedule = plan.schedule
    days = np.arange(len(schedule.rows))
    estimator = plan.margins if isinstance(plan.margins, MarginEstimator) else None
    weights = plan.weights if of_portfolios else None
    arrays = [schedule.returns, schedule.rows, schedule.lengths] + (
        [] if weights is None else [without_repeats(weights)]
    )
    history = _FittedData(digest("", map(np.asarray, arrays)), schedule, weights, plan.settings.valuation)
    fitted_on = days if estimator is None else schedule.on_all_days(schedule.on_refit_days(days))
    return signed(margins.remembering(history, fitted_on), estimator, None if of_portfolios else schedule.labels.names)


def fit_window(
    estimator: MarginEstimator, hands_on_residuals: bool, rows: int | None, window: Window
) -> tuple[MarginFit, Filtering]:
    """Fit each asset. Given a number of ``rows``, the estimator sees only so many, and no padding."""

    def asset(column: Array, series: Array, present: Array | None) -> tuple[MarginFit, Filtering]:
        own = OwnDays.of(window, series, present)
        seen = own.returns[:rows]
        length = own.length
        if present is not None:
            is_short = length < jnp.clip(window.length // 2, MIN_RETURNS, ENOUGH_RETURNS)
            seen = poisoned(seen, is_short)
            length = jnp.maximum(length, MIN_RETURNS)
        fit, states = fit_with_states(
            estimator.of_columns(column), length, seen, jnp.ones_like(seen), window.regressors
        )
        if present is not None:
            fit = replace(fit, status_code=flagged(fit.status_code, is_short, Status.TOO_SHORT))
        residuals = own.reopened(pad_rows(jnp.asarray(fit.residuals), len(series), 0)) if hands_on_residuals else None
        return replace(fit, residuals=None, volatility=None), Filtering(residuals, take(states, own.today))

    return each(asset, jnp.arange(len(window.returns)), window.returns, window.present)


def _moments_today(window: Window, status: Int[Array, " d"]) -> tuple[Array, Array, Array]:
    """Give each asset's mean and volatility for the day that is forecast, and its status by then."""
    moments = each(lambda model, state: model.moments(state), window.margins, filter_window(window).state)
    mean, volatility = cast(moments, window.returns.dtype)
    return mean, volatility, flagged_if_run_away(status, volatility, window.known)


def _fit_on_host(margins: HostMargins, windows: Window, refit_every: int, keeping: Keeping | None) -> MarginFit:
    def fitted(start: int, stop: int) -> MarginFit:
        refit = start - start % refit_every
        fits = margins.fit_windows(windows.returns[refit:stop], windows.length[refit:stop], refit_every)
        return take(fits, slice(start - refit, None))

    days = len(windows.length)
    if keeping is None:
        return fitted(0, days)
    first, form = jax.tree.flatten(fitted(0, 1))
    store = Checkpoint(keeping, f"{margins.description()}, every {refit_every}", [], list(windows[:2]))
    shapes = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in first]
    stored = store.resume(lambda start, stop: jax.tree.leaves(fitted(start, stop)), 1, shapes, days)
    chunks = {(start, stop): arrays for start, stop, arrays in stored}
    step = -(-_DAYS_A_CHUNK // refit_every) * refit_every
    for low, high in gaps(chunks, days):
        for start in range(low, high, step):
            stop = min(start + step, high)
            chunks[start, stop] = jax.tree.leaves(fitted(start, stop))
            store.store(start, stop, chunks[start, stop])
    return jax.tree.unflatten(form, map(np.concatenate, zip(*(chunks[span] for span in sorted(chunks)), strict=True)))


@dataclass(frozen=True)
class _FittedData:
    """A static part of a pytree, and so compares by a digest of all that it holds."""

    digest: str
    schedule: Schedule = field(compare=False, repr=False)
    weights: Float[Array, "portfolios days d"] | None = field(compare=False, repr=False)
    valuation: Valuation

    def series(self, day: int, column: int) -> Float[Array, " n"]:
        window = self.schedule.window_of(day)
        if self.weights is None:
            return window[:, column]
        return host(self.valuation.own_history(window, self.weights[column, day]))


@dataclass(frozen=True)
class _Stored:
    """Each method takes the arrays that a checkpoint holds for the windows from ``start`` to ``stop``."""

    stage: Callable[[Window], tuple[Fit, Filtering]]
    windows: Window

    def with_filtering(self, start: int, stop: int, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """The first release stored the fits alone, without the residuals and the state that follow from them."""
        fit, filtering = self._outputs
        if [array.shape[1:] for array in arrays] != [leaf.shape for leaf in jax.tree.leaves(fit)]:
            return arrays
        found = run(
            filter_window, take(self.windows, slice(start, stop))._replace(margins=self._fits(arrays).padded_model)
        )
        found = found._replace(residuals=None) if filtering.residuals is None else found
        return arrays + jax.device_get(jax.tree.leaves(found))

    def are_own_fits(self, start: int, stop: int, arrays: list[np.ndarray]) -> bool:
        """Tell whether this model gives the stored likelihoods.

        With several lags of beta, the first release's optima differ.
        """
        fits = self._fits(arrays)
        logliks = run(_logliks, take(self.windows, slice(start, stop)), fits.padded_model)
        return np.allclose(logliks, fits.loglik, rtol=np.finfo(logliks.dtype).eps ** 0.6, equal_nan=True)

    @cached_property
    def _outputs(self) -> tuple[Fit, Filtering]:
        return jax.eval_shape(lambda window: self.stage(window), take(self.windows, 0))

    def _fits(self, arrays: list[np.ndarray]) -> Fit:
        fit = self._outputs[0]
        return jax.tree.unflatten(jax.tree.structure(fit), arrays[: len(jax.tree.leaves(fit))])


def _logliks(window: Window, margins: Process) -> Array:
    def asset(model: Process, series: Array) -> Array:
        return jnp.sum(model.row_logliks(Series.of(series, window.length)), where=window.real)

    return each(asset, margins, window.known)
