"""The many ways of giving weights or positions, as one array."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.door import dates_of, keys_of
from jaxcop.core.inputs import as_pandas, is_labelled, position
from jaxcop.prices.positions import read_positions
from jaxcop.prices.units import UNITS
from jaxcop.risk.book.valuation import PLAIN, Compounding, Terms
from jaxcop.risk.days.history import History
from jaxcop.risk.days.schedule import Schedule
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.tracing import host

if TYPE_CHECKING:
    import pandas as pd

Positions = ArrayLike | Mapping | str | os.PathLike | None
MOST_LEVERAGE = 50
PortfolioRows = Literal["days", "portfolios"] | None


class Holding(NamedTuple):
    """A `Holding` holds one portfolio: a vector, a row for each row of the returns, or a row for each of some dates."""

    values: np.ndarray
    dates: "pd.Index | None" = None


@dataclass(frozen=True)
class Book:
    holdings: tuple[Holding, ...]
    names: tuple | None
    """The portfolios' names, or None if there is just the one."""
    in_money: bool = False
    """Positions in money are dated by the close at which they stand, and weights by the day on which they are held."""
    terms: Terms = PLAIN

    @staticmethod
    def of(portfolio: Any, meaning: PortfolioRows, history: History, in_money: bool = False) -> "Book":
        check_choice(meaning, "portfolio_rows", (None, "days", "portfolios"))
        portfolio = as_pandas(portfolio)
        many = _split(portfolio, meaning, history)
        each = [portfolio] if many is None else list(map(as_pandas, many.values()))
        holdings = tuple(_holding(one, history) for one in each)
        terms = _terms(each, history) if in_money else PLAIN
        return Book(holdings, None if many is None else tuple(many), in_money, terms)

    @property
    def changes(self) -> bool:
        return any(own.values.ndim > 1 for own in self.holdings)

    @property
    def largest(self) -> Float[np.ndarray, " d"]:
        """Return the greatest size of each position."""
        return np.max([np.abs(np.atleast_2d(own.values)).max(axis=0) for own in self.holdings], axis=0)

    @property
    def gross(self) -> float:
        return max(np.abs(own.values).sum(axis=-1).max() for own in self.holdings)

    def weights(
        self, schedule: Schedule, may_be_empty: bool = False, before: Float[Array, "portfolios d"] | None = None
    ) -> Float[Array, "portfolios days d"]:
        """Return what is held on each day, and ``before`` a dated book begins.

        Constant weights are views of one row.
        """
        each = [
            np.atleast_2d(self._daily(own, schedule, None if before is None else before[i]))
            for i, own in enumerate(self.holdings)
        ]
        days = max(map(len, each))
        dim = schedule.returns.shape[1]
        check_memory(8 * len(each) * days * dim, f"The weights of {len(each):,} portfolios", "Take fewer at a time.")
        weights = np.stack([np.broadcast_to(one, (days, dim)) for one in each]).astype(schedule.returns.dtype)
        if not np.isfinite(weights).all() or not (may_be_empty or weights.any(axis=(1, 2)).all()):
            what = "Positions" if self.in_money else "Portfolio weights"
            raise ValueError(f"{what} must be finite and not all zero. Give 0 for an asset that is not held.")
        return host(np.broadcast_to(weights, (len(each), len(schedule.rows), dim)))

    def _daily(self, holding: Holding, schedule: Schedule, before: Array | None) -> np.ndarray:
        values, dates = holding
        if dates is not None:
            rows = _rows_in_force(dates, schedule, self.in_money, may_begin_late=before is not None)
            return values[rows] if before is None else np.vstack([values, before])[rows]
        _check_shape(values, schedule.history)
        if values.ndim == 1:
            return values
        rows = np.append(schedule.calendar, len(schedule.history.returns))[schedule.rows] - self.in_money
        if rows[0] < 0:
            raise ValueError("The first day has no positions from the close before it. Lower days.")
        return values[np.minimum(rows, len(values) - 1)]


def _split(portfolio: Any, meaning: PortfolioRows, history: History) -> dict | None:
    if isinstance(portfolio, Mapping):
        has_a_weight = any(
            not isinstance(value, Mapping) and np.ndim(value) == 0 for value in portfolio.values() if value is not None
        )
        return None if has_a_weight or not portfolio else dict(portfolio)
    if is_labelled(portfolio) and portfolio.ndim == 2:
        if meaning == "days" or (meaning is None and _follows_the_days(portfolio.index, history)):
            return None
        if portfolio.index.has_duplicates:
            raise ValueError(
                f"The portfolio {portfolio.index[portfolio.index.duplicated()][0]!r} appears twice. Rename one."
            )
        return dict(portfolio.iterrows())
    if isinstance(portfolio, list | tuple) and any(isinstance(one, Mapping) or is_labelled(one) for one in portfolio):
        return dict(enumerate(portfolio))
    if np.ndim(portfolio) == 2 and meaning is None and len(portfolio) - len(history.returns) in (0, 1):
        _warn_about_rows()
        return None
    if np.ndim(portfolio) == 3 or (np.ndim(portfolio) == 2 and meaning != "days"):
        return dict(enumerate(np.asarray(portfolio)))
    return None


def _warn_about_rows() -> None:
    warn(
        "The portfolio has as many rows as the returns, and is taken for one whose weights change by the day. "
        'Pass portfolio_rows="days" to confirm that, or "portfolios" if each row is a portfolio.'
    )


def _follows_the_days(index: "pd.Index", history: History) -> bool:
    if dates_of(index, "portfolio") is not None:
        return True
    same = history.labels.index is not None and index.equals(history.labels.index)
    if same and index.inferred_type == "integer":
        _warn_about_rows()
    return same


def _holding(portfolio: Any, history: History) -> Holding:
    dim = history.returns.shape[1]
    if portfolio is None:
        return Holding(np.full(dim, 1 / dim))
    if not isinstance(portfolio, Mapping) and not is_labelled(portfolio):
        weights = np.array(portfolio, float)
        _check_shape(weights, history)
        return Holding(weights)
    lots = [(position(asset, history.labels.names, dim), np.asarray(lot, float)) for asset, lot in portfolio.items()]
    weights = np.zeros((*np.broadcast_shapes(*(lot.shape for _, lot in lots)), dim))
    for j, lot in lots:
        weights[..., j] += lot
    if isinstance(portfolio, Mapping) or portfolio.ndim == 1:
        return Holding(weights)
    if history.labels.index is None or portfolio.index.has_duplicates:
        raise ValueError("Weights by date need one row per date, and returns with a date index.")
    if dates_of(history.labels.index, "returns") is not None:
        return Holding(weights, portfolio.index)
    if not portfolio.index.equals(history.labels.index):
        raise ValueError("Weights by date need returns with a date index.")
    return Holding(weights)


def _terms(books: list, history: History) -> Terms:
    """Gather what `read_positions` said about each book, and check it against the returns."""
    names = history.labels.names
    yields = history.known.yields
    rates = set()
    for book in (own for own in books if is_labelled(own) and "dv01" in own.attrs):
        for asset in book.index if book.ndim == 1 else book.columns:
            has_dv01 = asset in book.attrs["dv01"]
            if has_dv01 and position(asset, names, history.dim) not in yields:
                raise ValueError(f"{asset} has a DV01. Make its returns with jc.log_returns(..., yields=[{asset!r}]).")
            if not has_dv01 and position(asset, names, history.dim) in yields:
                raise ValueError(f"{asset} is a series of yields, which no amount prices. Give it a dv01 in the book.")
        rates |= {
            (position(asset, names, history.dim), position(rate, names, history.dim), power)
            for asset, (rate, power) in book.attrs["rates"].items()
        }
    if len({asset for asset, _, _ in rates}) < len(rates):
        raise ValueError("The books convert one asset at different rates. Read them all with the same base.")
    return Terms(yields, tuple(sorted(rates)))


def _check_shape(weights: np.ndarray, history: History) -> None:
    length, dim = history.returns.shape
    if weights.shape not in ((dim,), (length, dim), (length + 1, dim)):
        raise ValueError(
            f"The portfolio has weights of shape {weights.shape}, but the returns have {dim} assets and {length:,} "
            "rows. Give one for each asset, or for each row and asset."
        )
    if weights.ndim == 2 and history.was_sorted:
        raise ValueError(
            "The returns were not in order of date, and the weights have no dates. Give them a date index."
        )


def _rows_in_force(index: "pd.Index", schedule: Schedule, at_close: bool, may_begin_late: bool) -> np.ndarray:
    """Give each day the latest row that is dated on or before it; or, if rows stand at the close, before it."""
    assert schedule.labels.index is not None
    what = "positions" if at_close else "weights"
    days, dates = keys_of(schedule.labels.index, index, "portfolio")
    if dates.dtype.kind != "M" or dates.has_duplicates:
        raise ValueError(f"{what.capitalize()} by date need one row per date. Give them a date index.")
    order = dates.argsort()
    days = days.insert(len(days), _next_day(days))
    latest = dates[order].searchsorted(days, side="left" if at_close else "right")[schedule.rows] - 1
    if latest[0] < 0 and not may_begin_late:
        first = schedule.labels.row(min(schedule.rows[0], len(days) - 2))
        rule = " Those dated a day stand at its close, and are held from the next." if at_close else ""
        raise ValueError(f"The {what} begin after the first forecast, {first}.{rule} Add earlier ones, or lower days.")
    if at_close and dates.max() >= days[-1] and schedule.calendar[-1] == len(schedule.history.returns) - 1:
        warn(f"The returns end on {days[-2]:%Y-%m-%d}, so the positions of later closes are not used.")
    return np.where(latest < 0, -1, order[latest])


def _next_day(days: "pd.DatetimeIndex") -> "pd.Timestamp":
    """Return the date after the data: one usual step on, past any weekday that they never have."""
    import pandas as pd

    steps = days[1:] - days[:-1]
    day = pd.Timedelta(days=1)
    if steps.median() != day:
        return days[-1] + (steps[-12:].max() if steps.median() > day else steps.median())
    return next(days[-1] + k * day for k in range(1, 8) if (days[-1] + k * day).day_of_week in days.day_of_week)


def chosen_book(
    portfolio: ArrayLike | Mapping | None,
    positions: Positions,
    meaning: PortfolioRows,
    history: History,
    in_money: bool,
) -> Book:
    if not in_money:
        if positions is not None:
            raise ValueError("This forecast is of weights, not of money. Give portfolio=, or start a new one.")
        return Book.of(portfolio, meaning, history)
    if portfolio is not None:
        raise ValueError("portfolio= gives weights, and positions= and revalue= give money. Leave portfolio out.")
    if positions is None:
        positions = np.zeros(history.dim)
    if isinstance(positions, str | os.PathLike):
        positions = read_positions(positions)
    return Book.of(positions, meaning, history, in_money=True)


def chosen_compounding(choice: Compounding | Literal["auto"], history: History, book: Book) -> Compounding:
    check_choice(choice, "compounding (the units of the log returns)", ("auto", None, *UNITS))
    units = history.known.units_of(book.largest)
    holds_yields = not book.in_money and book.largest[list(history.known.yields)].any()
    if choice != "auto" and choice is not None:
        if units not in (None, choice):
            raise ValueError(f'compounding="{choice}", but jc.log_returns made these returns as {units}. Leave it out.')
        if holds_yields:
            raise ValueError("Changes of a yield do not compound. Give each its DV01 in positions=.")
        return choice
    if book.in_money:
        if units is None and book.largest.any():
            raise ValueError(
                'Positions in money need the units of the returns. Pass compounding="percent" or "decimal".'
            )
        return units
    if choice is None or units is None or holds_yields:
        return None
    if book.gross >= MOST_LEVERAGE:
        warn(
            f"The weights add up to {book.gross:,.4g} in size, so they are no shares of a portfolio, and its return is "
            "their weighted sum. For the exact profit of amounts of money, give them as positions= (--positions)."
        )
        return None
    return units
