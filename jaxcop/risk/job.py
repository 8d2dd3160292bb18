"""Running the stages of a forecast over all the windows, and putting their results together."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxcop.copulas.estimator import as_estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import position
from jaxcop.core.model import replace
from jaxcop.core.status import Status, describe_failures
from jaxcop.margins.arch_adapter import ArchMargins
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.numerics.random import sobol_points
from jaxcop.risk import stages
from jaxcop.risk.measures import Risk, position_returns
from jaxcop.risk.migration import StoredMargins
from jaxcop.risk.result import Forecast
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.settings import Settings
from jaxcop.runtime.batching import Rehearsal, rehearsing, run
from jaxcop.runtime.checkpoint import Keeping
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.tracing import stack, take
from jaxcop.vines.estimator import VineEstimator

BASELINES = ("historical", "portfolio-garch")
_MOST_RESIDUAL_BYTES = 1 << 30
"""Windows are views, but their residuals are not. Beyond this, filtering again is better than keeping them all."""


@dataclass(frozen=True)
class Job:
    """Everything that the models of one call share. They share their fitted margins too."""

    schedule: Schedule
    settings: Settings
    margins: GarchEstimator | ArchMargins
    weights: np.ndarray
    portfolios: tuple | None
    key: Any
    given: Mapping[int | str, float] | None
    checkpoint: str | os.PathLike | None
    options: dict[str, Any]

    def prepared(self, method: Any) -> Any:
        """The copula estimator or baseline, checked before any long work."""
        (length, dim), method = self.schedule.returns.shape, VineEstimator() if method is None else method
        shortest = length if self.schedule.in_sample else self.schedule.window or int(self.schedule.rows[0])
        if self.given and (not isinstance(method, VineEstimator) or len(self.given) >= dim):
            raise ValueError("A stress scenario needs copula=jc.VineEstimator(...), and an asset that is left free.")
        if isinstance(method, str):
            check_choice(method, "copula (unless it is an estimator)", BASELINES)
        if method == "historical":
            self.settings.check_enough(shortest - self.settings.horizon + 1, "window")
            return method
        self.settings.check_enough(self.settings.draws, "draws")
        self._randomness(0)
        if self.given and isinstance(method.structure, str):
            method = replace(method, conditioning=tuple(self.given))
        if isinstance(method, str) or dim == 1:
            return "portfolio-garch"
        return as_estimator(method, "copula")._prepared(shortest, dim, self.schedule.labels.names)

    def start_compiling(self, method: Any) -> None:
        """So that the three stages compile side by side."""
        if isinstance(self.margins, GarchEstimator) and not isinstance(method, str):
            for step in (Rehearsal.FIRST_PROGRAM, Rehearsal.FINAL_PROGRAM):
                with rehearsing(step):  # on a copy, which forgets the zeros
                    dataclasses.replace(self)._through_copula(method, "")

    def forecast(self, method: Any, folder: str) -> Forecast:
        windows, margins, copulas = self.schedule.windows(), None, None
        if method == "historical":
            function = Partial(stages.replay, self.settings, self._randomness(0))
            risk = jax.device_get(self._run("history", folder, function, windows, self._days))
            status: Any = np.zeros(len(self.schedule.rows), np.int32)
        elif method == "portfolio-garch":
            risk, margins = self._univariate(windows, folder)
            status = margins.status_code.max(axis=1)
        else:
            risk, margins, copulas = jax.device_get(self._through_copula(method, folder))
            status = np.maximum(margins.status_code.max(axis=1), copulas.status_code)
            copulas = replace(copulas, names=self.schedule.labels.names)
            margins = replace(margins, names=self.schedule.labels.names)
        return self._result(risk, status, margins, copulas)

    def _through_copula(self, method: Any, folder: str) -> tuple[Risk, Fit, Fit]:
        windows, (margins, filtering) = self.schedule.windows(), self._asset_margins
        function = Partial(stages.fit_copula, method, self.settings.to_uniform)
        inputs = self._on_refit_days((windows, margins.padded_model))
        copulas = self._later_stage("copulas", folder, function, inputs, filtering._replace(state=None))
        copulas = self._on_all_days(copulas)
        risk = self._simulate(folder, windows, self._days, margins, copulas.padded_model, filtering)
        return risk, margins, copulas

    @cached_property
    def _asset_margins(self) -> tuple[Fit, stages.Filtering]:
        return self._fit_margins("all-models", self.schedule.windows())

    @cached_property
    def _days(self) -> stages.Day:
        returns = self.schedule.realized(self.settings.horizon)
        realized = position_returns(returns, self.weights, self.settings.compounding)
        return stages.Day(self.schedule.rows, self.weights.swapaxes(0, 1), realized.sum(axis=-1).T)  # type: ignore[arg-type]

    def _run(self, stage: str, folder: str, function: Any, *items: Any, **keeping: Any) -> Any:
        checkpoint = None if self.checkpoint is None else Keeping(Path(self.checkpoint, folder, stage), **keeping)
        return run(function, *items, checkpoint=checkpoint, label=stage, **self.options)

    def _later_stage(self, stage: str, folder: str, function: Any, inputs: tuple, handed: stages.Filtering) -> Any:
        """A stage that reads an earlier one's fits. What it is handed follows from its other inputs."""
        return self._run(stage, folder, function, *inputs, handed, identity=inputs, derived=True)

    def _on_refit_days(self, daily: Any) -> Any:
        return take(daily, slice(None, None, self.schedule.refit_every))

    def _on_all_days(self, fits: Any) -> Any:
        """For each day, the fit that was made on the latest refit day."""
        every = self.schedule.refit_every
        return fits if every == 1 else take(fits, np.arange(len(self.schedule.rows)) // every)

    def _fit_margins(self, folder: str, windows: stages.Window) -> tuple[Fit, stages.Filtering]:
        """The margins of each day, and what they make of the windows of the refit days."""
        if isinstance(self.margins, ArchMargins):
            fits = self.margins._fit_windows(windows.returns, windows.length, self.schedule.refit_every)  # type: ignore[arg-type]
            return fits, stages.Filtering()
        windows = self._on_refit_days(windows)
        hands_on_residuals = windows.returns.nbytes <= _MOST_RESIDUAL_BYTES
        function = Partial(stages.fit_margins, self.margins, hands_on_residuals)
        stored = StoredMargins(function, windows)
        vouch = stored.are_own_fits if np.max(self.margins.q) > 1 else None
        fits, filtering = self._run("margins", folder, function, windows, migrate=stored.with_filtering, vouch=vouch)
        return self._on_all_days(fits), filtering

    def _simulate(
        self,
        folder: str,
        windows: stages.Window,
        days: stages.Day,
        margins: Fit,
        copulas: Any,
        handed: stages.Filtering,
    ) -> Risk:
        randomness = self._randomness(1 if copulas is None else copulas._noise_dim)
        function = Partial(stages.simulate, self.settings, randomness)
        if self.schedule.refit_every > 1:  # the days between refits have not been filtered
            handed = stages.Filtering()
        elif self.settings.from_uniform != "empirical":
            handed = handed._replace(residuals=None)
        return self._later_stage("draws", folder, function, (windows, days, margins.padded_model, copulas), handed)

    def _randomness(self, columns: int) -> stages.Randomness:
        sobol, held, returns = None, None, self.schedule.returns
        if self.settings.sampler == "sobol" and columns:
            sobol = sobol_points(self.settings.draws, columns * self.settings.horizon, seed=0)
        if self.given:
            if not all(0 < value < 1 for value in self.given.values()):
                raise ValueError(f"given holds assets at quantiles in (0, 1), such as 0.01, not {dict(self.given)}.")
            held = np.full(returns.shape[1], np.nan, returns.dtype)
            for asset, quantile in self.given.items():
                held[position(asset, self.schedule.labels.names, len(held))] = quantile
        return stages.Randomness(self.key, sobol, held)  # type: ignore[arg-type]

    def _univariate(self, windows: stages.Window, folder: str) -> tuple[Risk, Fit]:
        """One GARCH on the history of each portfolio, at each day's weights."""
        parts = []
        for i, weights in enumerate(self.weights):
            history = [
                position_returns(w.T, held, self.settings.compounding).sum(axis=-1)
                for w, held in zip(windows.returns, weights, strict=True)
            ]
            own = windows._replace(returns=np.stack(history)[:, None])  # type: ignore[arg-type]
            days = stages.Day(self._days.row, np.ones_like(weights[:, None, :1]), self._days.realized[:, i : i + 1])  # type: ignore[arg-type]
            margins, filtering = self._fit_margins(f"{folder}-{i}", own)
            risk = self._simulate(f"{folder}-{i}", own, days, margins, None, filtering)
            parts.append(jax.device_get((risk, margins)))
        risk, margins = jax.tree.map(lambda array: array[:, :, 0].swapaxes(0, 1), stack(parts))
        return risk._replace(contributions=None), margins

    def _result(self, risk: Risk, status: np.ndarray, margins: Any, copulas: Any) -> Forecast:
        status = np.where(status == Status.AT_BOUND, Status.CONVERGED, status)
        unexplained = ~np.isfinite(risk.es).all(axis=(1, 2)) & (status < Status.STEP_LIMIT)
        if self.given and unexplained.all():
            raise ValueError('This structure cannot hold the given assets fixed together. Use structure="rvine".')
        status = np.where(unexplained, Status.DEGENERATE, status).astype(np.int32)
        if failures := describe_failures(status, "windows"):
            warn(f"{failures}. Their forecasts are NaN, and backtests leave them out; see forecast.status.")

        def arranged(array: np.ndarray, day: Any) -> np.ndarray:
            return array.swapaxes(0, 1)[0 if self.portfolios is None else slice(None), day]

        risk = jax.tree.map(lambda array: np.where(status >= Status.STEP_LIMIT, np.nan, array.T).T, risk)
        past, next_day = (jax.tree.map(lambda array, day=day: arranged(array, day), risk) for day in (slice(-1), -1))
        return Forecast(
            **past._asdict(),
            realized=arranged(self._days.realized, slice(-1)),  # type: ignore[arg-type]
            status=status[:-1],
            next_day=next_day,
            next_status=Status(status[-1]),
            dates=self.schedule.dates(),
            levels=self.settings.levels,
            side=self.settings.side,
            horizon=self.settings.horizon,
            stressed=bool(self.given),
            assets=self.schedule.labels.names,
            portfolios=self.portfolios,
            margins=margins,
            copulas=copulas,
        )
