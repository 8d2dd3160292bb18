"""Both routes give the same fits on real windows, for every estimator."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy.stats import rankdata

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import FEW, close, plain_forecast, small_vine

pytestmark = pytest.mark.slow
WINDOWS = 16
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (5, 4))
MIXTURE = jc.MixtureEstimator(("clayton", "gaussian"), starts=4)


@cache
def windows():
    """The S&P 500, the NASDAQ, oil, and the first of them turned over and blurred, so that some taus are negative."""
    returns = jc.log_returns(jc.example_prices(), percent=True).to_numpy()
    returns = np.c_[returns, np.roll(returns[:, 1], 7) - returns[:, 0]]
    return np.stack([returns[start : start + 500] for start in np.linspace(0, len(returns) - 500, WINDOWS).astype(int)])


def on_both_routes(function, data):
    return [jc.batched(function, vectorize=wide)(data) for wide in (False, True)]


def check_agreement(looped, wide, record_property):
    """Each side is a log-likelihood and further figures. A window with another optimum is counted, and not compared."""
    same = np.isclose(wide[0], looped[0], rtol=1e-9, atol=1e-6)
    record_property("other_optima", int(np.sum(~same)))
    assert np.sum(~same) <= 1
    for ours, theirs in zip(wide, looped, strict=True):
        close(np.asarray(ours)[same], np.asarray(theirs)[same], rtol=1e-6, atol=1e-6)


MARGINS = {
    "garch": jc.GarchEstimator(),
    "gjr": jc.GarchEstimator(o=1, innovations="skew-t"),
    "orders": jc.GarchEstimator(p=(1, 2), q=(1, 2), innovations="normal", start="sample", criterion="aic"),
    "arma": jc.GarchEstimator(mean="arma"),
    "in-mean": jc.GarchEstimator(mean="in-mean", innovations="normal"),
    "egarch": jc.EgarchEstimator("normal"),
    "aparch": jc.AparchEstimator("normal"),
    "ewma": jc.EwmaEstimator(None, "ged"),
}


@pytest.mark.parametrize("name", MARGINS)
def test_margins(name, record_property):
    def figures(returns):
        fit = MARGINS[name].fit(returns)
        return fit.loglik, fit.status_code, fit.next_mean, fit.next_volatility, fit.residuals

    check_agreement(*on_both_routes(figures, windows()[..., 0]), record_property)


# Each with the columns that it is fitted to.
COPULAS = {
    "all families": (jc.ParametricEstimator("all"), [0, 3]),
    "inverse tau": (jc.ParametricEstimator(("student", "clayton"), method="itau"), [0, 2]),
    "tail": (jc.TailEstimator("bb1", follow_sign=True), [0, 3]),
    "mixture, subsets": (jc.MixtureEstimator(("gumbel", "frank"), criterion="aic"), [0, 2]),
    "mixture, penalised": (jc.MixtureEstimator(("clayton", "gaussian"), starts=4, penalty=10), [0, 2]),
    "kernel": (jc.KernelEstimator(), [0, 1]),
    "best of two": (jc.BestOf((jc.ParametricEstimator("frank"), jc.KernelEstimator())), [0, 3]),
    "bernstein, lscv": (jc.BernsteinEstimator(), [0, 1]),
    "bernstein, aicc and em": (jc.BernsteinEstimator("aicc", "em", max_m=8), [0, 2]),
    "bernstein, smooth": (jc.BernsteinEstimator(5, "smooth"), [0, 2]),
    "bernstein, local": (jc.LocalBernsteinEstimator(at=POINTS[:, :2]), [0, 1]),
    "bernstein, dynamic": (jc.DynamicBernsteinEstimator(), [0, 1, 2]),
    "multivariate": (jc.MultivariateEstimator("student"), [0, 1, 2]),
    "vine": (jc.VineEstimator(FEW), [0, 1, 2, 3]),
    "vine, truncated": (jc.VineEstimator(FEW, "dvine", truncation="bic", gaussian_after=1), [0, 1, 2, 3]),
    "vine of mixtures": (jc.VineEstimator(MIXTURE), [0, 2, 3]),
    "vine of bernsteins": (jc.VineEstimator(jc.BernsteinEstimator(6), "cvine"), [0, 1, 2, 3]),
    "sequential": (jc.SequentialEstimator(small_vine()), [0, 1, 2]),
    "joint": (jc.JointEstimator(small_vine()), [0, 1, 2]),
}


@pytest.mark.parametrize("name", COPULAS)
def test_copulas(name, record_property, tmp_path):
    estimator, columns = COPULAS[name]

    def figures(u):
        fit = estimator.fit(u)
        return (fit.loglik, fit.status_code, fit.n_parameters, fit.model.logpdf(POINTS[:, : len(columns)])), fit.model

    (looped, models), (wide, _) = on_both_routes(figures, rankdata(windows()[..., columns], axis=1) / 501)
    check_agreement(looped, wide, record_property)
    jc.save(models, tmp_path / "models.json")  # real fits, padding and all, pass the checks on loading
    assert jc.load(tmp_path / "models.json") == models


def test_covariates(record_property):
    def figures(table):
        fit = jc.CovariateEstimator("gaussian").fit(table[:, :2], x=table[:, 2:])
        return fit.loglik, fit.status_code, fit.model.logpdf(POINTS[:, :2], POINTS[:, 2:])

    check_agreement(*on_both_routes(figures, rankdata(windows(), axis=1) / 501), record_property)


PROCESSES = {
    "dcc": (jc.DccEstimator(corrected=True), [0, 2, 3]),
    "gas": (jc.VineEstimator(jc.GasEstimator(), gaussian_after=1), [0, 1, 2]),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_copulas_that_change_over_time(name, record_property):
    estimator, columns = PROCESSES[name]

    def figures(u):
        fit = estimator.fit(u)
        return fit.loglik, fit.status_code, fit.model.sample(0, 5)

    check_agreement(*on_both_routes(figures, rankdata(windows()[..., columns], axis=1) / 501), record_property)


def test_the_passes_of_a_vine_and_its_covariance():
    u = rankdata(windows()[0], axis=0) / 501
    fit = jc.VineEstimator(FEW, truncation=2).fit(u)
    found = []
    for route in Route:
        with following(route):
            passes = fit.model.rosenblatt(u), fit.model.inverse_rosenblatt(u), fit.model.sample(jax.random.key(0), 500)
            found.append((*passes, jc.covariance(fit, u).stderr))
    for looped, wide in zip(*found, strict=True):
        close(wide, looped, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, jc.recommended()], ids=["default", "recommended"])
def test_the_main_job(options, record_property):
    returns = jc.log_returns(jc.example_prices(), percent=True)
    found = []
    for wide in (False, True):
        forecast = plain_forecast(returns, **options, days=WINDOWS, vectorize=wide)
        loglik = forecast.margins.loglik.sum(axis=1) + forecast.copulas.loglik
        found.append((loglik[:-1], forecast.var, forecast.es, forecast.contributions, forecast.status))
    check_agreement(*found, record_property)
