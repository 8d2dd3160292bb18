"""A desk's morning run beside arch and pyvinecopulib, and memory with many portfolios."""

import contextlib
import io
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import CORES, in_process, peak_gigabytes, ratio, record, run_chosen, stock_returns, time_peer

ASSETS = 100
WINDOW = 1000
AMOUNTS = np.where(np.arange(ASSETS) % 4, 1e6, -1.5e6)


def hundred_stocks():
    """Each mixes a real stock's returns with another's from years before, so that no two are alike."""
    real = stock_returns()
    columns = {
        f"{name}{k}": 0.8 * real[name] + 0.6 * real.iloc[:, (j + k + 1) % 20].shift(700 * (k + 1))
        for j, name in enumerate(real)
        for k in range(5)
    }
    return type(real)(columns)[-WINDOW - 30 :]


def command(folder, *options):
    from jaxcop.cli import main

    paths = [f"{folder}/{name}" for name in ("prices.csv", "book.csv", "run", "out")]
    line = ["forecast", paths[0], "--positions", paths[1], "--state", paths[2], "--out", paths[3], *options]
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(line) == 0
    return {"gigabytes": peak_gigabytes()}


def gjr_forecast(returns):
    from benchmarks import peers

    fit = peers.garch(returns, o=1)
    return fit.std_resid, fit.params["mu"], fit.forecast().variance.iloc[-1, 0], fit.params["nu"]


def peer_day(returns):
    """The same margins, with a vine, since the peers have no DCC. Imports are not timed."""
    import pyvinecopulib as pv
    from scipy import special

    from benchmarks import peers

    seconds, fits = time_peer(gjr_forecast, returns.T)
    began = time.perf_counter()
    residuals, mean, variance, df = map(np.array, zip(*fits, strict=True))
    vine = pv.Vinecop.from_data(peers.ranks(residuals.T), controls=peers.controls(num_threads=CORES))
    draws = mean + np.sqrt(variance * (df - 2) / df) * special.stdtrit(
        df, vine.sample(10_000, num_threads=CORES, seeds=[0])
    )
    var = np.quantile(-np.expm1(draws / 100) @ AMOUNTS, 0.99)
    return seconds + time.perf_counter() - began, var


def hundred_assets():
    import pandas as pd

    returns = hundred_stocks()
    prices = 100 * np.exp(returns.cumsum() / 100)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.Series(AMOUNTS, returns.columns, name="amount").to_csv(folder / "book.csv", index_label="asset")
        runs = []
        for last in (-2, -1, None):  # the first two mornings fill the cache and the state
            prices[:last].to_csv(folder / "prices.csv")
            runs.append(in_process(command, name))
        ours = pd.read_csv(folder / "out" / "risk.csv")["var"][0]
        whole = [in_process(command, name, "--horizon", "1,10", "--stress", "JPM0=-10%") for _ in range(2)][-1]
    record("100 assets, also ten days and a stress", jaxcop_s=whole["process"], gigabytes=whole["gigabytes"])
    peer, var = peer_day(returns[-WINDOW:].to_numpy())
    evidence = {"gigabytes": runs[-1]["gigabytes"], "first_morning_s": runs[0]["process"], "var_ratio": ours / var}
    ratio("a morning on 100 assets, as a process", runs[-1]["process"], peer, 10, 0.7 < ours / var < 1.4, **evidence)


def many_books(count):
    import jaxcop as jc

    jc.setup()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    books = np.random.default_rng(0).normal(0, 1e6, (count, 20))
    options = {"positions": books, "compounding": "percent", "days": 250, "refit_every": 50, "draws": 2000}
    forecast = jc.forecast_risk(stock_returns()[-900:], jc.MultivariateEstimator("student"), **options)
    figures = (forecast.var, forecast.es, forecast.var_stderr, forecast.es_stderr, forecast.contributions)
    return {"gigabytes": peak_gigabytes(), "results": sum(own.nbytes for own in figures) / 1e9}


def portfolios():
    for count in (100, 1000):
        in_process(many_books, count)  # compiling has a peak of its own
        record(f"{count:,} books of 20 stocks on 250 days", **in_process(many_books, count))


if __name__ == "__main__":
    run_chosen(hundred_assets, portfolios)
