from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.regression.linear_model import OLS

import jaxcop as jc
from jaxcop import backtests
from tests.support import close, reference

CASES = reference("backtests")["cases"]


def hits_on(days, length):
    return np.isin(np.arange(1, length + 1), days)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_statistics_match_rugarch_and_scipy(case):
    hits, level = np.array(case["returns"]) < case["VaR"], case["alpha"]
    coverage, duration = (
        case["rugarch" if case["rugarch_status"][name] == "ok" else "scipy"].get(name)
        for name in ("VaRTest", "VaRDurTest")
    )
    for test, name in (
        (backtests.kupiec(hits, level), "uc"),
        (backtests.conditional_coverage(hits, level, replicates=9), "cc"),
    ):
        close(
            [test.statistic, test.pvalue_asymptotic], [coverage[f"{name}.LRstat"], coverage[f"{name}.LRp"]], atol=1e-10
        )
    weibull = backtests.weibull_duration(hits, level, replicates=9)
    if hits.sum() < 2:
        assert np.isnan(weibull.pvalue) and "undefined" in weibull.reason
    else:
        close(weibull.pvalue_asymptotic, duration["LRp"], atol=1e-8)


def test_published_vectors():
    for count, level, expected in (
        (1, 0.02, (5.6652, 0.0173, 0.0358)),
        (11, 0.05, (0.6197, 0.4312, 0.4934)),
        (24, 0.1, (0.5149, 0.4730, 0.4869)),
    ):
        test = backtests.kupiec(np.arange(275) < count, level)
        close([test.statistic, test.pvalue_asymptotic, test.pvalue], expected, atol=1e-4)
    close(backtests.independence(hits_on([50, 100, 150], 250), 0.01).statistic, 0.07317255, atol=1e-8)
    close(backtests.weibull_duration(hits_on([10, 12, 13, 50, 90], 100), 0.05).statistic, 0.193211, atol=1e-6)
    for mean, count, level, pvalue in (
        (-3, 1, 0.01, 0.140776),
        (-3, 5, 0.01, 0.020249),
        (-2.3, 15, 0.05, 0.012833),
        (-2, 15, 0.05, 0.731116),
    ):
        close(
            backtests.wong(np.where(np.arange(100) < count, stats.norm.cdf(mean), 0.5), level).pvalue, pvalue, atol=1e-6
        )
    zones = [str(backtests.traffic_light(np.arange(250) < count).zone) for count in (4, 5, 9, 10)]
    assert zones == ["green", "yellow", "yellow", "red"]


@pytest.mark.slow
@pytest.mark.optimised
def test_every_test_holds_its_size_and_rejects_a_thin_tail():
    rng, var, es = np.random.default_rng(0), stats.norm.isf(0.05), stats.norm.pdf(stats.norm.isf(0.05)) / 0.05
    scale = np.exp(0.2 * rng.normal(size=(1100, 250)))
    losses = scale * np.r_[rng.normal(size=(1000, 250)), 1.5 * rng.standard_t(3, size=(100, 250))]
    hits, few = losses > var * scale, {"replicates": 199}
    clustering = [
        test(hits, 0.05) for test in (backtests.independence, backtests.weibull_duration, backtests.eacd_duration)
    ]
    size = [
        backtests.kupiec(hits, 0.05),
        backtests.conditional_coverage(hits, 0.05),
        backtests.dynamic_quantile(hits, var * scale, 0.05, **few),
        backtests.wong(stats.norm.sf(losses / scale), 0.05),
        backtests.mcneil_frey(losses, var * scale, es * scale, scale, **few),
        backtests.acerbi_szekely(losses, var * scale, es * scale, 0.05, **few),
    ]
    assert max(np.mean(test.pvalue[:1000] <= 0.05) for test in clustering + size) < 0.07
    assert min(np.mean(test.pvalue[1000:] <= 0.05) for test in size) > 0.8


def test_outside_series_are_aligned_by_date_and_checked():
    dates = pd.bdate_range("2020-01-01", periods=260)
    returns, var = pd.Series(np.random.default_rng(0).normal(size=260), dates), pd.Series(1.64, dates[10:][::-1])
    table = jc.backtest(returns, var, level=0.05, replicates=99)
    assert set(table.days) == {250} and set(table.hits) == {np.sum(returns[10:] < -1.64)}
    for wrong, message in ((-var, "sign"), (var / 100, "units")):
        with pytest.raises(ValueError, match=message):
            jc.backtest(returns, wrong, level=0.05)
    with pytest.raises(ValueError, match=r"pass 0\.01"):
        backtests.kupiec(np.zeros(250), 0.99)


def test_the_true_forecast_has_the_lowest_scores():
    losses, var = np.random.default_rng(0).normal(size=20_000), stats.norm.isf(0.05)
    es = stats.norm.pdf(var) / 0.05
    for score in (
        lambda k: backtests.quantile_loss(losses, k * var, 0.05),
        lambda k: backtests.fissler_ziegel_loss(losses, k * var, k * es, 0.05),
    ):
        test = jax.jit(backtests.diebold_mariano)(score(1), score(1.2))
        assert test.statistic < 0 and test.pvalue < 0.01


@pytest.mark.parametrize("days", [3, 12, 64, 128])
def test_short_series_compile(days):
    assert jc.backtests.independence(np.zeros(days, bool), 0.05, replicates=9).pvalue == 1


def clustered_hits():
    """The rate is 2% for a while and then 25%, twice over."""
    return np.random.default_rng(3).uniform(size=600) < np.tile(np.repeat([0.02, 0.25], [240, 60]), 2)


def test_the_eacd_statistic_is_a_plain_likelihood_ratio_and_finds_clusters():
    hits = np.r_[clustered_hits(), False]
    days = np.diff([0, *np.flatnonzero(hits) + 1, len(hits)])
    complete = np.r_[False, np.ones(len(days) - 2, bool), False]
    mean = days.sum() / complete.sum()

    def loss(x):
        expected = x[0] + x[1] * np.r_[mean, days[:-1]]
        return np.sum(complete * np.log(expected) + days / expected)

    best = optimize.minimize(loss, [mean / 2, 0.5], bounds=[(1e-3, None), (0, 1)], tol=1e-13)
    test = backtests.eacd_duration(hits, hits.mean(), replicates=999)
    assert not hits[0] and not hits[-1]
    close(test.statistic, 2 * (loss([mean, 0]) - best.fun), rtol=1e-6)
    assert test.pvalue < 0.01


def test_the_dynamic_quantile_statistic_is_a_least_squares_fit():
    hits = clustered_hits()
    var = np.random.default_rng(4).uniform(1, 3, 600)
    regressors = np.column_stack([np.ones(596), var[4:], *(hits[4 - lag : -lag] for lag in range(1, 5))])
    fitted = regressors @ np.linalg.lstsq(regressors, hits[4:] - 0.05)[0]
    expected = fitted @ fitted / (0.05 * 0.95)
    test = backtests.dynamic_quantile(hits, var, 0.05, replicates=199)
    close([test.statistic, test.pvalue_asymptotic], [expected, stats.chi2.sf(expected, 6)], rtol=1e-8)


def test_the_shortfall_statistics_match_scipy_and_a_sum_by_hand():
    rng = np.random.default_rng(5)
    scale = rng.uniform(0.5, 2, 600)
    losses = scale * rng.standard_t(4, 600)
    hit = losses > 1.6 * scale
    expected = stats.ttest_1samp(losses[hit] / scale[hit], 2.1).statistic
    test = backtests.mcneil_frey(losses, 1.6 * scale, 2.1 * scale, scale, replicates=199)
    close([test.statistic, test.pvalue_asymptotic], [expected, stats.norm.sf(expected)], rtol=1e-9)
    by_hand = backtests.acerbi_szekely([3, -1, 1.9, 5, 0], [2, 2, 2, 1, 1], [4, 3, 3, 2, 2], 0.1, replicates=9)
    close(by_hand.statistic, 1 - (3 / 4 + 5 / 2) / (5 * 0.1), rtol=1e-12)


def test_a_comparison_matches_scores_by_hand_and_statsmodels():
    returns = np.random.default_rng(6).standard_t(4, 700) * np.repeat([1, 2], 350)
    forecasts = {
        window: jc.forecast_risk(returns, "historical", window=window, days=400, levels=0.05) for window in (300, 40)
    }
    table = jc.compare_forecasts(forecasts).set_index(["score", "model"])
    y = returns[300:]

    def pinball(q, e):
        return np.where(y < q, 0.95 * (q - y), 0.05 * (y - q))

    def fz0(q, e):
        return -1.0 * (y <= q) * (q - y) / (0.05 * e) + q / e + np.log(-e) - 1

    for name, score in (("quantile", pinball), ("fissler_ziegel", fz0)):
        long, short = (score(-forecast.var[:, 0], -forecast.es[:, 0]) for forecast in forecasts.values())
        test = OLS(short - long, np.ones(400)).fit(cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": False})
        close(table.loc[name]["mean"], [long.mean(), short.mean()], rtol=1e-12)
        close(
            table.loc[name].loc[40, ["dm_statistic", "dm_pvalue"]].astype(float),
            [*test.tvalues, *test.pvalues],
            rtol=1e-9,
        )


@pytest.mark.parametrize("test", [backtests.independence, backtests.weibull_duration, backtests.eacd_duration])
def test_a_test_of_clustering_holds_its_size_at_any_hit_rate(test):
    rates = np.array([0.005, 0.02, 0.03, 0.04])
    hits = np.random.default_rng(1).uniform(size=(4, 2000, 253)) < rates[:, None, None]
    pvalues = np.asarray(test(hits, 0.01, replicates=1999).pvalue)
    assert np.all(np.sum(pvalues <= 0.05, axis=1) <= 0.065 * np.isfinite(pvalues).sum(axis=1))


def test_the_independence_p_value_is_the_share_of_placements_at_least_as_clustered():
    placements = np.array([np.isin(np.arange(12), days) for days in combinations(range(12), 4)])
    found = backtests.independence(placements, 0.01)
    statistic = np.asarray(found.statistic)
    close(found.pvalue, np.mean(statistic[None] >= statistic[:, None] - 1e-9, axis=1), atol=0.02)


def test_no_hit_is_green_however_few_the_days():
    assert str(backtests.traffic_light(np.zeros(5, bool)).zone) == "green"
