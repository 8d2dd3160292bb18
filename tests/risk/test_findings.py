"""A forecast names the asset and the days of whatever went wrong, and no floor or bound passes for convergence."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate.base import ARCHModelFixedResult
from skfolio.datasets import load_sp500_dataset

import jaxcop as jc
from tests.support import close, plain_forecast

GAUSSIAN = jc.ParametricEstimator("gaussian")
VINE = jc.VineEstimator(GAUSSIAN)
NORMAL = jc.GarchEstimator(innovations="normal")


@cache
def returns():
    return jc.log_returns(jc.example_prices(), percent=True)[-505:]


def test_weights_in_currency_are_refused_and_ruin_is_flagged():
    with pytest.raises(ValueError, match="positions in currency"):
        plain_forecast(returns(), portfolio=[3e6, 1e6, 0], compounding="percent")
    with pytest.warns(jc.JaxcopWarning, match=f"whole portfolio on 6 days from {returns().index[500]:%Y-%m-%d}"):
        forecast = plain_forecast(returns(), "historical", portfolio=[0, 0, 20], compounding="percent")
    assert set(forecast.status) == {forecast.next_status} == {jc.Status.AT_BOUND}


def test_a_level_that_is_a_hair_off_still_has_its_one_outcome():
    forecast = plain_forecast(
        np.random.default_rng(0).normal(size=10_000), "historical", window=10_000, levels=1 - 0.9999
    )
    close(forecast.next_day.var, -np.random.default_rng(0).normal(size=10_000).min(), rtol=1e-3)


def test_a_variance_that_ignores_shocks_is_named_and_can_be_ruled_out():
    ge = (100 * np.log(load_sp500_dataset()[["GE"]]).diff()).loc[:"2008-09-29"][-509:]
    with pytest.warns(jc.JaxcopWarning, match="ignores shocks.*min_alpha.*GE on .* days from 2008-09"):
        slow = plain_forecast(ge)
    quick = plain_forecast(ge, margins=jc.GarchEstimator(min_alpha=0.03))
    assert slow.margins.next_volatility.min() < 2.4
    assert quick.margins.next_volatility.min() > 2.6
    # From 18 September on, it is within the range of arch's fits.
    assert 3.7 < quick.margins.next_volatility[2:].min() < quick.margins.next_volatility.max() < 5.5


@pytest.mark.parametrize("factor", [0, 300])
def test_an_absurd_forecast_of_arch_gets_a_status(factor, monkeypatch):
    plain = ARCHModelFixedResult.forecast

    def absurd(self, **options):
        found = plain(self, **options)
        found._variance *= factor
        return found

    monkeypatch.setattr(ARCHModelFixedResult, "forecast", absurd)
    with pytest.warns(jc.JaxcopWarning, match=r"WTI on the next day \(unstable\)"):
        forecast = plain_forecast(returns()[["WTI"]], margins=jc.ArchMargins(arch_model), days=0)
    assert forecast.next_status == jc.Status.UNSTABLE
    assert np.isnan(forecast.next_day.var).all()


def test_arch_margins_leave_out_the_days_of_their_lags_and_are_kept_in_a_checkpoint(tmp_path):
    built = []

    def build(series):
        built.append(len(series))
        return arch_model(series, mean="AR", lags=5)

    def forecast(build=build):
        return plain_forecast(returns().iloc[:, :2], GAUSSIAN, jc.ArchMargins(build), checkpoint=tmp_path)

    first = forecast()
    residuals = [build(returns().iloc[5:, j]).fit(disp="off").std_resid[5:] for j in range(2)]
    assert set(first.copulas.nobs) == {495}
    close(first.copulas[-1].model.rho, GAUSSIAN.fit(jc.pseudo_obs(np.transpose(residuals))).model.rho, atol=1e-4)
    built.clear()
    close(forecast().var, first.var)
    assert built.count(500) == 4  # one day's two fits and filters, for the shapes
    with pytest.raises(ValueError, match="other inputs"):
        forecast(lambda series: arch_model(series, mean="AR", lags=4))


@pytest.mark.parametrize("fault", ["stale", "constant", "repeated"])
def test_an_asset_that_is_not_held_has_no_effect_and_one_that_is_gets_named(fault):
    table = returns().copy()
    table["WTI"] = {"stale": table.WTI.mask(np.arange(505) >= 488, 0), "constant": -0.1, "repeated": table.NASDAQ}[
        fault
    ]
    forecast = plain_forecast(table, VINE, NORMAL, portfolio=[0.6, 0.4, 0])
    without = plain_forecast(table.iloc[:, :2], VINE, NORMAL, portfolio=[0.6, 0.4])
    close(forecast.es, without.es)
    close(forecast.contributions, np.pad(without.contributions, [(0, 0), (0, 0), (0, 1)]))
    cause = {
        "stale": r"WTI on 6 days.*\(stale\)",
        "constant": r"WTI.*\(degenerate\)",
        "repeated": "NASDAQ and WTI.*repeats",
    }
    with pytest.warns(jc.JaxcopWarning, match=cause[fault]):
        assert np.isnan(plain_forecast(table, VINE, NORMAL).var).all()


def test_between_refits_the_margins_give_each_days_volatility():
    margins = plain_forecast(returns(), VINE, NORMAL, refit_every=5).margins
    daily = [margins[0].model.filter(returns()[day : day + 500]).next_volatility for day in range(5)]
    close(margins.next_volatility[:5], daily, rtol=1e-10)


def test_a_hedge_beyond_the_copulas_reach_is_flagged():
    noise = 0.002 * np.random.default_rng(0).normal(size=505)
    twins = pd.DataFrame({"a": returns().SP500, "b": returns().SP500 + noise})
    with pytest.warns(jc.JaxcopWarning, match="upper bound for a and b on 6 days"):
        forecast = plain_forecast(twins, GAUSSIAN, NORMAL, portfolio=[1, -1])
    assert set(forecast.status) == {jc.Status.AT_BOUND}
