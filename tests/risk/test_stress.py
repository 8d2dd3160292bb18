"""Shocks: an asset's own news, a move of the market, or of everything."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from tests.risk.test_defaults import BOOK, stocks
from tests.risk.test_extension import through_a_file
from tests.risk.test_forecast import normal_moments, series
from tests.risk.test_positions import GAUSSIAN, MONEY, money_losses
from tests.support import FEW, close, plain_forecast

pytestmark = pytest.mark.filterwarnings("ignore:.*ignores shocks")


@pytest.mark.parametrize("shocks", [{"a": -0.5}, {"a": -40.0}, {"a": -40.0, "c": 9.0}])
def test_in_a_gaussian_model_the_others_move_by_their_betas_however_large_the_shocks(shocks):
    stressed = plain_forecast(series(), **GAUSSIAN, **MONEY, days=0, shocks=shocks)
    mean, covariance = normal_moments(stressed)
    held = ["abc".index(name) for name in shocks]
    betas = np.linalg.solve(covariance[np.ix_(held, held)], covariance[held])
    close(stressed.next_day.implied_moves, mean + (list(shocks.values()) - mean[held]) @ betas, atol=0.03)
    draws = stressed.scenarios()
    close(draws.std() ** 2, np.diag(covariance - covariance[:, held] @ betas), atol=0.03)
    close(stressed.next_day.expected_loss, money_losses(draws).mean(), rtol=1e-9)
    assert repr(stressed).splitlines()[1].startswith("Expected loss")


@pytest.mark.parametrize("copula", [None, "historical", jc.BernsteinEstimator()])
def test_a_scenario_that_shocks_every_asset_has_its_loss(copula, tmp_path):
    shocks = {"a": -10.0, "b": 3.0, "c": -20.0}
    forecast = through_a_file(jc.forecast_risk(series(), copula, **MONEY, days=0, shocks=shocks), tmp_path)
    day = forecast.next_day
    close([day.expected_loss, *day.var, *day.es], money_losses(list(shocks.values())), rtol=1e-12)


@pytest.mark.slow
def test_over_several_days_or_at_quantiles_every_asset_can_be_held_too():
    shocks = {"a": -10.0, "b": 3.0, "c": -20.0}
    paths = jc.forecast_risk(series(), **MONEY, days=0, horizon=2, shocks=shocks).scenarios(paths=True)
    close(paths[:, 0] - list(shocks.values()), 0, atol=1e-9)
    assert paths[:, 1].std(axis=0).min() > 0.5
    calm = plain_forecast(series().a, sampler="sobol", days=0)
    held = plain_forecast(series().a, given={"a": 0.01}, days=0)
    close(held.next_day.es, calm.next_day.var[0], rtol=0.01)


@cache
def factor_world():
    """The index is the common factor. Each stock also jumps by itself, on two days in a hundred."""
    rng = np.random.default_rng(0)
    market = rng.standard_t(5, (1000, 1))
    jumps = 6 * rng.normal(size=(1000, 3)) * (rng.random((1000, 3)) < 0.02)
    own = np.column_stack([0.2 * rng.normal(size=1000), rng.normal(size=(1000, 3)) + jumps])
    return pd.DataFrame(market + own, pd.bdate_range("2020-01-01", periods=1000), ["index", "a", "b", "c"])


@pytest.mark.slow
@pytest.mark.parametrize("copula", [None, jc.VineEstimator()], ids=["default", "vine"])
def test_a_stocks_fall_is_its_own_and_an_indexs_is_the_markets(copula):
    def implied(**shocks):
        return jc.forecast_risk(factor_world(), copula, days=0, shocks=shocks).next_day.implied_moves

    assert np.abs(implied(a=-15.0)[[0, 2, 3]]).max() < 2
    close(implied(index=-15.0)[1:].mean(), -15, rtol=0.3)
    close(implied(index=-3.0, a=-20.0)[2:].mean(), -3, rtol=0.5)


@pytest.mark.slow
def test_a_fall_of_one_bank_is_no_crash_of_everything():
    """In 33 years Coca-Cola's worst day is -10.5%. On the 26 days like this one the book lost 438,000 at worst."""
    stressed = jc.forecast_risk(stocks(), positions=BOOK, days=0, shocks={"JPM": 100 * np.log(0.9)})
    assert 200_000 < stressed.next_day.expected_loss < 350_000
    assert 400_000 < stressed.next_day.var[0] < 750_000
    assert np.mean(100 * np.log(0.75) > stressed.scenarios().KO) < 0.002


@pytest.mark.slow
def test_a_range_of_returns_is_the_truncated_normal_law_in_a_gaussian_model(tmp_path):
    shocks = {"a": (None, -2.0), "c": 1.0}
    stressed = through_a_file(plain_forecast(series(), **GAUSSIAN, **MONEY, days=0, shocks=shocks), tmp_path)
    assert "a at or below a price move of -1.98%" in stressed.stress
    mean, covariance = normal_moments(stressed)
    mean = mean + covariance[2] / covariance[2, 2] * (1 - mean[2])
    covariance = covariance - np.outer(covariance[2], covariance[2]) / covariance[2, 2]
    sd = np.sqrt(covariance[0, 0])
    tail = stats.truncnorm(-np.inf, (-2 - mean[0]) / sd, mean[0], sd)
    draws = stressed.scenarios()
    assert stats.kstest(draws.a, tail.cdf).statistic < 0.02
    close(draws.mean(), mean + covariance[0] / covariance[0, 0] * (tail.mean() - mean[0]), atol=0.02)


@pytest.mark.slow
def test_a_fall_of_a_tenth_or_more_is_a_little_worse_than_one_of_a_tenth():
    at, beyond = (
        jc.forecast_risk(stocks(), positions=BOOK, days=0, shocks={"JPM": shock}).next_day.expected_loss
        for shock in (100 * np.log(0.9), (None, 100 * np.log(0.9)))
    )
    assert at < beyond < 1.3 * at


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [jc.VineEstimator(FEW, structure=jc.Structure.dvine(range(3))), jc.BernsteinEstimator(5)],
    ids=["vine", "bernstein"],
)
def test_any_copula_is_stressed_as_it_was_fitted(copula):
    given = {"a": 0.05, "c": (0, 0.2)}
    stressed = plain_forecast(series(), copula, jc.GarchEstimator(innovations="normal"), days=0, given=given)
    calm = plain_forecast(series(), copula, jc.GarchEstimator(innovations="normal"), days=0)
    model = calm.copulas.model[-1]
    assert stressed.copulas.model[-1] == model
    u = stats.norm.cdf(stressed.scenarios(), calm.margins.next_mean[-1], calm.margins.next_volatility[-1])
    close(u[:, 0], 0.05, atol=1e-9)
    close(u[:, 1].mean(), model.conditional_mean(1, {0: 0.05, 2: (0, 0.2)}), atol=0.01)


@pytest.mark.parametrize("stress", [{"given": {"a": (0, 1)}}, {"given": {"a": (0.2, 0.1)}}, {"shocks": {"a": (1,)}}])
def test_a_bad_range_is_refused(stress):
    with pytest.raises(ValueError, match="ranges such as"):
        jc.forecast_risk(series(), days=0, **stress)
