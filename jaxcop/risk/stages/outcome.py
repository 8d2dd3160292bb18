"""The stages of any method in turn: the margins, the fits, and the scenarios."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Int, PyTree

from jaxcop.copulas.conditioning.walk import Role
from jaxcop.core.fit import Fit
from jaxcop.core.status import Status
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.margins.fit import MarginFit
from jaxcop.numerics.random import sobol_points
from jaxcop.risk.book.valuation import without_repeats
from jaxcop.risk.days.window import Filtering, Window
from jaxcop.risk.measures import Risk, Scenarios
from jaxcop.risk.methods.choices import anchor_plan, chosen_method
from jaxcop.risk.methods.contract import Method, Simulation
from jaxcop.risk.methods.garch import CopulaGarch
from jaxcop.risk.methods.importance import block_size
from jaxcop.risk.plan import Plan
from jaxcop.risk.stages.day import Anchor, Day, DayResults, risk_of_day
from jaxcop.risk.stages.margins import fitted_margins
from jaxcop.risk.stages.runner import Runner
from jaxcop.runtime.checkpoint import Keeping
from jaxcop.runtime.messages import warn
from jaxcop.runtime.rehearsal import current_rehearsal, rehearse
from jaxcop.runtime.tracing import host, is_concrete, stack, take

_N_PARAMETERS = -2
"""Its place among the arrays of a fit. The first release counted every cell of a Bernstein copula."""
_LATEST_DAYS = 10


class Outcome(NamedTuple):
    """A method's results, with a first axis over the days."""

    risk: Risk
    ruined: Bool[Array, "days portfolios"] | None
    status: Int[np.ndarray, " days"]
    margins: MarginFit | None = None
    copulas: Fit | None = None
    scenarios: Scenarios | None = None
    """Each portfolio's, if the settings ask to keep them."""

    @property
    def has_asset_margins(self) -> bool:
        return self.margins is not None and self.risk.contributions is not None


def start_compiling(plan: Plan, runner: Runner) -> None:
    """Hand the stages of a narrowed plan to the compiler together."""
    method = chosen_method(plan)
    anchoring = anchor_plan(plan)
    if method.uses_margins and isinstance(plan.margins, MarginEstimator):
        few = plan.of_portfolio(0) if method.of_portfolios else plan
        ones = host(np.ones(few.weights.shape[1::-1], few.weights.dtype))
        anchor = None if anchoring is None else Anchor(ones, ones)
        rehearse(lambda: _stages(few, method, Runner(None, runner.options), "", anchor))
    if anchoring is not None:
        start_compiling(anchoring, runner)


def outcome_of(plan: Plan, runner: Runner, folder: str) -> Outcome:
    """Run a narrowed plan on all its days."""
    method = chosen_method(plan)
    anchor = _anchor(plan, runner, f"{folder}-portfolio")
    (risk, ruined, kept), margins, fitted = jax.device_get(_stages(plan, method, runner, folder, anchor))
    parts = jax.tree.leaves((margins, fitted), is_leaf=lambda part: isinstance(part, Fit))
    codes = [np.reshape(part.status_code, (len(risk.var), -1)) for part in parts if isinstance(part, Fit)]
    status = np.hstack([np.zeros((len(risk.var), 1), np.int32), *codes]).max(axis=1)
    return Outcome(risk, ruined, status, margins, fitted if isinstance(method, CopulaGarch) else None, kept)


def _stages(
    plan: Plan, method: Method, runner: Runner, folder: str, anchor: Anchor | None
) -> tuple[DayResults, MarginFit | None, PyTree]:
    days = Day(host(plan.schedule.rows), plan.weights.swapaxes(0, 1), plan.realized, anchor)
    if not method.of_portfolios:
        return _on_windows(plan, method, runner, (folder, "all-models"), method._windows(plan.schedule), days)
    of_gains = dataclasses.replace(plan, settings=plan.settings.for_own_gains())
    whole = host(np.ones_like(days.weights[:, :1, :1]))

    def of_portfolio(i: int) -> tuple[DayResults, MarginFit | None, PyTree]:
        own = Day(days.row, whole, *take((days.realized, anchor), np.s_[:, i : i + 1]))
        results, margins, fitted = _on_windows(
            of_gains, method, runner, (f"{folder}-{i}",) * 2, _own_windows(plan, i), own
        )
        return jax.device_get((*take((results, margins), np.s_[:, 0]), fitted))

    parts = stack([of_portfolio(i) for i in range(len(plan.weights))])
    results, margins, fitted = jax.tree.map(lambda array: array.swapaxes(0, 1), parts)
    return results._replace(risk=results.risk._replace(contributions=None)), margins, fitted


def _on_windows(
    plan: Plan, method: Method, runner: Runner, folders: tuple[str, ...], windows: Window, days: Day
) -> tuple[DayResults, MarginFit | None, PyTree]:
    """``folders`` are those of the method, and of its margins."""
    folder, of_margins = folders
    schedule = plan.schedule
    margins, handed = None, Filtering()
    if method.uses_margins:
        if (place := runner.place / of_margins) not in runner.margins:
            runner.margins[place] = fitted_margins(plan, runner, of_margins, windows)
        margins, handed = runner.margins[place]
        if isinstance(plan.margins, HostMargins):  # they may not give a residual for every day
            lengths = host(np.min(margins.nobs, axis=1).astype(np.int32))
            windows = Window(windows.returns, lengths, lengths)
            method = method.prepared(
                dataclasses.replace(plan, schedule=dataclasses.replace(schedule, window=int(lengths[0])))
            )
        windows = windows._replace(margins=margins.padded_model)
    is_users = not type(method).__module__.startswith("jaxcop.")
    fitted = None
    if type(method).fit is not Method.fit:
        refits = schedule.on_refit_days(windows)
        corrected = (_N_PARAMETERS,) if isinstance(method, CopulaGarch) else ()
        keeping = Keeping(Path(folder, method._folders[0]), refits, derived=method.uses_margins, corrected=corrected)
        refits = refits._replace(handed=Filtering(handed.residuals))
        fitted = runner.run(keeping, Partial(type(method).fit, method), refits, retrace=is_users)
        if current_rehearsal() is None and is_concrete((fitted, refits)):
            method._review(*take((fitted, refits), -1))
        fitted = schedule.on_all_days(fitted)

    simulation = _simulation(plan, method, fitted)
    if not method._reads_residuals(fitted, simulation.settings):
        handed = handed._replace(residuals=None)
    # The days between refits have not been filtered.
    daily = windows._replace(handed=handed if schedule.refit_every == 1 else Filtering())
    models = fitted.padded_model if isinstance(method, CopulaGarch) and fitted else fitted
    identity = (windows.bare, days, windows.margins, models)
    keeping = _scenario_keeping(
        plan, Path(folder, method._folders[1]), identity, method.uses_margins or fitted is not None
    )
    function = Partial(risk_of_day, method._for_scenarios(), simulation)
    retrace = is_users or plan.settings.revalue is not None
    return runner.run(keeping, function, daily, days, fitted, retrace=retrace), margins, fitted


def _simulation(plan: Plan, method: Method, fitted: PyTree) -> Simulation:
    samples = bool(plan.held) and not _is_exact(plan, method, fitted)
    settings = dataclasses.replace(plan.settings, stressed=bool(plan.held), samples_stress=samples)
    sobol_columns = method._sobol_columns(fitted, settings.horizon)
    sobol = None
    if sobol_columns and settings.sampler != "random":
        points = settings.draws if settings.sampler == "sobol" else block_size(settings.draws)
        sobol = host(sobol_points(points, sobol_columns * settings.horizon, seed=0))
    stress = np.full((4, plan.assets), np.nan, plan.weights.dtype)
    for j, hold in plan.held.items():
        value = 0.5 if hold.value is None else hold.value
        stress[:2, j] = (0.5, value) if hold.is_return else (value, np.nan)
        stress[2:, j] = hold.ends if hold.is_range else np.nan
    held, shocks, ranges = (None if np.isnan(part).all() else host(part) for part in (*stress[:2], stress[2:]))
    return Simulation(settings, plan.key, sobol, held, shocks=shocks, ranges=ranges)


def _is_exact(plan: Plan, method: Method, fitted: PyTree) -> bool:
    """The answer must not depend on which assets are held, or on any one day's fit."""
    roles = [Role.RANGED if hold.is_range else Role.FIXED for hold in plan.held.values()]
    worst_order = np.sort(roles + [Role.FREE] * (plan.assets - len(roles)))[::-1]
    has_range_of_returns = any(hold.is_range and hold.is_return for hold in plan.held.values())
    return not has_range_of_returns and method._holds_exactly(fitted, worst_order)


def _scenario_keeping(plan: Plan, folder: Path, identity: PyTree, derived: bool) -> Keeping:
    """The first release did not store ``ruined``."""
    if plan.held:  # earlier releases stored no means, and answered shocks otherwise
        folder = folder.with_name(f"stressed-{folder.name}")
    if not plan.settings.valuation.can_be_ruined:
        return Keeping(folder, identity, derived)

    def with_ruin(start: int, stop: int, arrays: list[np.ndarray]) -> list[np.ndarray]:
        return arrays if arrays[-1].dtype == bool else [*arrays, np.zeros(arrays[-1].shape, bool)]

    return Keeping(folder, identity, derived, migrate=with_ruin, corrected=(-1,))


def _anchor(plan: Plan, runner: Runner, folder: str) -> Anchor | None:
    if (anchoring := anchor_plan(plan)) is None:
        return None
    own = outcome_of(anchoring, runner, folder)
    es = np.asarray(own.risk.es)[..., 0]
    sound = (np.asarray(own.margins and own.margins.status_code) < Status.STEP_LIMIT) & (es > 0) & ~_is_halted(plan)
    if failed := np.sum(~sound.all(axis=1)):
        warn(
            f"On {failed:,} day(s) the model of the portfolio's own return failed, or lacked its latest days, "
            "and nothing was rescaled."
        )
    share = plan.copula.share
    kept, added = np.where(sound, 1 - share, 1), np.where(sound, share * es, 0)
    return Anchor(host(kept.astype(es.dtype)), host(added.astype(es.dtype)))


def _is_halted(plan: Plan) -> np.ndarray:
    """Mark the days and portfolios whose own return is unknown on all of the latest days."""
    if not plan.schedule.has_gaps:
        return np.array(False)
    latest = np.isnan(plan.schedule.returns)[plan.schedule.rows[:, None] - np.arange(1, _LATEST_DAYS + 1)]
    needed = plan.settings.valuation.needed(plan.weights)
    return np.einsum("tkd,ptd->tpk", latest, needed).all(axis=-1)


def _own_windows(plan: Plan, portfolio: int) -> Window:
    """Return the past gains of a portfolio, at each day's weights, as the windows of one asset."""
    schedule, valuation = plan.schedule, plan.settings.valuation
    windows = schedule.windows()
    if current_rehearsal():  # only the shapes count
        return windows._replace(returns=windows.returns[:, :1], present=take(windows.present, np.s_[:, :1]))
    if windows.present is None and without_repeats(plan.weights).shape[1] == 1:
        series = valuation.past_gains(host(np.nan_to_num(schedule.returns)), plan.weights[portfolio, 0])
        return dataclasses.replace(schedule, returns=host(series[:, None])).windows()

    def gains(day: int) -> np.ndarray:
        weights = plan.weights[portfolio, day]
        if windows.present is None:
            # The padding counts for nothing in a fit, but a checkpoint knows its windows by all their bytes.
            return valuation.past_gains(windows.returns[day].T, weights)
        own = valuation.own_history(schedule.window_of(day), weights)
        return np.pad(own, (0, windows.returns.shape[2] - len(own)))

    history = np.stack([gains(day) for day in range(len(windows.length))])[:, None]
    present = None if windows.present is None else host(~np.isnan(history))
    return windows._replace(returns=host(np.nan_to_num(history)), present=present)
