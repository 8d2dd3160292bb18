"""Which model forecasts a portfolio's risk best? Chosen on some books and years, and reported on others.

``choose`` scores every candidate on books of ten of skfolio's stocks, to the end of 2007. ``report`` scores the
default model, a vine and the baselines on other books, from 2008. Given a folder with the price files that
docs/choosing.md names, ``python -m benchmarks.league report FOLDER`` adds funds, indices, coins and yields. Each
forecast is kept in ``results/league``, so a run resumes; delete that folder after changing a model.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcop as jc
from benchmarks.harness import RESULTS, run_chosen, stock_returns
from benchmarks.models import plain_model

LEVELS = (0.01, 0.025)
LONGEST_WINDOW = 1000
AIMED_DRAWS = 2048
"""With importance sampling, these have a smaller error than 10,000 random draws."""
OF_FIVE = {"equal": [0.2] * 5, "long-short": [0.5, -0.5, 0.5, -0.5, 0.3]}
YARDSTICK = "one GJR on the portfolio"
RESAMPLES = 2000
DAYS_PER_BLOCK = 60


def joint(copula, margins=None, **changes):
    margins = margins or jc.GarchEstimator(o=1)
    options = {"window": LONGEST_WINDOW, "from_uniform": "pareto", "sampler": "importance", "draws": AIMED_DRAWS}
    return {"copula": copula, "margins": margins} | options | changes


def baselines():
    return {
        "plain": plain_model(),
        "historical": {"copula": "historical", "window": 500},
        "filtered historical, GJR": joint("filtered-historical"),
        YARDSTICK: joint("portfolio-garch", jc.GarchEstimator(o=1, innovations="skew-t"), from_uniform="fitted"),
    }


def candidates():
    dcc, vine = jc.DccEstimator(), jc.VineEstimator()
    return baselines() | {
        "GJR, vine": joint(vine),
        "GJR, score-driven vine": joint(jc.VineEstimator(jc.GasEstimator(), gaussian_after=1)),
        "GJR, Gaussian DCC": joint(jc.DccEstimator("gaussian")),
        "GJR, DCC-t": joint(dcc),
        "GARCH, DCC-t": joint(dcc, jc.GarchEstimator()),
        "EGARCH, DCC-t": joint(dcc, jc.EgarchEstimator()),
        "APARCH, DCC-t": joint(dcc, jc.AparchEstimator()),
        "EWMA, DCC-t": joint(dcc, jc.EwmaEstimator()),
        "GJR, vine, rescaled": joint(jc.Rescaled(vine)),
        "GJR, DCC-t, rescaled": joint(jc.Rescaled(dcc)),
        "EGARCH, DCC-t, rescaled": joint(jc.Rescaled(dcc), jc.EgarchEstimator()),
        "APARCH, DCC-t, rescaled": joint(jc.Rescaled(dcc), jc.AparchEstimator()),
        "GJR, DCC-t, rescaled by APARCH": joint(jc.Rescaled(dcc, jc.AparchEstimator("skew-t"))),
    }


def daily(model, options, group, returns, books, first_day):
    """Each book's losses and VaR on each day."""
    path = RESULTS / "league" / f"{group} - {model}.parquet"
    if not path.exists():
        days = min(len(returns.loc[first_day:]), len(returns) - LONGEST_WINDOW)
        held = {"positions" if returns.attrs.get("yields") else "portfolio": books}
        forecast = jc.forecast_risk(returns, **options, **held, levels=LEVELS, days=days, refit_every=20)
        frames = {
            f"{group}, {book}": pd.DataFrame(forecast.var[i], forecast.dates, ["var", "wide_var"]).assign(
                losses=forecast.losses[i]
            )
            for i, book in enumerate(books)
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.concat(frames, names=["book", "day"]).to_parquet(path)
    return pd.read_parquet(path)


def quantile_losses(frame):
    excess = frame.losses - frame["var"]
    return ((excess > 0) - LEVELS[0]) * excess


def resampled_days(days):
    """How often each day is drawn. All books share the blocks, since their bad days fall together."""
    starts = np.random.default_rng(0).integers(days, size=(RESAMPLES, days // DAYS_PER_BLOCK, 1))
    return np.array([np.bincount(own.ravel() % days, minlength=days) for own in starts + np.arange(DAYS_PER_BLOCK)])


def league(models, groups, first_day):
    """Every book counts the same: its loss is taken as a share of the plain model's."""
    results = {
        model: pd.concat([daily(model, options, group, *own, first_day) for group, own in groups.items()])
        for model, options in models.items()
    }
    scores = pd.DataFrame({model: quantile_losses(frame) for model, frame in results.items()})
    failed = scores.isna().sum()
    scores = scores.dropna()
    shares = scores.div(scores["plain"].groupby("book").transform("sum"), axis=0)
    by_day = shares.groupby("day").sum()
    counts = resampled_days(len(by_day))
    again = pd.DataFrame(counts @ by_day.to_numpy(), columns=by_day.columns)
    table = pd.DataFrame({"loss": by_day.sum() / by_day["plain"].sum()})
    table["+-"] = again.div(again["plain"], axis=0).std()
    table["to one GJR"] = table.loss / table.loss[YARDSTICK]
    table["+- "] = again.div(again[YARDSTICK], axis=0).std()
    for level, column in zip(LEVELS, ("var", "wide_var"), strict=True):
        hits = pd.DataFrame({model: 100 * (own.losses > own[column]) for model, own in results.items()})
        hits = hits.loc[scores.index].groupby("day")
        table[f"hits {level:.1%}"] = hits.sum().sum() / len(scores)
        table[f"+- {level:.1%}"] = np.std(
            counts @ hits.sum().to_numpy() / (counts @ hits.size().to_numpy())[:, None], 0
        )
    table["set p"] = jc.backtests.confidence_set_pvalues(by_day.to_numpy().T, DAYS_PER_BLOCK)
    table["failed"] = failed
    print(f"\n{len(scores):,} days of books, {by_day.index[0]:%Y-%m-%d} to {by_day.index[-1]:%Y-%m-%d}")
    print(table.sort_values("loss").round(3).to_string())
    print(shares.groupby("book").sum().T.round(3).to_string(), flush=True)


def stocks(first, last):
    returns = stock_returns().iloc[:, first:last]
    return f"{returns.columns[0]} to {returns.columns[-1]}", returns


def choose():
    groups = {name: (returns.loc[:"2007"], OF_FIVE) for name, returns in (stocks(0, 5), stocks(10, 15))}
    league(candidates(), groups, "1990")


def other_assets(folder):
    def returns(name, columns, **options):
        prices = jc.read_prices(folder / f"{name}.csv")[columns.split()]
        return jc.log_returns(prices, percent=True, **options), OF_FIVE

    maturities = "1y 2y 5y 10y 30y"
    return {
        "stock funds": returns("etf_multi_asset", "SPY IWM EFA EEM VNQ"),
        "bond and commodity funds": returns("etf_multi_asset", "TLT LQD TIP GLD DBC"),
        "indices": returns("indices", "SP500 FTSE DAX NIKKEI HSI"),
        "coins": returns("crypto", "BTC ETH LTC XRP BNB"),
        "yields": returns("us_zero_yields_percent", maturities, yields=maturities.split()),
    }


def report():
    groups = {name: (returns, OF_FIVE) for name, returns in (stocks(5, 10), stocks(15, 20))}
    groups["20 stocks"] = stock_returns(), {"equal": [0.05] * 20}
    groups["example prices"] = jc.log_returns(jc.example_prices(), percent=True), {"equal": [1 / 3] * 3}
    for folder in filter(Path.is_dir, map(Path, sys.argv[2:])):
        groups |= other_assets(folder)
    models = baselines() | {"default": {"draws": AIMED_DRAWS}, "a named vine": {"copula": jc.VineEstimator()}}
    league(models | {"filtered historical, GJR": {"copula": "filtered-historical"}}, groups, "2008")


if __name__ == "__main__":
    jc.setup()
    warnings.simplefilter("ignore", jc.JaxcopWarning)  # failed days are counted in the table
    run_chosen(choose, report)
