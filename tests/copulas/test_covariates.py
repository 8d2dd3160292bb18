import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcop as jc
from tests.support import KEY, close

CLAYTON = jc.CovariateEstimator("clayton", rotation=90)
RNG = np.random.default_rng(0)
X = pd.DataFrame({"year": RNG.uniform(2000, 2020, 500), "open": RNG.random(500) < 0.4}).astype(float)
THETA = np.exp(0.08 * (X.year - 2010) - 0.7 * X.open + 0.5).to_numpy()


def clayton_draws(count, seed=1):
    """By the inverse h-function, turned by 90 degrees."""
    a, q = np.random.default_rng(seed).random((2, count, 500))
    b = (a**-THETA * (q ** (-THETA / (1 + THETA)) - 1) + 1) ** (-1 / THETA)
    return np.stack([1 - a, b], axis=-1)


def clayton_logpdf(u, theta):
    a, b = 1 - u[:, 0], u[:, 1]
    return np.log1p(theta) - (1 + theta) * np.log(a * b) - (2 + 1 / theta) * np.log(a**-theta + b**-theta - 1)


U = clayton_draws(1)[0]


def test_a_fit_is_the_maximum_and_matches_rows_by_label(tmp_path):
    fit = CLAYTON.fit(pd.DataFrame(U), x=X[::-1])
    design = np.c_[np.ones(500), X - [2010, 0]]

    def loss(coefficients):
        return -clayton_logpdf(U, np.exp(design @ coefficients)).sum()

    best = optimize.minimize(loss, [0.5, 0.08, -0.7], method="Nelder-Mead", tol=1e-9)
    close(fit.loglik, -best.fun, atol=1e-6)
    assert jc.parameter_names(fit.model) == ["intercept", "slope[year]", "slope[open]"]
    close(fit.model.logpdf(U, X[["open", "year"]]), clayton_logpdf(U, np.exp(design @ best.x)), atol=1e-4)
    close(fit.model.logpdf(pd.DataFrame(U), X[::-1]).sum(), fit.loglik, atol=1e-6)
    close(fit.model.at([2010, 0]).theta, np.exp(best.x[0]), rtol=1e-5)
    close(fit.model.at(X.iloc[3]).theta, fit.model.at(X)[3].theta, rtol=1e-12)
    assert fit.model.at(X.iloc[3]).rotation == 90
    jc.save(fit.model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json") == fit.model


@pytest.mark.slow
@pytest.mark.optimised
def test_standard_errors_on_ranks_cover_the_truth_and_match_the_bootstrap():
    u = jc.pseudo_obs(clayton_draws(500))
    fits = CLAYTON.fit(u, x=X)
    cov = jc.covariance(fits, u)
    lower, upper = np.moveaxis(cov.interval()[:, 1:], -1, 0)
    covered = np.mean((lower < [0.08, -0.7]) & (upper > [0.08, -0.7]), axis=0)
    assert np.all((covered > 0.92) & (covered < 0.98))
    close(jc.bootstrap(KEY, fits[0].estimator, u[0], 400, "parametric").stderr, cov.stderr[0], rtol=0.2)
    with pytest.raises(ValueError, match="part from their covariates"):
        jc.bootstrap(KEY, fits[0].estimator, u[0], 400)


@pytest.mark.slow
def test_each_edge_of_a_vine_may_follow_covariates():
    third = jc.Gaussian(0.6).hinv1(np.c_[U[:, 1], np.random.default_rng(2).random(500)])
    u = np.c_[U, third]
    constant = jc.ParametricEstimator("gaussian")
    fit = jc.VineEstimator(jc.BestOf([constant, CLAYTON], "bic"), jc.Structure.dvine([0, 1, 2]), 1).fit(u, x=X)
    alone = CLAYTON.fit(U, x=X)
    close(fit.loglik, alone.loglik + constant.fit(u[:, 1:]).loglik, atol=1e-6)
    close(fit.model.logpdf(u, X).sum(), fit.loglik, atol=1e-6)
    assert fit.to_frame().parameter.tolist() == ["intercept", "slope[year]", "slope[open]", "rho"]
    close(jc.covariance(fit, u).stderr[:3], jc.covariance(alone, U).stderr, rtol=1e-4)
    first, second = (edge.copula for edge in fit.model.at([2015, 1]).edges())
    close(first.theta, alone.model.at([2015, 1]).theta, rtol=1e-6)
    drawn = fit.model.sample(KEY, x=np.tile([2015, 1], (4000, 1)))
    close(jc.kendall_tau(drawn)[[0, 1], [1, 2]], [first.kendall_tau(), second.kendall_tau()], atol=0.03)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: CLAYTON.fit(U), "x=covariates"),
        (lambda: jax.eval_shape(jc.VineEstimator(CLAYTON).fit, U), "x=covariates"),
        (lambda: CLAYTON.fit(U, x=X[1:]), "a row of x for each"),
        (lambda: CLAYTON.fit(U, x=X.assign(one=1.0)), "'one' of x is constant"),
        (lambda: CLAYTON.fit(U, x=X.assign(shut=1 - X.open)), "follows from the others"),
        (lambda: CLAYTON.fit(U, x=X.where(X.year > 2001)), "NaN"),
        (lambda: jc.BestOf([jc.ParametricEstimator("frank")]).fit(U, x=X), "makes no use of x"),
        (lambda: jc.CovariateEstimator("bb1"), "one parameter"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_zero_is_weak_dependence_on_the_unconstrained_scale():
    for model, weak in ((jc.Gumbel(3.0), [1.2]), (jc.StudentT(0.5, 4.0), [0, 10]), (jc.BB1(1.0, 2.0), [0.2, 1.2])):
        theta, rebuild = jc.parameters(model, "centred")
        close(rebuild(theta).values, model.values, rtol=1e-12)
        close(rebuild(0 * theta).values, weak, atol=1e-12)
    close(jc.parameters(jc.Gumbel(3.0), True)[1]([0.0]).theta, 1.2, atol=1e-12)
