"""What a forecast is without options."""

from functools import cache

import jax
import numpy as np
import pytest
from skfolio.datasets import load_sp500_dataset

import jaxcop as jc
from tests.support import close

BOOK = {"AAPL": 3e6, "JPM": 2e6, "KO": 1.5e6, "XOM": -1e6, "MSFT": -2e6}


@cache
def returns():
    return jc.log_returns(jc.example_prices(), percent=True)


@cache
def stocks():
    return jc.log_returns(load_sp500_dataset()["2015":][list(BOOK)], percent=True)


def test_the_default_is_the_recommended_model_and_a_named_copula_changes_nothing_else():
    default = jc.forecast_risk(returns(), days=2)
    close(default.var, jc.forecast_risk(returns(), **jc.recommended(), days=2).var)
    named = jc.forecast_risk(returns(), "filtered-historical", days=2).settings
    assert named | {"copula": ""} == default.settings | {"copula": "", "sampler": "sobol"}
    assert default.levels == (0.01, 0.025)


@pytest.mark.parametrize(("length", "first"), [(300, 300), (520, 500), (900, 650), (1100, 850), (1400, 1000)])
def test_a_short_history_starts_with_a_shorter_window_that_grows(length, first):
    table = returns()[-length:]
    forecast = jc.forecast_risk(table, "historical", portfolio=[1, 0, 0])
    windows = [table.SP500[max(row - 1000, 0) : row] for row in range(first, length + 1)]
    expected = [np.quantile(-own, 0.99, method="weibull") for own in windows]
    close(np.append(forecast.var[:, 0], forecast.next_day.var[0]), expected, rtol=1e-10)


@pytest.mark.parametrize("percent", [True, False])
def test_returns_that_know_their_units_are_valued_exactly(percent):
    prices = jc.example_prices()[-600:]
    weights = [0.8, -0.5, 0.7]
    table = jc.log_returns(prices, percent=percent)
    exact = jc.forecast_risk(table[::-1], "historical", portfolio=weights)
    close(exact.realized, np.log1p(prices.pct_change() @ weights)[-99:] * (100 if percent else 1), rtol=1e-9)
    assert "weighted sum" not in repr(exact)
    for unknown in (table.to_numpy(), 100 * table):
        summed = jc.forecast_risk(unknown, "historical", portfolio=weights)
        close(summed.realized, np.asarray(unknown)[-99:] @ weights, rtol=1e-9)
        assert "weighted sum" in " ".join(repr(summed).split())
    with pytest.raises(ValueError, match="made these returns as"):
        jc.forecast_risk(table, "historical", compounding="decimal" if percent else "percent")


def test_amounts_given_as_weights_keep_the_weighted_sum():
    with pytest.warns(jc.JaxcopWarning, match="positions="):
        forecast = jc.forecast_risk(returns(), "historical", portfolio=[3e6, 1e6, 0], days=3)
    close(forecast.realized, returns()[-3:] @ [3e6, 1e6, 0], rtol=1e-10)


@pytest.mark.slow
def test_incremental_risk_is_what_closing_the_position_removes():
    whole = jc.forecast_risk(stocks(), positions=BOOK, days=0)
    closed = jc.forecast_risk(stocks(), positions=BOOK | {"AAPL": 0}, days=0)
    row = whole.breakdown().loc[0.01, "AAPL"]
    close(row.incremental_es, whole.next_day.es[0] - closed.next_day.es[0], rtol=0.02)
    again = jc.forecast_risk(stocks(), positions=BOOK, days=0, seed=1).breakdown().loc[0.01, "AAPL"]
    assert abs(again.incremental_es - row.incremental_es) < 5 * row.incremental_es_stderr < 0.05 * row.incremental_es


@pytest.mark.slow
def test_in_a_large_book_the_closings_share_their_draws():
    table = jc.log_returns(load_sp500_dataset()["2018":].iloc[:, :14], percent=True)
    book = dict.fromkeys(table, 1e6)
    whole = jc.forecast_risk(table, positions=book, days=0)
    closed = jc.forecast_risk(table, positions=book | {"AMD": 1e-3}, days=0)
    fall = whole.next_day.es[0] - closed.next_day.es[0]
    close(whole.breakdown().incremental_es[0.01, "AMD"], fall, rtol=0.04)


@pytest.mark.slow
def test_the_scenarios_of_the_default_are_equally_likely_and_cover_assets_that_are_not_held():
    forecast = jc.forecast_risk(stocks(), positions={"JPM": 1e6}, days=0)
    draws = forecast.scenarios()
    close(-1e6 * np.expm1(draws.JPM.quantile(0.025) / 100), forecast.next_day.var[1], rtol=0.02)
    assert (draws.mean().abs() < 0.1 * draws.std()).all()


@pytest.mark.slow
def test_float32_forecasts_every_day_as_float64_does():
    table = returns()[:"2018-11-05"]
    double = jc.forecast_risk(table, days=5)
    with jax.enable_x64(False):
        single = jc.forecast_risk(table.astype(np.float32), days=5)
    close(single.es, double.es, rtol=0.02)
