"""EGARCH, APARCH and EWMA, the generalised error law, and regressors."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model

import jaxcop as jc
from tests.support import close, reference, values_of

FILE = reference("volatility")
MODELS = {"egarch": (jc.Egarch, jc.EgarchEstimator), "aparch": (jc.Aparch, jc.AparchEstimator)}
RETURNS = np.array([series["returns"] for series in FILE["series"]]).T
CASES = [(model, law) for model in MODELS for law in ("t", "skew-t")]


def cases_of(model, law):
    every = (case for series in FILE["series"] for case in series["cases"])
    return [case for case in every if (case["model"], case["innovations"]) == (model, law)]


def model_of(case, parameters):
    values = dict(zip(case["names"], parameters, strict=True))
    shape = [values.pop(name) for name in ("df", "skew") if name in values]
    law = jc.distributions.SkewStudent if len(shape) == 2 else jc.distributions.UnitStudent
    return MODELS[case["model"]][0](**values, innovation=law(*shape))


@pytest.mark.parametrize(("model", "law"), CASES)
def test_the_filters_are_archs(model, law):
    for returns, case in zip(RETURNS.T, cases_of(model, law), strict=True):
        expected = case["fixed"]
        filtered = model_of(case, expected["parameters"]).filter(returns)
        close(filtered.loglik, expected["loglik"], atol=1e-8)
        close(np.asarray(filtered.volatility)[FILE["variance_days"]] ** 2, expected["variance"], rtol=1e-10)
        close(filtered.next_volatility**2, expected["next_variance"], rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "law"), [pytest.param(*case, marks=[pytest.mark.slow] * (case[1] != "t")) for case in CASES]
)
def test_the_optima_are_archs_in_any_units(model, law):
    optima = [case["optimum"] for case in cases_of(model, law)]
    fit, in_decimals = (MODELS[model][1](law).fit(RETURNS / unit) for unit in (1, 100))
    assert np.all(fit.status == jc.Status.CONVERGED)
    close(fit.loglik, [optimum["loglik"] for optimum in optima], atol=0.01)
    close(fit.next_volatility**2, [optimum["next_variance"] for optimum in optima], rtol=5e-3)
    close(100 * in_decimals.next_volatility, fit.next_volatility, rtol=1e-6)


TRUTHS = {
    "egarch": jc.Egarch(0.04, 0.01, 0.18, -0.1, 0.95, innovation=jc.distributions.UnitStudent(6.0)),
    "aparch": jc.Aparch(0.04, 0.04, 0.1, 0.5, 0.87, 1.3, innovation=jc.distributions.UnitStudent(6.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_known_parameters_are_recovered_within_their_standard_errors(model):
    truth = TRUTHS[model]
    samples = np.column_stack([truth.sample(seed, 1000) for seed in range(60)])
    fits = MODELS[model][1]().fit(samples)
    estimates = np.array([values_of(fit.model) for fit in fits])
    low, middle, high = np.quantile(estimates, [0.16, 0.5, 0.84], axis=0)
    spread = (high - low) / 2
    assert np.all(np.abs(middle - values_of(truth)) < 0.7 * spread)
    inside = np.flatnonzero(fits.status == jc.Status.CONVERGED)[:15]
    stderrs = [jc.covariance(fits[i], samples[:, i]).stderr for i in inside]
    close(np.median(stderrs, axis=0), spread, rtol=0.45)


def test_ewma_is_riskmetrics_and_can_find_its_decay():
    fit = jc.EwmaEstimator().fit(RETURNS)
    expected = [series["ewma"] for series in FILE["series"]]
    close(np.asarray(fit.volatility)[FILE["variance_days"]].T ** 2, [own["variance"] for own in expected], rtol=1e-10)
    close(fit.next_volatility**2, [own["next_variance"] for own in expected], rtol=1e-10)
    free = jc.EwmaEstimator(None).fit(RETURNS)[0]
    nearby = [jc.Ewma(free.model.decay + step).filter(RETURNS[:, 0]).loglik for step in (-1e-3, 0, 1e-3)]
    assert np.argmax(nearby) == 1 and free.loglik > fit.loglik[0]


def test_a_filter_that_does_not_forget_its_start_is_flagged():
    """Without a floor on alpha, calm noise often has its optimum where large shocks lower the variance."""
    noise = np.random.default_rng(0).normal(size=(250, 60))
    with pytest.warns(jc.JaxcopWarning, match="unstable"):
        fits = jc.EgarchEstimator("normal", min_alpha=-1).fit(noise)
    model, z = fits.model, np.asarray(fits.residuals)
    alpha, gamma, beta = (np.asarray(value) for value in (model.alpha, model.gamma, model.beta))
    exponent = np.log(np.abs(beta - (alpha * np.abs(z) + gamma * z) / 2)).mean(axis=0)
    assert np.any(exponent > 0) and np.all(np.asarray(fits.status)[exponent > 0] == jc.Status.UNSTABLE)


def test_garch_with_generalised_errors_is_archs():
    fit = jc.GarchEstimator(innovations="ged").fit(RETURNS[:, 0])
    peer = arch_model(RETURNS[:, 0], dist="ged").fit(disp="off")
    close(fit.loglik, peer.loglikelihood, atol=0.01)
    close(fit.model.innovation.shape, peer.params["nu"], rtol=5e-3)


def with_regressors(days=1000):
    rng = np.random.default_rng(1)
    outside = pd.DataFrame(rng.normal(size=(days, 2)), pd.bdate_range("2001-01-01", periods=days), ["news", "fear"])
    eve = outside.shift().bfill()
    plain = np.asarray(jc.Garch(0.05, 0.1, 0.85).sample(0, days))
    return 0.4 * eve.news + np.exp(0.6 * eve.fear / 2) * plain, outside


@pytest.mark.slow
def test_regressors_are_recovered_and_a_forecast_reads_only_the_evening_before():
    returns, outside = with_regressors()

    def estimator(outside):
        return jc.RegressionEstimator(jc.GarchEstimator(innovations="normal"), outside.news, outside.fear)

    fit = estimator(outside[::-1]).fit(returns)
    stderr = np.asarray(jc.covariance(fit, returns).stderr)[:2]
    close(stderr, [0.025, (2 / 1000) ** 0.5], rtol=0.3)
    assert np.all(np.abs(fit.model.coefficients - np.array([0.4, 0.6])) < 3 * stderr)

    changed = outside.copy()
    changed.iloc[-3, 1] += 4
    before, after = (
        jc.forecast_risk(returns.to_frame(), "portfolio-garch", margins=estimator(own), days=5, refit_every=10).var[
            :, 0
        ]
        for own in (outside, changed)
    )
    assert np.array_equal(before[:3], after[:3]) and after[3] > 1.8 * before[3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.EwmaEstimator(1.0), r"decay must lie in \(0, 1\)"),
        (lambda: jc.EgarchEstimator(mean="arma"), "constant"),
        (lambda: jc.AparchEstimator("laplace"), "ged"),
        (lambda: jc.RegressionEstimator(jc.GarchEstimator()), "Give regressors"),
        (lambda: jc.RegressionEstimator(jc.GarchEstimator(), np.arange(9.0)).fit(RETURNS), "9 rows and the returns"),
        (lambda: jc.RegressionEstimator(jc.GarchEstimator(), np.ones(1000)).fit(RETURNS), "constant"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
