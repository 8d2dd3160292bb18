"""Factor copulas with pair links. Gaussian links have a closed form, and any others a fine fixed rule."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import FEW, KEY, assert_lowers, close

GROUPS = np.array([0, 1, 0, 1, 0, 1, 1])


@cache
def gaussian(has_groups):
    """The model, and the loadings of the same Gaussian law."""
    common, own = np.array([0.8, 0.5, -0.6, 0.7, 0.4, 0.6, 0.3]), np.array([0.5, 0.7, 0.6, -0.4, 0.8, 0.3, 0.6])
    if not has_groups:
        return jc.PairFactorCopula(map(jc.Gaussian, common)), common[:, None]
    loadings = np.column_stack([common, np.eye(2)[GROUPS] * (own * np.sqrt(1 - common**2))[:, None]])
    return jc.PairFactorCopula(map(jc.Gaussian, common), GROUPS, map(jc.Gaussian, own)), loadings


def correlations(loadings):
    return loadings @ loadings.T + np.diag(1 - (loadings**2).sum(axis=1))


@pytest.mark.parametrize("has_groups", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gaussian_links_give_the_gaussian_copula(has_groups):
    model, loadings = gaussian(has_groups)
    corr = correlations(loadings)
    z = special.ndtri(u := np.asarray(model.sample(KEY, 20_000)))
    close(np.cov(z.T), corr, atol=0.03)
    close(
        model.logpdf(u[:64]),
        stats.multivariate_normal(cov=corr).logpdf(z[:64]) - stats.norm.logpdf(z[:64]).sum(1),
        1e-7,
    )
    close(model.latent_scores(u[:64]), z[:64] @ np.linalg.solve(corr, loadings), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("has_groups", [False, True])
def test_its_other_laws_are_the_gaussian_copulas_too(has_groups):
    model, loadings = gaussian(has_groups)
    dense = jc.MultivariateGaussian(correlations(loadings))
    u = model.sample(KEY, 4)
    close(model.rosenblatt(u), dense.rosenblatt(u), atol=1e-6)
    close(model.cdf(u), dense.cdf(u), rtol=0.01)
    close(model.marginal([4, 1, 2]).cdf(u[:, :3]), dense.marginal([4, 1, 2]).cdf(u[:, :3]), atol=1e-6)
    given = {0: 0.01, 3: (0, 0.05), 4: 0.9}
    close(model.conditional_mean(1, given), dense.conditional_mean(1, given), atol=0.005)
    close(model.probability({5: (0, 0.01)}, given), dense.probability({5: (0, 0.01)}, given), rtol=0.03)
    if not has_groups:
        close(model.inverse_rosenblatt(dense.rosenblatt(u)), u, atol=1e-6)


@pytest.mark.slow
def test_the_quadrature_finds_the_spike_of_500_variables():
    kinds = [jc.Gumbel(2.5), jc.Clayton(1.0, rotation=90), jc.Tawn(0.5, 0.9, 3.0), jc.StudentT(0.7, 4.0)]
    model = jc.PairFactorCopula(kinds * 125)
    u = np.vstack([model.sample(KEY, 6), np.tile([1e-4, 0.999, 0.01, 1e-3], 125)])
    z = np.linspace(-7, 7, 2801)
    terms = stats.norm.logpdf(z) + np.log(z[1] - z[0])
    for k, link in enumerate(kinds):
        points = np.stack(np.broadcast_arrays(u[:, k::4, None], special.ndtr(z)), axis=-1)
        terms = terms + np.asarray(link.logpdf(points)).sum(axis=1)
    close(model.logpdf(u), special.logsumexp(terms, axis=1), atol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_families_are_chosen_for_each_variable_and_fitted_jointly(tmp_path):
    truth = jc.PairFactorCopula([jc.Clayton(2.0), jc.Gaussian(0.7), jc.Clayton(1.5, rotation=90)] * 4)
    u = pd.DataFrame(jc.pseudo_obs(truth.sample(KEY, 1000))).add_prefix("x")
    fit = jc.FactorEstimator(1, FEW).fit(u)
    assert fit.converged and list(fit.model.links.family) == list(truth.links.family)
    close(fit.model.loadings, truth.loadings, atol=0.05)
    close(fit.model.logpdf(u).sum(), fit.loglik, rtol=1e-9)
    covariance = jc.covariance(fit, u)
    assert np.all(np.abs(covariance.estimate - jc.parameters(truth)[0]) < 3 * covariance.stderr)
    assert np.all(np.abs(jc.scores(fit.model, u).sum(axis=0)) * covariance.stderr < 0.02)
    assert covariance.to_frame().edge[2] == "x2,common" and "x2,common" in repr(fit)
    jc.save(fit.model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json") == fit.model


@pytest.mark.slow
@pytest.mark.optimised
def test_groups_are_recovered():
    truth = gaussian(True)[0]
    u = pd.DataFrame(jc.pseudo_obs(truth.sample(KEY, 500)), columns=list("abcdefg"))
    groups = pd.Series(np.array(["oil", "bank"])[GROUPS], u.columns)[::-1]
    fit = jc.FactorEstimator(1, jc.ParametricEstimator("gaussian"), groups).fit(u)
    assert fit.converged and 0 < fit.loglik - truth.logpdf(u.to_numpy()).sum() < 20
    close(np.corrcoef(special.ndtri(fit.model.sample(KEY, 50_000)).T), correlations(gaussian(True)[1]), atol=0.1)


@pytest.mark.slow
def test_batches_both_routes_and_gradients():
    estimator = jc.FactorEstimator(1, jc.ParametricEstimator("gaussian"))
    u = jc.pseudo_obs(gaussian(False)[0].sample(KEY, 400).reshape(2, 200, 7))
    fits = estimator.fit(u)
    with following(Route.WIDE):
        close(estimator.fit(u).loglik, fits.loglik, rtol=1e-7)
    close(fits.model.logpdf(u).sum(axis=1), fits.loglik, rtol=1e-9)
    by_weights = jax.grad(lambda weights: estimator.fit(u[0], weights).loglik)(np.ones(200))
    close(by_weights, fits.model.logpdf(u)[0], atol=1e-4)
    assert_lowers(lambda u: estimator.fit(u).loglik, np.asarray(u[0], np.float32))


@pytest.mark.slow
@pytest.mark.optimised
def test_groups_on_the_wide_route():
    u = jc.pseudo_obs(gaussian(True)[0].sample(KEY, 100))
    estimator = jc.FactorEstimator(1, jc.ParametricEstimator("gaussian"), GROUPS)
    with following(Route.WIDE):
        wide = estimator.fit(u)
    close(wide.loglik, estimator.fit(u).loglik, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_bootstrap_agrees_with_the_sandwich():
    u = jc.pseudo_obs(gaussian(False)[0].sample(KEY, 200))
    estimator = jc.FactorEstimator(1, jc.ParametricEstimator("gaussian"))
    found = jc.bootstrap(0, estimator, u, 60, statistic=lambda fit: fit.model.links.rho)
    close(found.stderr, jc.covariance(estimator.fit(u), u).stderr, rtol=0.35)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_scores_and_the_hessian_of_a_model_with_groups_are_its_differences():
    model = jc.PairFactorCopula([jc.Gumbel(1.8)] * 6, [0, 1] * 3, [jc.Gumbel(1.5)] * 6)
    u = np.asarray(model.sample(0, 30))
    theta, rebuild = jc.parameters(model)
    above, below = (rebuild(theta + sign * 1e-5 * np.eye(12)[0]) for sign in (1, -1))
    close(jc.scores(model, u)[:, 0], (above.logpdf(u) - below.logpdf(u)) / 2e-5, atol=1e-3)
    close(jc.hessian(model, u)[0], (jc.scores(above, u) - jc.scores(below, u)).sum(axis=0) / 2e-5, atol=1e-2)
