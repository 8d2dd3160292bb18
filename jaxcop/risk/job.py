"""What the methods of one call share: the days, the portfolios, the fitted margins, and the running of a stage."""

import dataclasses
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PyTree

from jaxcop.core.estimator import Estimator, signed
from jaxcop.core.module import replace
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.days import Anchor, Day, Window
from jaxcop.risk.filtering import Filtering, fit_margins, moments_today
from jaxcop.risk.host import fit_on_host
from jaxcop.risk.migration import StoredMargins
from jaxcop.risk.portfolios import of_days, without_repeats
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.settings import Settings
from jaxcop.risk.stress import Hold
from jaxcop.risk.valuation import Valuation
from jaxcop.runtime.batching import Running, run
from jaxcop.runtime.checkpoint import Keeping
from jaxcop.runtime.tracing import Tree, host, take

_MOST_RESIDUAL_BYTES = 1 << 30
"""Windows are views, but their residuals are not. Beyond this, filtering again is better than keeping them all."""


@dataclass(frozen=True)
class Job:
    schedule: Schedule
    settings: Settings
    margins: MarginEstimator | HostMargins
    weights: Float[Array, "portfolios days d"]
    key: Array
    held: dict[int, Hold]
    """Where a stress scenario holds each of its assets."""
    checkpoint: str | os.PathLike | None
    options: Running
    anchor: Anchor | None = None
    _fitted: list[tuple[MarginFit, Filtering]] = field(default_factory=list, init=False)

    @cached_property
    def days(self) -> Day:
        returns, unknown = self.schedule.realized(self.settings.horizon)
        step = max(1, 2**20 // returns.size)  # portfolios at a time, so that constant weights are never expanded
        blocks = (self.weights[first : first + step] for first in range(0, len(self.weights), step))
        realized = [self.settings.valuation.past_gains(returns, block, unknown) for block in blocks]
        return Day(host(self.schedule.rows), self.weights.swapaxes(0, 1), host(np.concatenate(realized).T), self.anchor)

    @property
    def asset_margins(self) -> tuple[MarginFit, Filtering]:
        if not self._fitted:
            self._fitted.append(self.fit_margins("all-models", self.schedule.windows()))
        return self._fitted[0]

    @property
    def needed(self) -> Bool[np.ndarray, " d"]:
        """Mark the assets that are held on some day, or stressed."""
        needed = self.settings.valuation.ever_needed(self.weights)
        needed[list(self.held)] = True
        return needed

    def anchored(self, anchor: Anchor) -> "Job":
        """Give the job whose scenarios are rescaled."""
        return dataclasses.replace(self, anchor=anchor).with_margins_of(self)

    def with_margins_of(self, other: "Job") -> "Job":
        """Share the fitted margins of a job that has the same assets and days."""
        object.__setattr__(self, "_fitted", other._fitted)
        return self

    def of_assets(self, columns: Int[np.ndarray, " some"], folder: str) -> "Job":
        """Give the job of fewer assets. It keeps any checkpoint in this folder inside."""
        weights = np.broadcast_to(without_repeats(self.weights)[..., columns], (*self.weights.shape[:2], len(columns)))
        return dataclasses.replace(
            self,
            schedule=self.schedule.of_assets(columns),
            settings=dataclasses.replace(self.settings, terms=self.settings.terms.of_columns(columns)),
            margins=self.margins.of_columns(columns) if isinstance(self.margins, MarginEstimator) else self.margins,
            weights=host(weights),
            held={int(np.searchsorted(columns, j)): hold for j, hold in self.held.items()},
            checkpoint=None if self.checkpoint is None else Path(self.checkpoint, folder),
        )

    def days_for(self, wanted: np.ndarray) -> np.ndarray:
        """Give the days that must be run to forecast these."""
        days = self.schedule.with_refit_days(wanted)
        return np.arange(days[0], days[-1] + 1) if isinstance(self.margins, HostMargins) else days

    def on_days(self, days: np.ndarray) -> "Job":
        """Give the job of the days that `days_for` named."""
        schedule = dataclasses.replace(self.schedule, rows=self.schedule.rows[days])
        return dataclasses.replace(self, schedule=schedule, weights=of_days(self.weights, days))

    def run(self, keeping: Keeping, function: Callable[..., Tree], *items: PyTree, retrace: bool = False) -> Tree:
        """Map one stage over the days. The folder of ``keeping`` lies inside the checkpoint, and ends in its name."""
        options = self.options.copy()
        options["checkpoint"] = self._inside(keeping)
        return run(function, *items, label=Path(keeping.folder).name, retrace=retrace, **options)

    def _inside(self, keeping: Keeping) -> Keeping | None:
        if self.checkpoint is None:
            return None
        return dataclasses.replace(keeping, folder=Path(self.checkpoint, keeping.folder))

    def with_residuals(self, windows: Window, margins: MarginFit) -> Window:
        """Shorten the windows to the days that have residuals, which margins on the host may not give for all."""
        if not isinstance(self.margins, HostMargins):
            return windows
        lengths = host(np.min(margins.nobs, axis=1).astype(np.int32))
        return Window(windows.returns, lengths, lengths)

    def on_refit_days(self, daily: Tree) -> Tree:
        schedule = self.schedule
        return take(daily, np.s_[:: schedule.refit_every] if schedule.is_unbroken else schedule.is_refit)

    def on_all_days(self, fits: Tree) -> Tree:
        """Give each day the fit that was made on the latest refit day."""
        return fits if self.schedule.refit_every == 1 else take(fits, np.cumsum(self.schedule.is_refit) - 1)

    def rows_for(self, estimator: Estimator) -> int | None:
        """Give the number of rows to cut each window to, or None if this estimator may see the padding."""
        lengths = self.on_refit_days(self.schedule.lengths)
        if estimator.traits.honours_weights:
            return None
        if lengths[0] == lengths[-1]:
            return int(lengths[0])
        raise ValueError(
            f"Expanding windows are padded with rows of weight 0, and {estimator!r} does not say that it ignores them. "
            "Make it count each row by its weight, and set honours_weights = True; or use a rolling window."
        )

    def fit_margins(self, folder: str, windows: Window) -> tuple[MarginFit, Filtering]:
        """Give the margins of each day, and what they make of the windows of the refit days."""
        if windows.present is not None and not margins_take_gaps(self.margins):
            raise ValueError(
                "Returns with gaps need margins that honour weights and have no regressors, such as "
                'jc.GarchEstimator(). Use those, or make the returns with jc.log_returns(prices, gaps="drop").'
            )
        if isinstance(self.margins, HostMargins):
            keeping = self._inside(Keeping(Path(folder, "margins")))
            return fit_on_host(self.margins, windows, self.schedule.refit_every, keeping), Filtering()
        daily = windows
        windows = self.on_refit_days(windows)
        hands_on_residuals = windows.returns.nbytes <= _MOST_RESIDUAL_BYTES
        estimator = self.margins.prepared(int(windows.length[0]), 1, None)
        function = Partial(fit_margins, estimator, hands_on_residuals, self.rows_for(estimator))
        stored = StoredMargins(function, windows)
        vouch = stored.are_own_fits
        keeping = Keeping(Path(folder, "margins"), migrate=stored.with_filtering, vouch=vouch)
        fits, filtering = self.run(keeping, function, windows)
        fits = self.on_all_days(fits)
        if self.schedule.refit_every > 1:
            options: Running = {**self.options, "checkpoint": None}
            today = run(moments_today, daily, fits.padded_model, fits.status_code, label="volatility", **options)
            fits = replace(fits, next_mean=today[0], next_volatility=today[1], status_code=today[2])
        return fits, filtering

    def presented(self, margins: MarginFit, of_portfolios: bool = False) -> MarginFit:
        """Give each day's margins their estimator and names, and the way back to the data that they were fitted to."""
        days = np.arange(len(self.schedule.rows))
        estimator = self.margins if isinstance(self.margins, MarginEstimator) else None
        weights = self.weights if of_portfolios else None
        held = None if weights is None else without_repeats(weights)
        arrays = (self.schedule.returns, self.schedule.rows, self.schedule.lengths, held)
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays if array is not None)).digest()
        history = _FittedData(digest, self.schedule, weights, self.settings.valuation)
        margins = margins.remembering(
            history, days if estimator is None else self.on_all_days(self.on_refit_days(days))
        )
        return signed(margins, estimator, None if of_portfolios else self.schedule.labels.names)


def margins_take_gaps(margins: object) -> bool:
    if isinstance(margins, MarginEstimator):
        return margins.regressors is None and margins.traits.honours_weights
    return not isinstance(margins, HostMargins)


@dataclass(frozen=True)
class _FittedData:
    """It is a static part of a pytree, and so compares by a digest of all that it holds."""

    digest: bytes
    schedule: Schedule = field(compare=False, repr=False)
    weights: Float[Array, "portfolios days d"] | None = field(compare=False, repr=False)
    valuation: Valuation

    def series(self, day: int, column: int) -> Float[Array, " n"]:
        window = self.schedule.window_of(day)
        if self.weights is None:
            return window[:, column]
        return host(self.valuation.own_history(window, self.weights[column, day]))
