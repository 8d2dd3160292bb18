"""Elliptical factor copulas, against SciPy's dense laws and known truths."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import KEY, assert_lowers, close

DIM = 40
LINKS = {(1, 0): 0.6, (2, 1): -0.5, (2, 7): 0.4, (30, 39): 0.8}


@cache
def known(df=6.0):
    """The model, and its correlations by dense algebra."""
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(0.4, 0.7, DIM), rng.uniform(-0.5, 0.5, DIM)])
    slopes = np.zeros((DIM, DIM))
    slopes[tuple(np.array(list(LINKS)).T)] = list(LINKS.values())
    root = np.linalg.inv(np.eye(DIM) - slopes)
    root *= (np.sqrt(1 - (loadings**2).sum(axis=1)) / np.linalg.norm(root, axis=1))[:, None]
    return jc.FactorCopula(loadings, df, LINKS), loadings @ loadings.T + root @ root.T


@cache
def fitted():
    u = pd.DataFrame(jc.pseudo_obs(known()[0].sample(KEY, 2000))).add_prefix("x")
    return jc.FactorEstimator().fit(u), u


def test_the_density_and_the_draws_are_those_of_the_dense_law():
    model, corr = known()
    x = stats.t.ppf(u := np.asarray(model.sample(KEY, 20_000)), 6)
    close(model.corr, corr, atol=1e-14)
    expected = stats.multivariate_t(shape=corr, df=6).logpdf(x[:64]) - stats.t.logpdf(x[:64], 6).sum(axis=1)
    close(model.logpdf(u[:64]), expected, atol=1e-8)
    lengths = np.sum(x * np.linalg.solve(corr, x.T).T, axis=1) / DIM
    assert stats.kstest(lengths, stats.f(DIM, 6).cdf).pvalue > 0.01
    close(np.corrcoef((x / np.sqrt(lengths)[:, None]).T), corr, atol=0.035)


@pytest.mark.slow
@pytest.mark.parametrize("held", [[30, 2, 11], list(range(5, 25))], ids=["few", "many"])
def test_conditional_draws_are_the_conditional_normal_law(held):
    model, corr = known(None)
    scores = np.linspace(-2.5, 0.5, len(held))
    free = np.setdiff1d(range(DIM), held)
    slopes = np.linalg.solve(corr[np.ix_(held, held)], corr[np.ix_(held, free)]).T
    given = dict(zip(held, special.ndtr(scores), strict=True))
    z = special.ndtri(np.asarray(model.sample_conditional(KEY, 30_000, given)))[:, free]
    close(z.mean(axis=0), slopes @ scores, atol=0.02)
    covariance = corr[np.ix_(free, free)] - slopes @ corr[np.ix_(held, free)]
    close(np.cov(z.T), covariance, atol=0.025)
    quantile = slopes[0] @ scores + special.ndtri(0.1) * np.sqrt(covariance[0, 0])
    close(model.conditional_quantile(free[0], 0.1, given), special.ndtr(quantile), atol=1e-9)


@pytest.mark.slow
def test_chances_marginals_and_gradients_agree_with_the_dense_copula():
    model, corr = known()
    dense = jc.MultivariateStudentT(corr, 6.0)
    box = {2: (0, 0.01), 7: (0, 0.05), 30: (0, 0.02)}
    close(model.probability(box), dense.marginal([2, 7, 30]).cdf([0.01, 0.05, 0.02]), rtol=0.02)
    close(model.kendall_tau(), 2 / np.pi * np.arcsin(np.clip(corr, -1, 1)), atol=1e-7)
    u = model.sample(KEY, 8)
    close(model.inverse_rosenblatt(model.rosenblatt(u)), u, atol=1e-9)
    values, rebuild = jc.parameters(model)
    way = np.cos(np.arange(len(values)))
    for summary in (lambda own: own.logpdf(u).sum(), lambda own: own.sample(KEY, 8).sum()):
        change = (summary(rebuild(values + 1e-6 * way)) - summary(rebuild(values - 1e-6 * way))) / 2e-6
        close(jax.grad(lambda x, summary=summary: summary(rebuild(x)))(values) @ way, change, rtol=1e-5)


def test_the_fit_finds_the_factors_the_links_and_the_tails(tmp_path):
    (fit, u), (truth, corr) = fitted(), known()
    model = fit.model
    assert fit.converged and model.loadings.shape == (DIM, 2) and 5 < model.df < 7.5
    assert {frozenset(pair) for pair in LINKS} <= {frozenset(pair) for pair in model.links} and len(model.links) < 9
    assert np.abs(model.corr - corr).mean() < 0.015
    close(model.logpdf(u).sum(), fit.loglik, rtol=1e-10)
    assert fit.loglik > truth.logpdf(u.to_numpy()).sum()
    jc.save(model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json") == model
    assert len(fit.to_frame()) == 2 * DIM + len(model.links) + 1 == fit.n_parameters + 1
    assert jc.plots.loadings(fit, Figure().subplots()).images[0].get_array().shape == (2, DIM)


@pytest.mark.slow
def test_more_variables_than_rows():
    truth = jc.FactorCopula(np.random.default_rng(0).uniform(0.4, 0.8, 300))
    u = jc.pseudo_obs(truth.sample(KEY, 100))
    model = jc.FactorEstimator(family="gaussian").fit(u).model
    assert model.loadings.shape == (300, 1) and np.abs(model.loadings - truth.loadings).mean() < 0.06
    assert np.corrcoef(model.latent_scores(u)[:, 0], special.ndtri(u).mean(axis=1))[0, 1] > 0.99


@pytest.mark.slow
def test_a_market_that_moves_apart_from_the_residuals_volatility_keeps_its_spread():
    rng = np.random.default_rng(0)
    x = 0.8 * rng.normal(size=(600, 1)) + rng.standard_normal((600, 60)) * np.exp(0.3 * rng.normal(size=(600, 1)))
    u = jc.pseudo_obs(x)
    for estimator in (jc.FactorEstimator(), jc.MultivariateEstimator("student")):
        drawn = estimator.fit(u).model.sample(KEY, 40_000)
        close(*(special.ndtri(own).mean(axis=1).std() for own in (drawn, u)), rtol=0.025)


@pytest.mark.slow
def test_the_likelihoods_own_maximum_has_standard_errors():
    truth = jc.FactorCopula(np.linspace(0.4, 0.8, 6), links={(1, 0): 0.5})
    u = jc.pseudo_obs(truth.sample(KEY, 200 * 400).reshape(200, 400, 6))
    lower, upper = np.moveaxis(jc.covariance(jc.SequentialEstimator(truth).fit(u), u).interval(), -1, 0)
    values = np.asarray(jc.parameters(truth)[0])
    assert 0.92 < np.mean((lower < values) & (values < upper)) < 0.97


@pytest.mark.slow
def test_both_routes_weights_and_float32():
    fit, u = fitted()
    with following(Route.WIDE):
        close(jc.FactorEstimator().fit(np.stack([u, u[::-1]])).loglik, fit.loglik, rtol=1e-7)
    close(jc.FactorEstimator().fit(np.vstack([u, u[:40] ** 2]), np.arange(2040) < 2000).loglik, fit.loglik, rtol=1e-9)
    close(jc.FactorEstimator().fit(u.to_numpy(np.float32)).loglik, fit.loglik, rtol=1e-3)
    assert_lowers(lambda u: jc.FactorEstimator().fit(u).model.sample(KEY, 8), u.to_numpy(np.float32)[:64])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.FactorCopula([[0.8, 0.7], [0.1, 0.1]]), "sum to less than 1"),
        (lambda: jc.FactorCopula([0.5] * 3, links={(0, 1): 0.1, (1, 0): 0.1}), "circle"),
        (lambda: jc.FactorCopula([0.5] * 3, links={(0, 3): 0.1}), "positions below 3"),
        (lambda: jax.grad(lambda w: jc.FactorEstimator().fit(fitted()[1], w).loglik)(np.ones(2000)), "no derivatives"),
        (lambda: jc.FactorEstimator(50).fit(fitted()[1]), "Ask for fewer"),
        (lambda: jc.FactorEstimator(groups="ab"), "must label each column"),
        (lambda: jc.FactorEstimator(groups=[0, 1]), "groups need links"),
        (lambda: jc.FactorEstimator(2, jc.ParametricEstimator()), "one common factor"),
        (lambda: jc.FactorEstimator(1, jc.KernelEstimator()), "maximise a pair's likelihood"),
        (lambda: jc.FactorEstimator(1, jc.ParametricEstimator(), {"x0": 1}).fit(fitted()[1]), "column 'x1'"),
        (lambda: jc.FactorEstimator(1, jc.ParametricEstimator(), [0] * 39 + [1]).fit(fitted()[1]), "Join it"),
        (lambda: jc.PairFactorCopula([jc.Frank(2.0)] * 3, [0, 0, 1]), "both groups and group_links"),
    ],
)
def test_a_mistake_is_refused_with_its_mend(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("method", "rows"), [("mle", 400), ("itau", 400), ("mle", 100)])
def test_a_dense_t_copula_shrinks_where_rows_are_few(method, rows):
    corr = 0.3 + 0.7 * 0.5 ** np.abs(np.subtract.outer(range(150), range(150)))
    truth = jc.MultivariateStudentT(corr, 6.0)
    model = jc.MultivariateEstimator("student", method).fit(jc.pseudo_obs(truth.sample(KEY, rows))).model
    fresh = truth.sample(1, 2000)
    assert abs(model.df / 6 - 1) < 2 * np.sqrt(2 / rows)  # two standard errors, if each row showed its scale
    # The sample's own matrix loses over 20 a row with 400 rows, and is singular with 100.
    assert np.mean(truth.logpdf(fresh) - model.logpdf(fresh)) < (12 if rows == 400 else 22)


@pytest.mark.slow
def test_a_t_copula_of_more_variables_than_its_tables_have_degrees_of_freedom():
    model = jc.MultivariateStudentT(np.eye(600), 4.0)
    x = stats.t.ppf(u := np.asarray(model.sample(KEY, 20)), 4)
    last = stats.t.cdf(x[:, -1] * np.sqrt(603 / (4 + np.sum(x[:, :-1] ** 2, axis=1))), 603)
    close(model.rosenblatt(u)[:, -1], last, atol=1e-9)
    close(model.inverse_rosenblatt(model.rosenblatt(u)), u, atol=1e-9)
