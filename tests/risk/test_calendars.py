"""No move is lost, and a column that is not held decides nothing."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.risk.methods.choices import takes_any_assets
from tests.risk.test_extension import assert_same, through_a_file
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
WEEKS = [range(5), range(5), (6, 0, 1, 2, 3), range(7)]
HISTORY = {"copula": "historical", "window": 200}


def random_prices(seed, days=500):
    """Markets with weeks of their own, holidays, and a halt."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2020-01-01", periods=days)
    moves = 0.007 * (rng.standard_t(5, (days, 4)) + rng.standard_t(5, (days, 1)))
    trades = np.column_stack([dates.day_of_week.isin(WEEKS[i]) for i in rng.permutation(4)])
    trades &= rng.random(trades.shape) > 0.04
    halt = rng.integers(days - 120, days - 20)
    trades[halt : halt + 9, rng.integers(4)] = False
    return pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), dates, list("abcd")).where(trades).dropna(how="all")


def random_shares(seed):
    rng = np.random.default_rng(seed)
    held = rng.choice(list("abcd"), rng.integers(1, 4), replace=False)
    return pd.Series(rng.choice([-700, 300, 1000], len(held)), np.sort(held))


@pytest.mark.parametrize("seed", range(12))
def test_daily_profits_are_those_of_the_prices(seed):
    prices, shares = random_prices(seed), random_shares(seed)
    forecast = jc.forecast_risk(jc.log_returns(prices), **HISTORY, positions=jc.market_values(shares, prices), days=100)
    worth = prices[shares.index].dropna(how="all").ffill() @ shares
    assert forecast.dates.equals(worth.index[-100:].as_unit(forecast.dates.unit))
    close(forecast.realized, worth.diff()[-100:], atol=1e-7)
    first, last = prices.index[[50, 50 + 3 * seed]]
    closes = prices[shares.index].ffill()
    moves = closes.loc[last] / closes.shift().loc[first] - 1
    close(forecast.replay(first, last).loss.sum(), -moves @ (shares * closes.iloc[-1]), atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_a_column_that_is_not_held_changes_nothing(seed):
    prices, shares = random_prices(seed), random_shares(seed)
    options = HISTORY | {"positions": 100 * shares, "horizon": 1 + seed % 2, "days": 100}
    among_all = jc.forecast_risk(jc.log_returns(prices), **options)
    alone = jc.forecast_risk(jc.log_returns(prices[shares.index]), **options)
    pd.testing.assert_frame_equal(among_all.to_frame(), alone.to_frame(), rtol=1e-10, check_freq=False)


@pytest.mark.slow
def test_it_changes_nothing_in_the_default_model_whose_fits_can_be_approved():
    prices = random_prices(0, 900)
    options = {"portfolio": {"a": 0.7, "c": 0.3}, "days": 5}
    among_all = jc.forecast_risk(jc.log_returns(prices), **options)
    close(among_all.es, jc.forecast_risk(jc.log_returns(prices[["a", "c"]]), **options).es, rtol=1e-6)
    assert among_all.contributions[..., [1, 3]].max() == 0
    fits = among_all.copulas[-1], among_all.margins[-1]
    approved = jc.forecast_risk(jc.log_returns(prices), jc.Rescaled(fits[0]), fits[1], **options)
    close(approved.next_day.es, among_all.next_day.es, rtol=0.03)
    with pytest.raises(ValueError, match="do not cover b"):
        jc.forecast_risk(jc.log_returns(prices), fits[0])


@pytest.mark.parametrize("copula", [jc.VineEstimator(), jc.Rescaled(), jc.DccEstimator(), "portfolio-garch"])
def test_no_built_in_model_sees_a_column_that_is_not_held(copula):
    assert takes_any_assets(copula)


@pytest.mark.parametrize("seed", range(4))
def test_the_record_follows_the_same_rule_morning_by_morning(seed, tmp_path):
    prices = random_prices(seed)
    options = HISTORY | {"positions": 100 * random_shares(seed), "days": 3}
    record = jc.forecast_risk(jc.log_returns(prices[:-12]), **options)
    for end in range(-11, 1):
        record = through_a_file(record, tmp_path).extend(jc.log_returns(prices[100 * (end % 2) : end or None]))
    assert_same(record, jc.forecast_risk(jc.log_returns(prices), **options | {"days": len(record.dates)}))


def test_a_fall_after_a_holiday_is_filtered_on_reopening():
    prices = jc.example_prices()[-1100:].copy()
    prices.iloc[-1, 0] *= 0.8
    closed = prices.copy()
    closed.iloc[-2, 0] = np.nan
    options = {"copula": "filtered-historical", "positions": {"SP500": 2e6, "WTI": 1e3}, "days": 0}
    found, expected = (jc.forecast_risk(jc.log_returns(own), **options).next_day.var for own in (closed, prices))
    close(found, expected, rtol=0.06)


def test_a_few_coins_do_not_make_a_book_of_stocks_look_calm():
    prices = jc.example_prices()[-900:].asfreq("D")
    prices["coin"] = np.exp(np.random.default_rng(0).normal(0, 0.03, len(prices)).cumsum())
    options = {"copula": "portfolio-garch", "days": 0, "expanding": True}
    mixed, alone = (
        jc.forecast_risk(jc.log_returns(prices), **options, positions={"SP500": 1e6, "coin": coin}) for coin in (1, 0)
    )
    close(mixed.next_day.var, alone.next_day.var, rtol=0.02)


def test_a_model_that_takes_no_gaps_gets_the_shared_days_and_every_move():
    class Window(jc.Method):
        def scenarios(self, state, window, simulation):
            return jc.Scenarios(window.known, window.length)

    prices = random_prices(0, 900)
    forecast = jc.forecast_risk(jc.log_returns(prices), Window(), window=200, positions={"a": 1e6})
    close(forecast.realized, 1e6 * prices.dropna().a.pct_change()[forecast.dates], rtol=1e-9)
