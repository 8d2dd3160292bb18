"""Importance sampling, filtered historical simulation, rescaling, and forecasts from a DCC."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from tests.models import CORR
from tests.risk.test_forecast import MARGIN, NORMAL, VINE, WEIGHTS, series
from tests.support import close, plain_forecast

pytestmark = pytest.mark.filterwarnings("ignore:.*ignores shocks")
LEVELS = np.array([0.01, 0.05])
BOOKS = np.array([WEIGHTS, -WEIGHTS, [1, -1, 0]])


def test_aimed_draws_are_exact_with_honest_errors_for_every_portfolio():
    forecast = plain_forecast(
        series(600), jc.MultivariateEstimator(), NORMAL, portfolio=BOOKS, side="short", sampler="importance"
    )
    mean, volatility = (
        np.asarray(part)[:-1] for part in (forecast.margins.next_mean, forecast.margins.next_volatility)
    )
    exposures = BOOKS[:, None] * volatility
    pulls = np.einsum("dij,pdj->pdi", np.asarray(forecast.copulas.model.corr)[:-1], exposures) * exposures
    spread, drift = np.sqrt(pulls.sum(axis=2, keepdims=True)), (BOOKS @ mean.T)[..., None]
    z = stats.norm.isf(LEVELS)
    tail = stats.norm.pdf(z) / LEVELS
    for found, stderr, factor in ((forecast.var, forecast.var_stderr, z), (forecast.es, forecast.es_stderr, tail)):
        error = found - (drift + spread * factor)
        assert np.abs(error / found).max() < 0.015
        close(np.sqrt(np.mean(error**2, axis=(0, 1)) / np.mean(stderr**2, axis=(0, 1))), 1, atol=0.2)
    close(forecast.contributions[:, :, 0], BOOKS[:, None] * mean + pulls / spread * tail[0], atol=0.06)
    close(forecast.volatility, spread[..., 0], rtol=0.02)
    close(forecast.pit, stats.norm.sf((forecast.realized - drift[..., 0]) / spread[..., 0]), atol=0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_aimed_draws_have_a_quarter_of_the_error_under_a_vine_with_heavy_tails():
    def figures(sampler):
        days = [
            plain_forecast(series(), VINE, portfolio=BOOKS, days=0, sampler=sampler, seed=seed).next_day
            for seed in range(60)
        ]
        return np.array([[day.var, day.es, day.var_stderr, day.es_stderr] for day in days])[..., 0]

    plain, aimed = figures("random"), figures("importance")
    errors = aimed[:, :2].std(axis=0)
    assert np.all(errors < plain[:, :2].std(axis=0) / 4)
    close(np.sqrt(np.mean(aimed[:, 2:] ** 2, axis=0)), errors, rtol=0.3)
    assert np.all(np.abs((aimed - plain)[:, :2].mean(axis=0)) < 3.5 * plain[:, :2].std(axis=0) / 60**0.5)


def test_filtered_history_is_whole_rows_of_residuals_at_todays_volatility():
    forecast = plain_forecast(series(), "filtered-historical", portfolio=WEIGHTS)
    fit = jc.GarchEstimator().fit(series()[-500:])
    parts = -WEIGHTS * (np.asarray(fit.next_mean) + np.asarray(fit.next_volatility) * np.asarray(fit.residuals))
    losses = parts.sum(axis=1)
    close(forecast.next_day.var, np.quantile(losses, 1 - LEVELS, method="weibull"), rtol=1e-6)
    close(forecast.next_day.contributions[1], parts[np.argsort(losses)[-25:]].mean(axis=0), rtol=1e-6)


def summed_paths(fit, next_residuals, days, paths=40_000):
    """Plain GARCH(1,1) paths from a fit's last state."""
    mu, omega, alpha, beta = (np.ravel(getattr(fit.model, name)) for name in ("mu", "omega", "alpha", "beta"))
    variance, total = np.tile(np.asarray(fit.next_volatility) ** 2, (paths, 1)), 0
    for _ in range(days):
        shocks = np.sqrt(variance) * next_residuals(paths)
        variance, total = omega + alpha * shocks**2 + beta * variance, total + mu + shocks
    return total


@pytest.mark.slow
def test_several_days_of_filtered_history_match_plain_paths():
    forecast = plain_forecast(series(), "filtered-historical", portfolio=WEIGHTS, days=0, horizon=5, draws=40_000)
    fit, rng = jc.GarchEstimator().fit(series()[-500:]), np.random.default_rng(0)
    losses = -summed_paths(fit, lambda paths: rng.choice(np.asarray(fit.residuals), paths), 5) @ WEIGHTS
    assert np.all(np.abs(forecast.next_day.var - np.quantile(losses, 1 - LEVELS)) < 5 * forecast.next_day.var_stderr)


@cache
def moving_returns(days=6500):
    truth = jc.Dcc(0.08, 0.9, CORR)
    u = np.asarray(truth.sample(0, days))
    return np.asarray(MARGIN.simulate(u)), truth.tau_path(u).to_numpy()


@pytest.mark.slow
@pytest.mark.optimised
def test_with_a_true_dcc_forecasts_are_calibrated_whether_dependence_is_high_or_low():
    returns, taus = moving_returns()
    models = {"dcc": jc.DccEstimator("gaussian"), "static": jc.MultivariateEstimator()}
    forecasts = plain_forecast(returns, models, portfolio=[1, -1, 0], refit_every=50, draws=2000)
    rates = forecasts["dcc"].hits.mean(axis=0)
    assert 0.007 < rates[0] < 0.015 and 0.042 < rates[1] < 0.06
    is_hedged = taus[500:, 0] > np.median(taus[500:, 0])
    dcc, static = (own.hits[~is_hedged, 1].mean() - own.hits[is_hedged, 1].mean() for own in forecasts.values())
    assert abs(dcc) < 0.02 and static > 0.04


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["random", "importance"])
def test_each_path_carries_its_own_correlations(sampler):
    returns, rng = moving_returns()[0][:500], np.random.default_rng(0)
    options = {"portfolio": [1, -1, 1e-9], "horizon": 10, "draws": 40_000, "sampler": sampler}
    forecast = plain_forecast(np.r_[returns[:1], returns], jc.DccEstimator("gaussian"), NORMAL, days=0, **options)
    fit, model = NORMAL.fit(returns), forecast.copulas[-1].model
    a, b, target = (np.asarray(value) for value in (model.a, model.b, model.target))
    state = target[None]

    def learn(z):
        nonlocal state
        state = (1 - a - b) * target + a * z[:, :, None] * z[:, None] + b * state
        return z

    def next_residuals(paths):
        z = (np.linalg.cholesky(state) @ rng.normal(size=(paths, 3, 1)))[..., 0]
        return learn(z / np.sqrt(np.diagonal(state, axis1=1, axis2=2)))

    for row in stats.norm.ppf(jc.pseudo_obs(fit.residuals)):
        learn(row[None])
    losses = -summed_paths(fit, next_residuals, 10, 200_000) @ [1, -1, 0]
    close(forecast.next_day.var, np.quantile(losses, 1 - LEVELS), rtol=0.03)


def test_rescaling_moves_the_shortfall_part_of_the_way_and_keeps_the_proportions():
    options = {"levels": (0.01, 0.025), "portfolio": WEIGHTS, "margins": NORMAL}
    both = plain_forecast(series(), {"plain": "historical", "moved": jc.Rescaled("historical", NORMAL, 0.3)}, **options)
    own = plain_forecast(series(), "portfolio-garch", **options).margins
    tail = stats.norm.pdf(stats.norm.isf(0.025)) / 0.025
    anchor = np.ravel(tail * own.next_volatility - own.next_mean)[:-1]
    close(both["moved"].es[:, 1], 0.7 * both["plain"].es[:, 1] + 0.3 * anchor, rtol=3e-3)
    factors = both["moved"].es[:, :1] / both["plain"].es[:, :1]
    close(both["moved"].var, factors * both["plain"].var, rtol=1e-10)
    close(both["moved"].contributions, factors[..., None] * both["plain"].contributions, rtol=1e-10)


@pytest.mark.slow
def test_the_recommended_model_never_looks_ahead_and_serves_contributions_and_stress():
    returns, options = series(1010), jc.recommended() | {"portfolio": WEIGHTS}
    assert options["window"] <= 1000
    crashed = returns.copy()
    crashed.iloc[1005] = [-12, 0, -12]
    calm, after = (plain_forecast(own, **options) for own in (returns, crashed))
    assert np.array_equal(calm.var[:6], after.var[:6]) and np.all(after.var[6] > 1.5 * calm.var[6])
    close(calm.contributions.sum(axis=2), calm.es, rtol=1e-10)
    stressed = plain_forecast(returns, **options, given={"a": 0.001})
    assert np.all(stressed.es > 1.3 * calm.es)
    close(stressed.contributions[:, 0, 0], stressed.contributions[:, 1, 0], rtol=1e-8)


def test_an_elliptical_stress_has_the_conditional_normal_law():
    forecast = plain_forecast(
        series(), jc.MultivariateEstimator(), NORMAL, portfolio=WEIGHTS, days=0, given={"b": 0.02}, sampler="importance"
    )
    corr = np.asarray(forecast.copulas[-1].model.corr)
    exposures = WEIGHTS * np.asarray(forecast.margins.next_volatility[-1])
    mean = WEIGHTS @ np.asarray(forecast.margins.next_mean[-1]) + exposures @ corr[1] * stats.norm.ppf(0.02)
    spread = np.sqrt(exposures @ (corr - np.outer(corr[1], corr[1])) @ exposures)
    close(forecast.next_day.var, spread * stats.norm.isf(LEVELS) - mean, rtol=0.01)
