"""Which days are forecast, and from which rows."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from jaxcop.core.door import dates_of, in_date_order
from jaxcop.core.inputs import Labels, as_floats, is_labelled
from jaxcop.margins.estimator import MIN_RETURNS, HostMargins, MarginEstimator, check_returns
from jaxcop.risk.days import Window
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.tracing import host, is_concrete, pad_rows, padded_length

if TYPE_CHECKING:
    import pandas as pd

Missing = Literal["pairwise"] | None
Margins = TypeVar("Margins", bound=MarginEstimator | HostMargins)


@dataclass(frozen=True)
class Schedule:
    returns: Float[Array, "days d"]
    labels: Labels
    rows: np.ndarray
    """The rows that are forecast. The last is one past the data."""
    window: int | None
    """The length of a rolling window; None if windows start at the first row."""
    in_sample: bool
    refit_every: int
    was_sorted: bool = False
    """Whether the rows came in another order."""
    regressors: Float[Array, "k days+1"] | None = None
    missing: Missing = None

    @staticmethod
    def of(
        data: ArrayLike,
        window: int,
        days: int | None,
        expanding: bool,
        in_sample: bool,
        refit_every: int,
        missing: Missing = None,
    ) -> "Schedule":
        check_choice(missing, "missing", (None, "pairwise"))
        dates = dates_of(data.index, "returns") if is_labelled(data) else None
        data = in_date_order(data, "returns")
        labels = Labels.of(data)
        returns = as_floats(data, "returns")
        if not is_concrete(returns):
            raise ValueError("forecast_risk compiles and batches its own work. Call it outside jit and vmap.")
        if returns.ndim not in (1, 2) or not returns.size:
            raise ValueError(f"returns must have shape (days, assets), not {returns.shape}.")
        length = len(returns)
        first = 0 if in_sample else check_count(window, "window", MIN_RETURNS)
        if length < max(first, MIN_RETURNS):
            raise ValueError(
                f"returns has shape {returns.shape}, too few rows for window={window}. Shorten the window."
            )
        returns = returns.reshape(length, -1).copy()  # a forecast keeps them
        if missing is None and (gaps := np.isnan(returns)).any():
            raise ValueError(
                f"returns has {gaps.sum()} NaN or infinite values, the first at {labels.first(gaps)}. "
                'Pass missing="pairwise" to use each asset\'s own history, or drop those rows.'
            )
        check_returns(returns, data, with_gaps=True)
        if days is not None and check_count(days, "days", 0) > length - first:
            raise ValueError(f"days={days} is more than the {length - first} rows after the first window. Lower it.")
        rows = np.arange(first if days is None else length - days, length + 1, dtype=np.int32)
        was_sorted = dates is not None and not dates.is_monotonic_increasing
        every = len(rows) if in_sample else check_count(refit_every, "refit_every")
        rolling = None if expanding or in_sample else window
        return Schedule(returns, labels, rows, rolling, in_sample, every, was_sorted, missing=missing)

    @property
    def has_gaps(self) -> bool:
        """Tell whether a return is missing from the first window on."""
        first = self.rows[0] - self.window if self.window else 0
        return self.missing is not None and bool(np.isnan(self.returns[first:]).any())

    @property
    def is_unbroken(self) -> bool:
        return bool(self.rows[-1] - self.rows[0] == len(self.rows) - 1)

    @property
    def is_refit(self) -> Bool[np.ndarray, " days"]:
        return (self.rows - self.rows[0]) % self.refit_every == 0

    def with_refit_days(self, days: Int[np.ndarray, " some"]) -> Int[np.ndarray, " more"]:
        """Add the days on which the models of these days are fitted."""
        return np.union1d(days, np.flatnonzero(self.is_refit)[np.cumsum(self.is_refit)[days] - 1])

    @property
    def lengths(self) -> Int[np.ndarray, " days"]:
        """Give the number of rows in each day's window."""
        if self.window or self.in_sample:
            return np.full_like(self.rows, self.window or len(self.returns))
        return self.rows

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
        """Give views of the returns, so that memory does not grow with the number of days."""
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
        starts = self.rows - self.window
        return host(views[starts[0] : starts[-1] + 1] if self.is_unbroken else views[starts])

    def realized(self, horizon: int) -> Array:
        """Give each asset's return over the horizon that begins on each row; NaN where the data end before it does."""
        padded = pad_rows(self.returns, len(self.returns) + horizon, 0, np.nan)
        return host(sliding_window_view(padded, horizon, axis=0)[self.rows].sum(axis=-1))

    def dates(self) -> "pd.Index | np.ndarray":
        return self.rows[:-1] if self.labels.index is None else self.labels.index[self.rows[:-1]]
