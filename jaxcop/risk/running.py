"""From a checked job to its `Forecast`."""

import os
from collections.abc import Mapping
from typing import Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.status import Status
from jaxcop.margins.estimator import HostMargins
from jaxcop.prices.positions import read_positions
from jaxcop.prices.units import UNITS
from jaxcop.risk.findings import reported, statuses
from jaxcop.risk.history import History
from jaxcop.risk.job import Job
from jaxcop.risk.measures import among
from jaxcop.risk.modelled import Modelled
from jaxcop.risk.portfolios import Book, PortfolioRows, without_repeats
from jaxcop.risk.result import Forecast
from jaxcop.risk.stress import described
from jaxcop.risk.unheld import without_unheld
from jaxcop.risk.valuation import Compounding
from jaxcop.runtime.devices import platform_in_use
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, collecting, warn
from jaxcop.runtime.tracing import Tree

Positions = ArrayLike | Mapping | str | os.PathLike | None
_MOST_LEVERAGE = 50
FEWEST_FOR_TAILS = 100
_LIKE_DECIMALS = 0.06
"""Few assets have a daily standard deviation above this as decimals, or below it in percent."""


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
    if book.gross >= _MOST_LEVERAGE:
        warn(
            f"The weights add up to {book.gross:,.4g} in size, so they are no shares of a portfolio, and its return is "
            "their weighted sum. For the exact profit of amounts of money, give them as positions= (--positions)."
        )
        return None
    return units


def check_job(job: Job) -> None:
    schedule = job.schedule
    settings = job.settings
    if isinstance(job.margins, HostMargins) and (schedule.in_sample or settings.horizon > 1):
        raise ValueError("ArchMargins serve one-day, out-of-sample forecasts only. Use jc.GarchEstimator.")
    if settings.from_uniform == "pareto" and schedule.lengths[0] < FEWEST_FOR_TAILS:
        raise ValueError(f'from_uniform="pareto" needs a window of at least {FEWEST_FOR_TAILS} days. Lengthen it.')
    settings.valuation.splits_by_asset(schedule.returns.shape[1])
    _check_size(job)
    _check_units(job)


def _check_size(job: Job) -> None:
    settings = job.settings
    portfolios, days, assets = job.weights.shape
    sharing_memory = jax.local_device_count() if platform_in_use() == "cpu" else 1
    check_memory(32 * settings.draws * assets * sharing_memory, f"draws={settings.draws:,}", "Use fewer draws.")
    figures = 3 + len(settings.levels) * (assets + (8 if settings.intervals else 4))
    # The figures are held twice: as they are gathered, and as they are given.
    needed = 2 * portfolios * days * figures * job.schedule.returns.itemsize
    check_memory(needed, f"{portfolios:,} portfolio(s) on {days:,} days", "Take fewer portfolios or days at a time.")


def _check_units(job: Job) -> None:
    settings = job.settings
    gross = np.abs(without_repeats(job.weights)).sum(axis=-1).max()
    if settings.valuation.can_be_ruined and gross >= _MOST_LEVERAGE:
        raise ValueError(
            f"The weights add up to {gross:,.4g} in size, so they look like positions in currency, and compounding "
            "needs shares of the portfolio's value. Give amounts of money as positions= (--positions)."
        )
    if job.schedule.history.known.units_of(job.needed):
        return
    spreads = np.ma.masked_invalid(job.schedule.returns).std(axis=0)
    if settings.compounding == "decimal" and spreads.min() > 0.3:
        raise ValueError(
            'compounding="decimal", but every asset moves by over 30% a day. If they are in percent, say "percent".'
        )
    if settings.compounding == "percent" and settings.in_money and spreads.max() < _LIKE_DECIMALS:
        warn(
            f'compounding="percent", but no asset moves by over {_LIKE_DECIMALS}% a day. If the returns are decimals, '
            'every figure is a hundred times too small: say "decimal".'
        )


def forecast_of(modelled: Modelled, folder: str, portfolios: tuple | None) -> Forecast:
    job, choice, method, columns = modelled
    with collecting() as said:
        outcome = without_unheld(job, choice, folder, method.outcome(job, folder))
        status = statuses(outcome)
        if job.held and np.all((status == Status.DEGENERATE) & (outcome.status < Status.STEP_LIMIT)):
            raise ValueError('This structure cannot hold the given assets fixed together. Use structure="rvine".')
        status = reported(job, outcome, status, portfolios)

    def on(days: slice | int, figures: Tree) -> Tree:
        held = 0 if portfolios is None else slice(None)
        return jax.tree.map(lambda array: array.swapaxes(0, 1)[held, days], figures)

    settings = job.settings
    labels = job.schedule.labels
    history = job.schedule.history
    risk = outcome.risk
    if risk.contributions is not None and len(columns) < history.dim:
        risk = among(risk, columns, history.dim)
    if not settings.valuation.splits_by_asset(job.weights.shape[2]):
        risk = risk._replace(contributions=None)
    risk = jax.tree.map(lambda array: np.where(status >= Status.STEP_LIMIT, np.nan, array.T).T, risk)
    refitted = None if outcome.copulas is None else method.refits_for_stress
    return Forecast(
        **on(slice(-1), risk)._asdict(),
        realized=np.asarray(on(slice(-1), job.days.realized)),
        status=status[:-1],
        next_day=on(-1, risk),
        next_status=Status(status[-1]),
        dates=job.schedule.dates(),
        levels=settings.levels,
        side=settings.side,
        horizon=settings.horizon,
        stressed=bool(job.held),
        assets=history.labels.names,
        portfolios=portfolios,
        margins=outcome.margins,
        copulas=outcome.copulas,
        in_money=settings.in_money,
        as_of=None if labels.index is None else labels.index[-1],
        stress=described(job.held, labels, settings.valuation, refitted) if job.held else None,
        notes=tuple(said),
    )
