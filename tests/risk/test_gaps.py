"""Holidays, late listings and halts."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.dependence.gaps import filled
from tests.risk.test_forecast import VINE, WEIGHTS, series
from tests.support import close, plain_forecast

pytestmark = pytest.mark.filterwarnings("ignore:.*ignores shocks")
GAPS = {"missing": "pairwise", "portfolio": WEIGHTS}


def ragged(days=520, listing=200):
    closed = np.random.default_rng(0).random((days, 3)) < 0.2
    returns = series(days).mask(closed & ~closed[:, :2].all(axis=1, keepdims=True))
    returns.iloc[:listing, 2] = np.nan
    return returns


def test_a_move_across_a_gap_is_booked_on_reopening_and_the_last_day_stays():
    prices = 100 * np.exp(series().cumsum() / 100)
    prices.iloc[[100, -1], 0] = np.nan
    with pytest.warns(jc.JaxcopWarning, match="has no price of a"):
        returns = jc.log_returns(prices, percent=True)
    assert np.flatnonzero(returns.a.isna()).tolist() == [99, 518]
    close(returns.a.iloc[100], series().a[100:102].sum(), atol=1e-10)
    close(returns[["b", "c"]], series()[["b", "c"]][1:], atol=1e-10)
    with pytest.warns(jc.JaxcopWarning, match=f"returns end on {prices.index[-2]:%Y-%m-%d}"):
        jc.log_returns(prices, gaps="drop")
    with pytest.raises(ValueError, match='missing="pairwise"'):
        jc.forecast_risk(returns.to_numpy())


def test_each_margin_has_its_own_history_and_each_pair_its_shared_days():
    returns = ragged()
    forecast = plain_forecast(returns, VINE, **GAPS)
    window = returns[-500:]
    ranks = {}
    for j, name in enumerate(window):
        own = window[name].dropna()
        fit = jc.GarchEstimator().fit(own)
        close(forecast.margins.next_volatility[-1, j], fit.next_volatility, rtol=1e-5)
        ranks[j] = pd.Series(stats.rankdata(fit.residuals) / (len(own) + 1), own.index)
    assert forecast.margins[-1].residual_frame().count().tolist() == window.count().tolist()
    for edge in forecast.copulas[-1].model.edges()[:2]:
        shared = pd.concat([ranks[j] for j in edge.pair], axis=1, join="inner")
        close(edge.copula.kendall_tau(), VINE.pairs.fit(shared.to_numpy()).model.kendall_tau(), atol=1e-4)
    assert np.isfinite(forecast.var).all()
    close(forecast.realized, returns[500:].fillna(0) @ WEIGHTS, atol=1e-12)


def test_filled_gaps_keep_strong_correlations():
    corr = np.array([[1, 0.95, -0.6, 0.3], [0.95, 1, -0.5, 0.2], [-0.6, -0.5, 1, 0.1], [0.3, 0.2, 0.1, 1]])
    rng = np.random.default_rng(0)
    u = stats.norm.cdf(rng.multivariate_normal(np.zeros(4), corr, 20_000).T)
    observed = rng.random(u.shape) > 0.4
    found = np.asarray(jax.jit(filled)(np.where(observed, u, np.nan), observed, np.ones(20_000, bool)))
    assert np.array_equal(found[observed], u[observed])
    close(np.cov(stats.norm.ppf(found)), corr, atol=0.03)


def test_history_marks_a_closed_market_at_its_last_price():
    forecast = plain_forecast(ragged(), "historical", missing="pairwise", portfolio={"a": 1, "b": -2})
    losses = (ragged()[["a", "b"]].fillna(0) @ [-1, 2])[-500:]
    close(forecast.next_day.var, np.quantile(losses, [0.99, 0.95], method="weibull"), rtol=1e-10)
    assert len(forecast.scenarios()) == len(losses)


@pytest.mark.slow
def test_an_asset_costs_the_others_nothing_before_its_listing_and_a_halt_is_named():
    returns = series().copy()
    returns.iloc[:410, 2] = np.nan
    book = {"a": 0.7, "b": -0.2}
    forecast = plain_forecast(returns, VINE, missing="pairwise", portfolio=book)
    close(forecast.var, plain_forecast(series()[["a", "b"]], VINE, portfolio=book).var, rtol=1e-8)
    assert np.isfinite(forecast.var).all()
    assert forecast.scenarios(forecast.dates[3]).isna().all().tolist() == [False, False, True]
    with pytest.warns(jc.JaxcopWarning, match=r"c on 10 days.*too short"):
        assert np.isnan(plain_forecast(returns, VINE, **GAPS).var[:, 0]).sum() == 10
    returns = series().copy()
    returns.iloc[505:, 1] = np.nan
    with pytest.warns(jc.JaxcopWarning, match="no return in the 10 days before: b on 6 days"):
        assert np.isfinite(plain_forecast(returns, VINE, **GAPS).next_day.es).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("options", [{"copula": VINE}, jc.recommended() | {"window": 500}], ids=["vine", "recommended"])
def test_forecasts_stay_calibrated_with_a_fifth_missing_and_a_late_listing(options):
    """Every day is scored, by the returns that the forecasts were not shown."""
    forecast = plain_forecast(ragged(6500, 250), **options, **GAPS, refit_every=40, draws=2048)
    rates = np.mean(-(series(6500)[500:].to_numpy() @ WEIGHTS)[:, None] > forecast.var, axis=0)
    assert np.isfinite(forecast.var).all()
    assert 0.007 < rates[0] < 0.016 and 0.042 < rates[1] < 0.06
