from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from scipy import stats

import jaxcop as jc
from tests.support import FEW, KEY, close, plain_forecast, small_vine

VINE, NORMAL = jc.VineEstimator(FEW), jc.GarchEstimator(innovations="normal")
MARGIN = jc.Garch(0.05, 0.1, 0.85, mu=0.03, df=5.0)
WEIGHTS = np.array([0.7, -0.2, 0.5])


@cache
def series(days=520):
    returns = np.asarray(MARGIN.simulate(small_vine().sample(KEY, days)))
    return pd.DataFrame(returns, pd.bdate_range("2001-01-01", periods=days), list("abc"))


@cache
def plain():
    return plain_forecast(series(), VINE)


def normal_moments(forecast):
    """The next day's mean vector and covariance matrix, where margins and copula are Gaussian."""
    volatility = np.asarray(forecast.margins.next_volatility[-1])
    return np.asarray(forecast.margins.next_mean[-1]), forecast.copulas[-1].model.corr * np.outer(
        volatility, volatility
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_hit_rates_are_calibrated_where_the_truth_is_known():
    """Without the scaling of t to unit variance, the rates fall to 0.4% and 2.5%."""
    with pytest.warns(jc.JaxcopWarning, match="ignores shocks"):
        rates = plain_forecast(series(6500), VINE, refit_every=20).hits.mean(axis=0)
    assert 0.007 < rates[0] < 0.016 and 0.042 < rates[1] < 0.06


def test_no_look_ahead_and_the_same_seed_gives_the_same_bits():
    crashed = series().copy()
    crashed.iloc[510] = -50
    with pytest.warns(jc.JaxcopWarning, match="ignores shocks"):
        again = plain_forecast(crashed[::-1], VINE)
    assert (
        np.array_equal(again.var[:11], plain().var[:11])
        and (again.var[11] > 3 * plain().var[11]).all()
        and again.hits[10].all()
    )
    close(plain_forecast(series()[:-1] / 100, VINE).next_day.es, plain().es[-1] / 100, rtol=1e-7)


def test_every_figure_matches_the_gaussian_closed_form():
    portfolios = {"mixed": dict(zip("abc", WEIGHTS, strict=True)), "short": -WEIGHTS}
    both = plain_forecast(
        series(),
        jc.MultivariateEstimator(),
        NORMAL,
        portfolio=portfolios,
        days=1,
        draws=2**16,
        sampler="sobol",
        intervals=0.95,
    )
    (mean, cov), z, day = normal_moments(both), stats.norm.isf([0.01, 0.05]), both["mixed"].next_day
    spread, tail = np.sqrt(WEIGHTS @ cov @ WEIGHTS), stats.norm.pdf(z) / [0.01, 0.05]
    close([day.var, both["short"].next_day.var], [spread * z - WEIGHTS @ mean, spread * z + WEIGHTS @ mean], rtol=0.004)
    close(day.es, spread * tail - WEIGHTS @ mean, rtol=0.004)
    close(day.contributions, WEIGHTS * (np.outer(tail, cov @ WEIGHTS) / spread - mean), atol=0.015)
    close(day.var_stderr, spread * np.sqrt(np.array([0.0099, 0.0475]) / 2**16) / stats.norm.pdf(z), rtol=0.2)
    close(np.diff(day.es_interval)[:, 0], 3.92 * day.es_stderr, rtol=0.15)


def test_a_stress_scenario_shifts_the_distribution_as_the_closed_form_says():
    vine = jc.VineEstimator(jc.ParametricEstimator("gaussian"))
    forecast = plain_forecast(
        series().iloc[:, :2], vine, NORMAL, portfolio={"b": 1}, days=0, given={"a": 0.01}, quantile="epanechnikov"
    )
    rho = forecast.copulas[0].model.edges()[0].copula.rho
    z = rho * stats.norm.isf(0.01) + np.sqrt(1 - rho**2) * stats.norm.isf([0.01, 0.05])
    close(
        forecast.next_day.var, forecast.margins.next_volatility[0, 1] * z - forecast.margins.next_mean[0, 1], rtol=0.03
    )


def test_a_horizon_has_the_variance_of_the_garch_paths():
    forecast = plain_forecast(series()["a"], margins=NORMAL, horizon=5, days=6, draws=50_000, expanding=True)
    model, variances = forecast.margins[-1, 0].model, [forecast.margins.next_volatility[-1, 0] ** 2]
    for _ in range(4):
        variances.append(model.omega + model.persistence * variances[-1])
    close(forecast.next_day.volatility, np.sqrt(sum(variances)), rtol=0.015)
    close(forecast.realized[0], series()["a"][-6:-1].sum(), rtol=1e-12)
    assert forecast.margins.nobs[:, 0].tolist() == list(range(514, 521))


def test_baselines_with_exact_compounding_and_weights_by_date():
    weights = pd.DataFrame([WEIGHTS, [0.2, 0.3, 0.5]], series().index[[0, 510]], list("abc"))
    methods = {name: name for name in ("historical", "portfolio-garch")}
    forecasts = plain_forecast(series(), methods, portfolio=weights, side="short", compounding="percent")
    exact = 100 * np.log1p(np.expm1(series().to_numpy() / 100) @ weights.to_numpy().T)
    close(forecasts["historical"].realized, np.r_[exact[500:510, 0], exact[510:, 1]], rtol=1e-10)
    close(forecasts["historical"].var[3], np.quantile(exact[3:503, 0], [0.99, 0.95], method="weibull"), rtol=1e-10)
    fit = jc.GarchEstimator().fit(exact[20:, 1])
    close(
        forecasts["portfolio-garch"].next_day.var,
        fit.next_mean + fit.next_volatility * fit.model.innovation_quantile([0.99, 0.95]),
        rtol=0.06,
    )
    with pytest.warns(jc.JaxcopWarning, match="cannot decide"):
        assert len(jc.compare_forecasts(forecasts)) == 8


@pytest.mark.slow
@pytest.mark.optimised
def test_in_sample_mode_with_fitted_cdfs_and_empirical_quantiles():
    forecast = plain_forecast(
        series(),
        jc.DynamicBernsteinEstimator(),
        in_sample=True,
        to_uniform="fitted",
        from_uniform="empirical",
        draws=1000,
    )
    assert (
        forecast.var.shape == (520, 2) and np.ptp(forecast.copulas.loglik) == 0 and 15 < forecast.hits[:, 1].sum() < 40
    )


def test_arch_margins_agree_with_the_built_in_ones():
    forecast = plain_forecast(series(), VINE, jc.ArchMargins(lambda returns: arch_model(returns, dist="t")), days=2)
    close(forecast.var, plain().var[-2:], rtol=2e-3)


def test_a_failed_window_is_marked_and_left_out():
    returns = series(600).copy()
    returns.iloc[540:560, 1] = 0
    with pytest.warns(jc.JaxcopWarning, match="11 of 101 windows: stale"):
        forecast = plain_forecast(returns, VINE)
    assert np.array_equal(np.isnan(forecast.var[:, 0]), forecast.status == jc.Status.STALE)
    with pytest.warns(jc.JaxcopWarning, match="left out"):
        assert set(jc.backtest(forecast, replicates=99).left_out) == {11}


@pytest.mark.slow
def test_the_accelerator_route_and_float32_give_the_same_forecast():
    close(plain_forecast(series(), VINE, vectorize=True, chunk_size=4).var, plain().var, rtol=1e-7)
    with jax.enable_x64(False):
        single = plain_forecast(series().astype(np.float32), VINE)
    assert single.var.dtype == np.float32
    close(single.var, plain().var, rtol=0.01)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.cumsum() + 500, {}, "log_returns"),
        (lambda r: pd.concat([r, r[-1:]]), {}, "duplicate date"),
        (lambda r: r, {"levels": 0.99}, r"pass 0\.01"),
        (lambda r: r, {"portfolio": {"z": 1}}, "no variable 'z'"),
        (lambda r: r[:400], {}, "Shorten the window"),
    ],
)
def test_mistakes_are_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        plain_forecast(change(series()), **options)
