"""All that a forecast is made from. It is what is run, saved, compared and extended."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.margins.estimator import HostMargins, MarginEstimator
from jaxcop.risk.book.holdings import Book
from jaxcop.risk.book.stress import Hold
from jaxcop.risk.book.valuation import Revalue, of_days, without_repeats
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.settings import OPTIONS, Settings
from jaxcop.runtime.tracing import host


@dataclass(frozen=True)
class Unsaved:
    """A `Unsaved` stands for a user's own code, which no file holds."""

    text: str


@dataclass(frozen=True)
class Plan:
    copula: Any
    """What `forecast_risk` was given under that name."""
    margins: MarginEstimator | HostMargins
    book: Book
    weights: Float[Array, "portfolios days d"]
    schedule: Schedule
    settings: Settings
    key: Array
    held: dict[int, Hold]
    """Where a stress scenario holds each of its assets."""
    columns: Int[np.ndarray, " modelled"]
    """The places, in the history, of the assets that are modelled."""
    payoff: Revalue | None = None
    """Any ``revalue``, with the values that it read when the next day was forecast."""

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"payoff": None}

    @property
    def assets(self) -> int:
        return self.weights.shape[2]

    @property
    def models(self) -> dict[str, Any]:
        return {"copula": self.copula, "margins": self.margins, "revalue": self.settings.revalue}

    @property
    def needed(self) -> Bool[np.ndarray, " d"]:
        """Mark the assets that are held on some day, or stressed."""
        return self.settings.valuation.ever_needed(self.weights) | np.isin(np.arange(self.assets), list(self.held))

    @property
    def is_modelled(self) -> Bool[np.ndarray, " d"]:
        return np.isin(np.arange(self.assets), self.columns)

    @cached_property
    def realized(self) -> Float[Array, "days portfolios"]:
        returns, unknown = self.schedule.realized(self.settings.horizon)
        step = max(1, 2**20 // returns.size)  # portfolios at a time, so that constant weights are never expanded
        blocks = (self.weights[first : first + step] for first in range(0, len(self.weights), step))
        return host(np.concatenate([self.settings.valuation.past_gains(returns, own, unknown) for own in blocks]).T)

    def options(self) -> dict[str, Any]:
        """Return the model and the windows as options of `forecast_risk`."""
        schedule = self.schedule
        windows = {"window": schedule.window, "expanding": schedule.window is None}
        own = {name: getattr(self.settings, name) for name in OPTIONS}
        return {"copula": self.copula, "margins": self.margins, **windows, **own, "seed": self.key}

    def with_settings(self, **changes: Any) -> "Plan":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def narrowed(self) -> "Plan":
        """Return the plan of the modelled assets alone, which is all that the stages see."""
        return self if len(self.columns) == self.assets else self.of_assets(np.flatnonzero(self.is_modelled))

    def of_assets(self, some: Int[np.ndarray, " some"]) -> "Plan":
        weights = np.broadcast_to(without_repeats(self.weights)[..., some], (*self.weights.shape[:2], len(some)))
        return dataclasses.replace(
            self.with_settings(terms=self.settings.terms.of_columns(some)),
            schedule=self.schedule.of_assets(some),
            margins=self.margins.of_columns(some) if isinstance(self.margins, MarginEstimator) else self.margins,
            weights=host(weights),
            held={int(np.searchsorted(some, j)): hold for j, hold in self.held.items()},
            columns=self.columns[some] if len(self.columns) == self.assets else some,
        )

    def of_portfolio(self, i: int) -> "Plan":
        book = dataclasses.replace(self.book, holdings=self.book.holdings[i : i + 1], names=None)
        return dataclasses.replace(self, book=book, weights=self.weights[i : i + 1])

    def days_for(self, wanted: np.ndarray) -> np.ndarray:
        """Return the days that must be run to forecast these."""
        days = self.schedule.with_refit_days(wanted)
        return np.arange(days[0], days[-1] + 1) if isinstance(self.margins, HostMargins) else days

    def on_days(self, days: np.ndarray) -> "Plan":
        """Return the plan of the days that `days_for` named."""
        schedule = dataclasses.replace(self.schedule, rows=self.schedule.rows[days])
        return dataclasses.replace(self, schedule=schedule, weights=of_days(self.weights, days))


def margins_take_gaps(margins: object) -> bool:
    if isinstance(margins, MarginEstimator):
        return margins.regressors is None and margins.traits.honours_weights
    return not isinstance(margins, HostMargins)
