"""Is a stress forecast calibrated? It is tested on the real days when one asset fell by over five volatilities.

The default model is given that fall, and forecasts an equally weighted book of the other assets. The yardstick is
Gaussian betas, from the same volatilities and the correlations of the window's residuals.

    python -m benchmarks.stress [FOLDER]

FOLDER holds ``indices.csv`` and ``etf_multi_asset.csv`` (see docs/choosing.md), and adds their books to the indices.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxcop as jc
from benchmarks.harness import record, stock_returns

LEVELS = np.array([0.05, 0.25])
WINDOW = 1000
FALL = 5


def falls(returns, assets):
    """The rows and columns of those days, by the default margins."""
    forecast = jc.forecast_risk(returns, "filtered-historical", window=WINDOW, refit_every=20)
    margins = forecast.margins
    z = (returns.to_numpy()[WINDOW:] - margins.next_mean[:-1]) / margins.next_volatility[:-1]
    return [(WINDOW + day, j) for day, j in np.argwhere(z < -FALL) if returns.columns[j] in assets]


def one_day(returns, row, j):
    """The book's loss, then the VaR of the default model and of Gaussian betas at each level."""
    weights = np.where(np.arange(returns.shape[1]) == j, 0, 1 / (returns.shape[1] - 1))
    window, moves = returns[row - WINDOW : row], returns.iloc[row].to_numpy()
    shock = {returns.columns[j]: moves[j]}
    forecast = jc.forecast_risk(window, portfolio=weights, shocks=shock, levels=LEVELS, days=0, compounding=None)
    margins = forecast.margins[-1]
    mean, volatility = np.asarray(margins.next_mean), np.asarray(margins.next_volatility)
    covariance = margins.residual_frame().corr().to_numpy() * np.outer(volatility, volatility)
    betas = covariance[j] / covariance[j, j]
    spread = np.sqrt(weights @ (covariance - np.outer(betas, covariance[j])) @ weights)
    gaussian = spread * stats.norm.isf(LEVELS) - weights @ (mean + betas * (moves[j] - mean[j]))
    return [-weights @ moves, *forecast.next_day.var, *gaussian]


def report(name, books):
    days = np.array([one_day(returns, *fall) for returns, assets in books for fall in falls(returns, assets)])
    failed = np.isnan(days).any(axis=1)
    print(f"{name}: {failed.sum()} day(s) have no forecast, since a price in the window is stale")
    days = days[~failed]
    excess = days[:, :1, None] - days[:, 1:].reshape(-1, 2, 2)
    hits = np.mean(excess > 0, axis=0)
    losses = np.sum(((excess > 0) - LEVELS) * excess, axis=0)
    for i, level in enumerate(LEVELS):
        ratio = losses[0, i] / losses[1, i]
        record(f"stress, {name}, {level:.0%}", days=len(days), hits=hits[0, i], betas_hits=hits[1, i], loss_ratio=ratio)


def index_books(folder):
    books = [(jc.log_returns(jc.example_prices(), percent=True), ["SP500", "NASDAQ"])]
    if folder is None:
        return books
    indices, funds = (
        jc.log_returns(pd.read_csv(f"{folder}/{name}.csv", index_col=0, parse_dates=True), percent=True)
        for name in ("indices", "etf_multi_asset")
    )
    of_stocks = ["SPY", "IWM", "EFA", "EEM", "VNQ"]
    books += [(own, own.columns) for own in (indices, indices.iloc[:, :5], funds[of_stocks])]
    return [*books, (funds[["SPY", "EFA", "TLT", "LQD", "GLD"]], of_stocks)]


if __name__ == "__main__":
    jc.setup()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    groups = [stock_returns().iloc[:, first : first + 5] for first in range(0, 20, 5)]
    report("indices", index_books(next(iter(sys.argv[1:]), None)))
    report("stocks", [(own, own.columns) for own in groups])
