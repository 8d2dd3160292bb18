"""``jaxcop warm``: make the common calls on made-up data, which leaves their programs in the cache."""

import os
import time
import warnings
from argparse import Namespace

import numpy as np

from jaxcop.cli.cache import contents
from jaxcop.cli.starting import start
from jaxcop.copulas.refit import SequentialEstimator
from jaxcop.dependence.ranks import pseudo_obs
from jaxcop.inference import gof
from jaxcop.inference.bootstrap import bootstrap
from jaxcop.inference.sandwich import covariance
from jaxcop.margins.estimator import MIN_RETURNS
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.risk.backtests.table import backtest
from jaxcop.risk.forecast import forecast_risk
from jaxcop.risk.methods.choices import recommended
from jaxcop.runtime.messages import JaxcopWarning, check_count
from jaxcop.runtime.store import cache_in_use
from jaxcop.runtime.tracing import default_float
from jaxcop.vines.estimator import VineEstimator

_ROWS = 500
_BACKTEST_DAYS = 500
"""As many as ``jaxcop backtest`` takes, since the tests are compiled for each length."""


def run(options: Namespace) -> None:
    windows = {name: recommended()["window"] if name == "forecast" else _ROWS for name in options.calls}
    if options.window is not None:
        windows = dict.fromkeys(windows, check_count(options.window, "--window", MIN_RETURNS))
    sizes = [check_count(assets, "--assets", 2) for assets in options.assets]
    start(options, options.folder or True)
    cache = cache_in_use()
    if cache is None or not os.access(cache.programs, os.W_OK):
        raise ValueError("There is no cache to fill. Give --folder a private folder that you can write to.")
    for assets in sizes:
        for name, window in windows.items():
            returns = _made_up_returns(window + _BACKTEST_DAYS, assets)
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=JaxcopWarning):  # they would be about no real data
                _CALLS[name](returns, window)
            print(f"{name}, {assets} assets: {time.perf_counter() - began:.1f} s", flush=True)
    print(f"{cache.folder} holds {contents(cache)}.")


def _made_up_returns(days: int, assets: int) -> np.ndarray:
    random = np.random.default_rng(0)
    return (random.standard_t(5, (days, 1)) + random.standard_t(5, (days, assets))).astype(default_float())


def _fit(returns: np.ndarray, window: int) -> None:
    GarchEstimator().fit(returns[:window])
    u = pseudo_obs(returns[:window])
    vine = VineEstimator().fit(u).model
    vine.summary()
    vine.logpdf(u)
    vine.sample(0, 1000)
    vine.sample(0, 100_000)


def _forecast(returns: np.ndarray, window: int) -> None:
    backtest(forecast_risk(returns, window=window, compounding="percent", progress=False))


def _inference(returns: np.ndarray, window: int) -> None:
    u = pseudo_obs(returns[:window])
    fit = VineEstimator().fit(u)
    covariance(fit, u)
    bootstrap(0, SequentialEstimator(fit.model), u, 20, progress=False)
    gof.rosenblatt(fit, u, replicates=19, progress=False)


_CALLS = {"fit": _fit, "forecast": _forecast, "inference": _inference}
