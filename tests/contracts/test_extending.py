"""Each extension of docs/extending.md, against something independent and through the library's consumers."""

import re
from functools import cache

import jax
import numpy as np
import pytest
from arch import arch_model
from scipy import optimize, stats

import jaxcop as jc
from tests.contracts.examples import BLOCKS, page
from tests.support import KEY, close, plain_forecast

NORMAL = jc.GarchEstimator(innovations="normal")
LEVELS = np.array([0.01, 0.05])


@cache
def index_returns():
    return jc.log_returns(jc.example_prices(), percent=True).to_numpy()[-502:]


def round_trip(model, folder, **own):
    jc.save(model, folder / "own.json")
    assert jc.load(folder / "own.json", **own) == model
    with pytest.raises(ValueError, match=f"{next(iter(own))}="):
        jc.load(folder / "own.json")


def test_each_example_is_short_and_uses_public_names_only():
    assert len(BLOCKS) == 7
    assert max(block.count("\n") for block in BLOCKS) < 80
    assert not re.search(r"\._|\b_\w|jaxcop\.", "".join(BLOCKS))


def test_a_family_needs_only_its_cdf(tmp_path):
    copula = page.AliMikhailHaq(0.8)
    close(copula.kendall_tau(), 1 - 2 * (0.8 + 0.04 * np.log(0.2)) / (3 * 0.64), atol=1e-8)
    fitted = jc.ParametricEstimator([page.AliMikhailHaq, "independence"]).fit(copula.sample(KEY, 4000)).model
    close(fitted.theta, 0.8, atol=0.05)
    round_trip(fitted, tmp_path, classes=[page.AliMikhailHaq])


@pytest.mark.slow
def test_a_volatility_model_matches_arch_and_serves_every_consumer(tmp_path):
    returns = index_returns()[-500:, 0]
    estimator = page.EgarchEstimator()
    fit = estimator.fit(returns)
    peer = arch_model(returns, mean="Zero", vol="EGARCH", o=1, dist="t")
    theirs = peer.fit(disp="off", backcast=float(jc.Series.of(returns).backcast), tol=1e-12)
    covariance = jc.covariance(fit, returns)
    assert covariance.names == ["omega", "alpha", "gamma", "beta", "df"]
    close(fit.loglik, theirs.loglikelihood, atol=1e-4)
    close(covariance.estimate, theirs.params, rtol=0.01)
    close(covariance.stderr, theirs.std_err, rtol=0.03)
    round_trip(fit.model, tmp_path, classes=[page.Egarch])

    boot = jc.bootstrap(0, estimator, returns, 60, "parametric")
    assert np.all(np.abs(np.median(boot.replicates, axis=0) - boot.estimate) < boot.stderr)
    close(boot.stderr[1:3], covariance.stderr[1:3], rtol=0.5)

    forecast = plain_forecast(returns, margins=estimator, days=0, horizon=2, draws=200_000)
    df = float(fit.model.innovation.df)
    z = np.random.default_rng(0).standard_t(df, (2, 2_000_000)) * np.sqrt(1 - 2 / df)
    omega, alpha, gamma, beta, _ = theirs.params
    first = np.sqrt(theirs.forecast().variance.iloc[-1, 0])
    second = np.exp((omega + alpha * (abs(z[0]) - np.sqrt(2 / np.pi)) + gamma * z[0]) / 2) * first**beta
    close(forecast.next_day.var, -np.quantile(first * z[0] + second * z[1], LEVELS), rtol=0.02)


@pytest.mark.slow
def test_an_innovation_law_is_recovered_and_serves_every_consumer(tmp_path):
    rng = np.random.default_rng(0)
    z = rng.normal(size=3000) * np.where(rng.uniform(size=3000) < 0.15, 2.5, 1) / np.sqrt(0.85 + 0.15 * 2.5**2)
    returns = np.zeros(3000)
    variance = 1.0
    for day, shock in enumerate(z):
        returns[day] = np.sqrt(variance) * shock
        variance = 0.05 + 0.1 * returns[day] ** 2 + 0.85 * variance
    fit = page.with_jumps.fit(returns)
    covariance = jc.covariance(fit, returns)
    assert covariance.names == ["mu", "omega", "alpha", "beta", "share", "ratio"]
    assert np.all(np.abs(covariance.estimate - np.array([0, 0.05, 0.1, 0.85, 0.15, 2.5])) < 3 * covariance.stderr)
    close(jc.bootstrap(0, page.with_jumps, returns, 80, "parametric").stderr, covariance.stderr, rtol=0.4)
    round_trip(fit.model, tmp_path, classes=[page.Jumpy])

    share, ratio = covariance.estimate[-2:]
    usual = (1 - share + share * ratio**2) ** -0.5

    def excess(x, level):
        return (1 - share) * stats.norm.cdf(x / usual) + share * stats.norm.cdf(x / usual / ratio) - level

    quantiles = np.array([optimize.brentq(excess, -9, 0, args=(level,)) for level in LEVELS])
    forecast = plain_forecast(returns, margins=page.with_jumps, window=3000, sampler="sobol", draws=2**15)
    close(forecast.next_day.var, -fit.next_mean - fit.next_volatility * quantiles, rtol=0.003)


def test_a_nonparametric_pair_equals_the_checkerboard_and_serves_every_consumer(tmp_path):
    u = jc.pseudo_obs(jc.Tawn(0.4, 0.9, 3.0).sample(KEY, 500))
    own = page.HistogramEstimator().fit(u)
    twin = jc.Checkerboard(own.model.heights / 64)
    points = np.random.default_rng(0).uniform(size=(50, 2))
    for method in ("logpdf", "hfunc1", "hfunc2", "hinv1", "hinv2"):
        close(getattr(own.model, method)(points), getattr(twin, method)(points), atol=1e-8)
    round_trip(own.model, tmp_path, classes=[page.Histogram])
    boot = jc.bootstrap(0, page.HistogramEstimator(), u, 40, "parametric", lambda fit: fit.model.kendall_tau())
    close(boot.estimate, twin.kendall_tau(), atol=0.01)
    assert 0.01 < boot.stderr < 0.05
    with pytest.raises(ValueError, match=r"jc\.bootstrap"):
        jc.covariance(own, u)

    forecast = plain_forecast(index_returns()[:, :2], page.with_histograms, NORMAL, draws=50_000)
    (edge,) = forecast.copulas[-1].model.edges()
    z = stats.norm.ppf(jc.Checkerboard(edge.copula.heights / 64).sample(KEY, 400_000))
    margins = forecast.margins[-1]
    portfolio = (margins.next_mean + margins.next_volatility * z).mean(axis=1)
    close(forecast.next_day.var, -np.quantile(portfolio, LEVELS), rtol=0.025)


def drifted(model, z, state):
    """A plain twin of the example's filter, for rows of shape (..., 2)."""
    target = np.array([[1, model.rho], [model.rho, 1]])
    state = target if state is None else state
    return 0.02 * target + model.speed * z[..., :, None] * z[..., None, :] + (0.98 - model.speed) * state


def correlation(state):
    return state[..., 0, 1] / np.sqrt(state[..., 0, 0] * state[..., 1, 1])


@pytest.mark.slow
def test_a_copula_process_is_recovered_and_filtered_through_each_day_and_path():
    u = np.asarray(page.Drifting(0.3, 0.15).sample(KEY, 1003))
    estimator = page.DriftingEstimator()
    covariance = jc.covariance(estimator.fit(u), u, ranks=False)
    assert np.all(np.abs(covariance.estimate - np.array([0.3, 0.15])) < 3 * covariance.stderr)
    assert covariance.stderr[1] < 0.03

    returns = stats.norm.ppf(u)
    margins = jc.GarchEstimator(q=0, mean="zero", innovations="normal")
    options = {"window": 1000, "refit_every": 5, "portfolio": [1, -1], "draws": 100_000, "horizon": 2}
    forecast = plain_forecast(returns, estimator, margins, **options)
    model, garch = jax.device_get((forecast.copulas[0].model, forecast.margins[0].model))
    filtered = jax.device_get(garch.filter(returns[3:]))  # three days after the refit
    state = None
    for z in stats.norm.ppf(stats.rankdata(filtered.residuals, axis=0) / 1001):
        state = drifted(model, z, state)
    rng = np.random.default_rng(0)
    volatility = filtered.next_volatility
    total = 0
    for _ in range(2):
        x, y = rng.normal(size=(2, 1_000_000))
        z = np.stack([x, correlation(state) * x + np.sqrt(1 - correlation(state) ** 2) * y], axis=1)
        total = total + volatility * z @ [1, -1]
        volatility = np.sqrt(garch.omega + garch.alpha[:, 0] * (volatility * z) ** 2)
        state = drifted(model, z, state)
    close(forecast.next_day.var, -np.quantile(total, LEVELS), rtol=0.02)


def test_a_method_needs_only_its_scenarios():
    returns = index_returns()
    weights = np.array([0.7, -0.2, 0.5])
    forecast = plain_forecast(returns, page.PlainNormal(), portfolio=weights, draws=100_000, refit_every=2, horizon=4)
    spreads = [2 * np.sqrt(np.mean((returns[first : first + 500] @ weights) ** 2)) for first in (0, 0, 2)]
    close(np.vstack([forecast.var, forecast.next_day.var]), np.outer(spreads, stats.norm.isf(LEVELS)), rtol=0.02)
    with pytest.raises(ValueError, match="stress scenario needs"):
        plain_forecast(returns, page.PlainNormal(), given={0: 0.01})
