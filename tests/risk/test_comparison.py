"""Choosing among forecasts, combining them, and betting against them."""

import dataclasses
from functools import cache

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS
from scipy import stats

import jaxcop as jc
from jaxcop.reporting.verdicts import verdict
from tests.risk.test_forecast import series
from tests.support import close, plain_forecast


@cache
def history(window=500):
    return plain_forecast(series(3000), "historical", window=window)


def times(forecast, factor):
    figures = {name: factor * getattr(forecast, name) for name in ("var", "es", "contributions")}
    next_day = forecast.next_day._replace(**{name: factor * getattr(forecast.next_day, name) for name in figures})
    return dataclasses.replace(forecast, **figures, next_day=next_day)


def test_the_confidence_set_is_archs_and_bears_equal_models():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(5, 601)) * np.array([1, 1, 2, 1, 0.5])[:, None]
    scores = noise[:, 1:] + 0.6 * noise[:, :-1] + np.array([0, 0.12, 0.2, 0.6, 0.1])[:, None]
    peer = MCS(scores.T, 0.1, reps=10_000, seed=0)
    peer.compute()
    pvalues = jc.backtests.confidence_set_pvalues(scores, replicates=10_000)
    close(pvalues, peer.pvalues.sort_index().Pvalue, atol=0.025)
    assert np.sum((pvalues > 0.02) & (pvalues < 0.9)) >= 2
    twins = jc.backtests.confidence_set_pvalues(scores[[0, 0, 0, 3, 3]], replicates=10_000)
    close(twins, [1, 1, 1, 0, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_large_confidence_set_is_archs():
    """With 20,000 replicates, a p-value still varies by 0.013 between seeds. So each side is a mean over four."""
    scores = np.random.default_rng(1).exponential(size=(17, 3487)) * np.linspace(1, 1.06, 17)[:, None]
    ours, archs = [], []
    for seed in range(4):
        peer = MCS(scores.T, 0.1, reps=20_000, seed=seed)
        peer.compute()
        archs.append(peer.pvalues.sort_index().Pvalue)
        ours.append(jc.backtests.confidence_set_pvalues(scores, seed=seed, replicates=20_000))
    close(np.mean(ours, axis=0), np.mean(archs, axis=0), atol=0.02)


def test_forecasts_made_elsewhere_enter_by_date():
    own = history()
    frame = own.to_frame()
    entrants = {"own": own, "copy": frame["var_0.01"][::-1][:2000], "timid": 2.5 * frame[["var_0.01", "es_0.01"]]}
    table = jc.model_confidence_set(entrants)
    assert table.in_set.to_dict() == {"own": True, "copy": True, "timid": False} and set(table.days) == {2000}
    excess = (own.losses - own.var[:, 0])[-2000:]
    close(table["mean"][:2], np.mean(((excess > 0) - 0.01) * excess), rtol=1e-12)
    outside = {name: entrants[name] for name in ("copy", "timid")}
    compared = jc.compare_forecasts(outside, 0.01, returns=series(3000).mean(axis=1))
    close(compared["mean"], table["mean"][["copy", "timid"]], rtol=1e-10)
    assert compared.dm_pvalue[1] < 0.01
    with pytest.raises(ValueError, match="'signed'"):
        jc.model_confidence_set({"own": own, "signed": -frame["var_0.01"]})
    with pytest.raises(ValueError, match="which level"):
        jc.compare_forecasts(entrants)


def plain_wealth(losses, var, es, level, window, rescored):
    def evidence(loss, day):
        return np.maximum(loss - var[day], 0) / (level * (es[day] - var[day]))

    factors = []
    for day, loss in enumerate(losses):
        past = np.arange(max(0, day - window), day)
        gains = evidence(losses[past], day if rescored else past) - 1
        stake = np.clip(gains.sum() / np.sum(gains**2), 0, 0.5) if day else 0
        factors.append(1 - stake + stake * evidence(loss, day))
    return np.cumprod(factors)


def test_the_e_backtest_is_the_plain_loop_holds_its_size_and_finds_understated_risk():
    rng, z = np.random.default_rng(0), stats.norm.isf(0.025)
    scale = np.exp(np.sin(np.arange(750) / 40))
    losses = scale * rng.normal(size=(200, 750))
    var, es = (np.tile(factor * scale, (200, 1)) for factor in (z, stats.norm.pdf(z) / 0.025))
    low = jc.backtests.e_backtest(losses, 0.75 * var, 0.75 * es, 0.025, window=250)
    ways = [plain_wealth(losses[0], 0.75 * var[0], 0.75 * es[0], 0.025, 250, rescored) for rescored in (False, True)]
    close(low.path[0], np.mean(ways, axis=0), rtol=1e-9)
    assert np.mean(low.pvalue < 0.1) > 0.95
    for shortfall in (es, None):
        assert np.mean(jc.backtests.e_backtest(losses, var, shortfall, 0.025, window=250).pvalue < 0.1) <= 0.1
    with pytest.raises(ValueError, match="es is below var"):
        jc.backtests.e_backtest(losses, es, var)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_combination_is_the_weighted_mean_on_the_days_in_common():
    long, short = history(), history(250)
    both = jc.combine_forecasts({"long": long, "short": short}, {"long": 3, "short": 1})
    close(both.var, 0.75 * long.var + 0.25 * short.var[250:], rtol=1e-12)
    close(both.next_day.es, 0.75 * long.next_day.es + 0.25 * short.next_day.es, rtol=1e-12)
    close(both.contributions.sum(axis=2), both.es, rtol=1e-10)
    assert both.dates.equals(long.dates)
    tests = jc.backtest(both).query("level == 0.01").set_index("test").pvalue
    assert np.isfinite(tests["kupiec"]) and np.isnan(tests.get("wong", np.nan))
    with pytest.raises(ValueError, match="same portfolio"):
        jc.combine_forecasts({"long": long, "other": dataclasses.replace(long, side="short")})


REVISIONS = {
    "scores": lambda own: jc.combine_forecasts({"own": own, "timid": times(own, 3)}, "scores"),
    "tracking": jc.track_hit_rate,
}


@pytest.mark.parametrize("horizon", [1, 5])
@pytest.mark.parametrize("name", REVISIONS)
def test_a_revision_learns_of_a_loss_only_once_it_is_known(name, horizon):
    calm = dataclasses.replace(history(), horizon=horizon)
    crashed = dataclasses.replace(calm, realized=np.where(np.arange(2500) == 700, -50, calm.realized))
    changed = np.any(REVISIONS[name](calm).var != REVISIONS[name](crashed).var, axis=1)
    assert np.argmax(changed) == 700 + horizon


def test_tracking_mends_the_hit_rate_and_scores_favour_the_better_model():
    bold = times(history(), 0.7)
    assert np.all(bold.hits.mean(axis=0) > [0.025, 0.09])
    close(jc.track_hit_rate(bold).hits[1000:].mean(axis=0), [0.01, 0.05], atol=0.005)
    assert np.median(REVISIONS["scores"](history()).var / history().var) < 1.75


def test_a_frame_of_another_kind_is_refused():
    with pytest.raises(ValueError, match="a column var or"):
        jc.model_confidence_set({"own": history(), "odd": pd.DataFrame({"x": [1.0], "y": [2.0]})})


def test_a_year_without_an_exception_cannot_decide():
    returns = pd.Series(np.random.default_rng(0).normal(size=250).clip(-2.2))
    forecasts = {name: pd.Series(var, returns.index) for name, var in {"true": 2.33, "low": 2.3, "poor": 0.5}.items()}
    with pytest.warns(jc.JaxcopWarning, match="cannot decide between true, low at"):
        table = jc.model_confidence_set(forecasts, returns=returns)
    assert table.in_set.to_dict() == {"low": True, "true": True, "poor": False}
    with pytest.warns(jc.JaxcopWarning, match="cannot decide"):
        assert jc.compare_forecasts(forecasts, 0.01, returns=returns).dm_pvalue.isna().tolist() == [True, True, False]


def test_the_traffic_light_counts_days_without_a_var_and_is_basels_only_for_one_day_at_one_percent():
    returns = np.random.default_rng(0).normal(size=250).clip(-2)
    returns[[10, 100, 200]] = -3
    var = np.where((np.arange(250) > 50) & (np.arange(250) < 59), np.nan, 2.33)
    with pytest.warns(jc.JaxcopWarning, match="left out"):
        tests = jc.backtest(returns, var, level=0.01, replicates=99)
    assert tests.set_index("test").loc["traffic_light", ["hits", "days", "note"]].tolist() == [11, 250, "red"]
    assert "Basel zone red" in verdict(tests, 1).lines[0]
    assert "Basel" not in verdict(tests, 10).lines[0] + verdict(tests.assign(level=0.025), 1).lines[0]
