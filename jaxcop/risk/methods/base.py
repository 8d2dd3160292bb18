"""The contract of a way to forecast."""

from abc import abstractmethod
from functools import partial
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PyTree

from jaxcop.copulas.estimator import NO_STRESS
from jaxcop.core.fit import Fit
from jaxcop.core.module import Module
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.days import Anchor, Day, Window
from jaxcop.risk.job import Job
from jaxcop.risk.measures import Risk, portfolio_risk, with_means
from jaxcop.risk.settings import Settings
from jaxcop.risk.weighted import weighted_risk
from jaxcop.runtime.checkpoint import Keeping
from jaxcop.runtime.mapping import each

_NOTICEABLE = 0.01
"""A floor decides the ES if it makes up this share of it."""


class Scenarios(NamedTuple):
    """It holds outcomes of the assets' returns, summed over the horizon."""

    returns: Float[Array, "d scenarios"]
    real: Int[Array, ""] | int | None = None
    """How many of the first ones are real, if not all."""
    probabilities: Float[Array, "..."] | None = None
    """Their probabilities, if they are not equally likely. The shape (strata, blocks, size), in place of (scenarios,),
    says that only whole blocks are independent draws of their stratum."""
    paths: Float[Array, "horizon d scenarios"] | None = None
    """Each day's returns, if the settings ask to keep them."""

    @property
    def count_real(self) -> Int[Array, ""] | int:
        return self.returns.shape[1] if self.real is None else self.real

    @property
    def masses(self) -> Float[Array, " scenarios"]:
        if self.probabilities is not None:
            return self.probabilities.ravel()
        is_real = jnp.arange(self.returns.shape[1]) < self.count_real
        return (is_real / is_real.sum()).astype(self.returns.dtype)


class Simulation(NamedTuple):
    """It says what a day's scenarios are wanted for, and holds that day's randomness."""

    settings: Settings
    """Among others, the ``draws`` and the ``horizon`` that were asked for."""
    key: Array
    """A random key that depends on the seed and the day's row alone."""
    sobol: Int[Array, "draws columns"] | None = None
    held: Float[Array, " d"] | None = None
    """The probability at which each variable is held on the first day, or NaN."""
    portfolio: Float[Array, " d"] | None = None
    """The weights that importance sampling aims at."""
    shocks: Float[Array, " d"] | None = None
    """The return at which each variable is held in place of that probability, or NaN."""


class DayResults(NamedTuple):
    risk: Risk
    ruined: Bool[Array, " portfolios"] | None
    """With exact compounding, whether the floor on the loss of scenarios that lose everything sways the ES."""
    scenarios: Scenarios | None = None


class Outcome(NamedTuple):
    """It holds a method's results, with a first axis over the days."""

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


class Method(Module):
    """A method turns a `Window` of returns into `Scenarios`. Pass one to `forecast_risk` as ``copula``.

    A subclass gives `scenarios`, and may give `fit` and `state`. All three are pure functions of one day, and the
    forecast maps them over the days, values the portfolios and keeps the checkpoints. The worst status of any `Fit`
    that `fit` returns becomes the day's.
    """

    stage: ClassVar[str] = "draws"
    """What the progress bar and a checkpoint call the making of scenarios."""
    aims: ClassVar[bool] = False
    """Whether ``sampler="importance"`` makes it draw for each portfolio apart."""
    takes_gaps: ClassVar[bool] = False
    """Whether it allows for the returns that a window marks as not ``present``."""

    def fit(self, window: Window) -> PyTree:
        """Estimate whatever is estimated only on refit days."""
        return None

    def state(self, fitted: PyTree, window: Window, settings: Settings) -> PyTree:
        """Bring the latest fit up to today."""
        return fitted

    @abstractmethod
    def scenarios(self, state: PyTree, window: Window, simulation: Simulation) -> Scenarios:
        """Give today's scenarios."""

    def prepared(self, job: Job) -> Self:
        """Check that it can do this job, before any long work."""
        if job.held:
            raise ValueError(NO_STRESS)
        job.settings.check_enough(job.settings.draws, "draws")
        return self

    @property
    def refits_for_stress(self) -> bool:
        """Tell whether, once prepared, it fits another copula than it would without a stress scenario."""
        return False

    def draws_apart(self, settings: Settings, has_gaps: bool) -> bool:
        """Tell whether each portfolio gets scenarios of its own."""
        return self.aims and settings.sampler == "importance"

    def presented(self, job: Job, margins: MarginFit, copulas: Fit | None) -> tuple[MarginFit, Fit | None]:
        """Give any fits of its `outcome` their names and estimators."""
        return job.presented(margins), copulas

    def start_compiling(self, job: Job) -> None:
        """Hand its stages to the compiler together, if it has several."""

    def outcome(self, job: Job, folder: str) -> Outcome:
        """Run it on all the days. A method whose stages differ from `fit` and then `scenarios` overrides this."""
        windows = self._windows(job)
        fitted = None
        if type(self).fit is not Method.fit:
            keeping = Keeping(Path(folder, "fits"))
            fitted = job.run(keeping, Partial(type(self).fit, self), job.on_refit_days(windows), retrace=True)
            fitted = job.on_all_days(fitted)
        keeping = scenario_keeping(job, Path(folder, self.stage), None, derived=fitted is not None)
        function = Partial(risk_of_day, self, Simulation(job.settings, job.key))
        risk, ruined, kept = jax.device_get(job.run(keeping, function, windows, job.days, fitted, retrace=True))
        return Outcome(risk, ruined, worst_status(fitted, len(job.schedule.rows)), scenarios=kept)

    def _windows(self, job: Job) -> Window:
        return job.schedule.windows()

    def outcome_of(self, job: Job, results: DayResults, margins: MarginFit, copulas: Fit | None = None) -> Outcome:
        """Gather the results of stages that fitted margins, and maybe copulas."""
        (risk, ruined, kept), margins, copulas = jax.device_get((results, margins, copulas))
        status = worst_status((margins, copulas), len(job.schedule.rows))
        return Outcome(risk, ruined, status, *self.presented(job, margins, copulas), kept)


def risk_of_day(method: Method, simulation: Simulation, window: Window, day: Day, fitted: PyTree) -> DayResults:
    """Give the risk of each portfolio: from one set of scenarios, unless they are aimed at it."""
    settings = simulation.settings
    simulation = simulation._replace(key=jax.random.fold_in(simulation.key, day.row))
    draw = partial(_checked_scenarios, method, method.state(fitted, window, settings), window)
    key = jax.random.fold_in(simulation.key, settings.horizon)
    is_apart = method.draws_apart(settings, window.present is not None) and not settings.shares_draws
    calm = simulation._replace(held=None, shocks=None)
    first = simulation if day.anchor is None else calm
    first = first._replace(portfolio=day.weights[0]) if settings.shares_draws else first
    shared = None if is_apart else draw(first)

    def of_portfolio(weights: Array, realized: Array, anchor: Anchor | None) -> DayResults:
        scenarios = shared or draw(first._replace(portfolio=weights))
        if anchor is not None:
            unstressed = _measured(settings.for_anchor(), scenarios, key, weights, realized).es[0]
            factor = anchor.kept + jnp.where(anchor.added == 0, 0, anchor.added / unstressed)
            factor = jnp.where(factor > 0, factor, jnp.nan)
            if simulation.held is not None:
                shocks = None if simulation.shocks is None else simulation.shocks / factor
                scenarios = draw(simulation._replace(portfolio=weights, shocks=shocks))
            paths = None if scenarios.paths is None else factor * scenarios.paths
            scenarios = scenarios._replace(returns=factor * scenarios.returns, paths=paths)
        risk = _measured(settings, scenarios, key, weights, realized)
        if settings.stressed:
            risk = with_means(risk, settings, scenarios.returns, scenarios.masses, weights)
        ruined = None
        if settings.valuation.can_be_ruined:
            floored = settings.valuation.floored_loss(scenarios.returns, scenarios.masses, weights)
            ruined = floored / min(settings.levels) > _NOTICEABLE * jnp.abs(risk.es).max()
        return DayResults(risk, ruined, scenarios if settings.keeps else None)

    return each(of_portfolio, day.weights, day.realized, day.anchor, width=8 if is_apart else 64)


def _checked_scenarios(method: Method, state: PyTree, window: Window, simulation: Simulation) -> Scenarios:
    scenarios = Scenarios(*method.scenarios(state, window, simulation))
    returns, _, probabilities, _ = scenarios
    if returns.ndim != 2 or len(returns) != len(window.returns):
        raise ValueError(f"Scenarios must have shape ({len(window.returns)} assets, scenarios), not {returns.shape}.")
    if probabilities is not None and (probabilities.size != returns.shape[1] or scenarios.real is not None):
        raise ValueError("Scenarios need a probability each, with 0 for those that are not real.")
    simulation.settings.check_enough(returns.shape[1], "scenarios")
    return scenarios


def _measured(settings: Settings, scenarios: Scenarios, key: Array, weights: Array, realized: Array) -> Risk:
    if scenarios.probabilities is None:
        return portfolio_risk(settings, scenarios.returns, scenarios.count_real, key, weights, realized)
    return weighted_risk(settings, scenarios.returns, scenarios.probabilities, weights, realized)


def scenario_keeping(job: Job, folder: Path, identity: PyTree, derived: bool) -> Keeping:
    """Describe the checkpoint of a stage that gives `DayResults`. The first release did not store ``ruined``."""
    if job.held:  # earlier releases stored no means, and answered shocks otherwise
        folder = folder.with_name(f"stressed-{folder.name}")
    if not job.settings.valuation.can_be_ruined:
        return Keeping(folder, identity, derived)

    def with_ruin(start: int, stop: int, arrays: list[np.ndarray]) -> list[np.ndarray]:
        return arrays if arrays[-1].dtype == bool else [*arrays, np.zeros(arrays[-1].shape, bool)]

    return Keeping(folder, identity, derived, migrate=with_ruin, corrected=(-1,))


def worst_status(fitted: PyTree, days: int) -> Int[np.ndarray, " days"]:
    parts = jax.tree.leaves(fitted, is_leaf=lambda part: isinstance(part, Fit))
    codes = [np.reshape(part.status_code, (days, -1)) for part in parts if isinstance(part, Fit)]
    return np.hstack([np.zeros((days, 1), np.int32), *codes]).max(axis=1)
