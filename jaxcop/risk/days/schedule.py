"""Which days are forecast, and from which rows."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxcop.core.estimator import Estimator
from jaxcop.core.inputs import Labels
from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.risk.days.history import History, booked_on, unlisted
from jaxcop.risk.days.window import Window
from jaxcop.runtime.tracing import Tree, host, pad_rows, padded_length, take

if TYPE_CHECKING:
    import pandas as pd

Margins = TypeVar("Margins", bound=MarginEstimator | HostMargins)


@dataclass(frozen=True)
class Schedule:
    history: History
    calendar: Int[np.ndarray, " days"]
    """The rows of the history that are the book's days."""
    returns: Float[Array, "days d"]
    labels: Labels
    rows: np.ndarray
    """The days that are forecast. The last is one past the data."""
    window: int | None
    """The length of a rolling window, once there are so many days; None if windows start at the first row."""
    in_sample: bool
    refit_every: int
    regressors: Float[Array, "k days+1"] | None = None

    @staticmethod
    def of(
        history: History, calendar: np.ndarray, first: int, window: int | None, in_sample: bool, refit_every: int
    ) -> "Schedule":
        names, index = history.labels.names, history.labels.index
        if index is not None and len(calendar) < len(index):
            index = index[calendar]
        rows = np.arange(first, len(calendar) + 1, dtype=np.int32)
        returns = booked_on(history.returns, calendar)
        return Schedule(history, calendar, returns, Labels(names, index), rows, window, in_sample, refit_every)

    @property
    def has_gaps(self) -> bool:
        """Tell whether a return is missing from the first window on."""
        first = self.rows[0] - self.lengths[0] if self.window else 0
        return bool(np.isnan(self.returns[first:]).any())

    @property
    def is_unbroken(self) -> bool:
        return bool(self.rows[-1] - self.rows[0] == len(self.rows) - 1)

    @property
    def is_refit(self) -> Bool[np.ndarray, " days"]:
        return (self.rows - self.rows[0]) % self.refit_every == 0

    def with_refit_days(self, days: Int[np.ndarray, " some"]) -> Int[np.ndarray, " more"]:
        """Add the days on which the models of these days are fitted."""
        return np.union1d(days, np.flatnonzero(self.is_refit)[np.cumsum(self.is_refit)[days] - 1])

    def on_refit_days(self, daily: Tree) -> Tree:
        return take(daily, np.s_[:: self.refit_every] if self.is_unbroken else self.is_refit)

    def on_all_days(self, fits: Tree) -> Tree:
        """Give each day the fit that was made on the latest refit day."""
        return fits if self.refit_every == 1 else take(fits, np.cumsum(self.is_refit) - 1)

    def rows_for(self, estimator: Estimator) -> int | None:
        """Return the number of rows to cut each window to, or None if this estimator may see the padding."""
        lengths = self.on_refit_days(self.lengths)
        if estimator.traits.honours_weights:
            return None
        if lengths[0] != lengths[-1]:
            raise ValueError(
                f"Expanding windows are padded with rows of weight 0, and {estimator!r} does not say that it ignores "
                "them. Make it count each row by its weight, and set honours_weights = True; or use a rolling window."
            )
        return int(lengths[0])

    @property
    def lengths(self) -> Int[np.ndarray, " days"]:
        """Return the number of rows in each day's window."""
        if self.in_sample:
            return np.full_like(self.rows, len(self.returns))
        return np.minimum(self.rows, self.window or len(self.returns))

    def window_of(self, day: int) -> Float[Array, "n d"]:
        stop = len(self.returns) if self.in_sample else self.rows[day]
        return self.returns[stop - self.lengths[day] : stop]

    def of_assets(self, columns: np.ndarray) -> "Schedule":
        names = self.labels.names and tuple(self.labels.names[j] for j in columns)
        return dataclasses.replace(self, returns=self.returns[:, columns], labels=Labels(names, self.labels.index))

    def beside(self, margins: Margins) -> tuple["Schedule", Margins]:
        """Match any regressors of the margins to these days. Give a schedule that holds them, and the margins."""
        if not isinstance(margins, MarginEstimator):
            return self, margins
        aligned = margins.aligned(self.labels.index, len(self.returns))
        eves = None if aligned.regressors is None else host(np.asarray(aligned.regressors, self.returns.dtype))
        return dataclasses.replace(self, regressors=eves), aligned

    def windows(self) -> Window:
        """Return views of the returns, so that memory does not grow with the number of days."""
        length = self.window or len(self.returns)
        width = padded_length(length, batch=True)
        lengths = host(self.lengths)
        eves = None if self.regressors is None else self._views(self.regressors.T, width + 1)
        today = lengths if self.window else host(self.rows)
        present = self._views(host(~np.isnan(self.returns)), width) if self.has_gaps else None
        return Window(self._views(host(np.nan_to_num(self.returns)), width), lengths, today, eves, present)

    def _views(self, table: Float[Array, "rows k"], width: int) -> Float[Array, "days k width"]:
        columns = pad_rows(table, len(table) + width, 0).T
        if not self.window:
            return host(np.broadcast_to(columns[:, :width], (len(self.rows), len(columns), width)))
        views = sliding_window_view(columns, width, axis=1).swapaxes(0, 1)
        starts = self.rows - self.lengths
        slides = self.is_unbroken and self.rows[0] >= self.window
        return host(views[starts[0] : starts[-1] + 1] if slides else views[starts])

    def realized(self, horizon: int) -> tuple[Array, Bool[np.ndarray, "days d"]]:
        """Give each asset's return over the horizon that begins on each row, and whether it is unknown.

        It is NaN where the asset did not trade, and unknown before its listing or if the data end too soon.
        """
        padded = pad_rows(self.returns, len(self.returns) + horizon, 0, np.nan)
        spans = sliding_window_view(padded, horizon, axis=0)[self.rows]
        is_early = unlisted(padded)[self.rows]
        is_late = (self.rows + horizon > len(self.returns))[:, None]
        moves = np.where(np.isnan(spans).all(axis=-1) | is_late, np.nan, np.nansum(spans, axis=-1))
        return host(moves), is_early | is_late

    def dates(self) -> "pd.Index | np.ndarray":
        return self.rows[:-1] if self.labels.index is None else self.labels.index[self.rows[:-1]]
