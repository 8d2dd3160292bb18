import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.dependence.concordance import exact_tau, sample_tau
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.ordering import pair_counts
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.route import Route, following
from tests.support import KEY, close, small_sample


@pytest.mark.parametrize("n", [300, 4000])
def test_ranks_and_concordance_match_scipy_with_ties(n):
    x = np.random.default_rng(0).normal(size=(n, 3)).cumsum(axis=1).round(1)
    close(jax.jit(jc.pseudo_obs)(x), stats.rankdata(x, axis=0) / (n + 1), atol=1e-15)
    close(jc.kendall_tau(x), pd.DataFrame(x).corr("kendall"), atol=1e-13)
    close(jc.spearman_rho(x), stats.spearmanr(x)[0], atol=1e-13)


@pytest.mark.parametrize("levels", [4, 60, 10**9])
def test_the_wide_route_counts_weighted_pairs_as_the_definition_does(levels):
    rng = np.random.default_rng(0)
    (x, y), weights = rng.integers(levels, size=(2, 700)).cumsum(axis=0).astype(float), rng.random(700)
    first, second = (np.sign(np.subtract.outer(column, column)) for column in (x, y))
    with following(Route.WIDE):
        found = jax.jit(pair_counts)(x, y, weights)
    close(found, [weights @ table @ weights / 2 for table in (first * second, first**2, second**2)], rtol=1e-12)


def test_weights_count_rows():
    x, counts = small_sample()[:200], np.arange(200) % 3
    close(jc.kendall_tau(x, counts), jc.kendall_tau(np.repeat(x, counts, axis=0)), atol=1e-13)


def test_heavy_ties_warn_and_can_be_broken():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2)) * (rng.random((500, 2)) < 0.1)
    with pytest.warns(jc.JaxcopWarning, match="tied"):
        jc.pseudo_obs(x)
    assert abs(jc.kendall_tau(jc.pseudo_obs(x, "random", KEY))[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("copula", "mean"),
    [
        (jc.Independence(), 0.04),
        (jc.Gaussian(0.5), 0.31),
        (jc.StudentT(0.5, 4), 0.37),
        (jc.Clayton(0.5), 0.35),
        (jc.Clayton(2), 0.71),
    ],
)
def test_plateau_means_match_an_independent_simulation(copula, mean):
    """The means come from 200 samples of a NumPy implementation, so their own standard error is up to 0.006."""
    close(jc.tail_dependence(copula.sample(KEY, 500 * 600).reshape(600, 500, 2))[:, 0, 1].mean(), mean, atol=0.02)


def test_tail_dependence_at_a_given_k():
    u = small_sample()[:, :2]
    close(jc.tail_dependence(u, "upper", 40)[0, 1], np.mean((u * 501 > 460.5).all(axis=1)) * 500 / 40, atol=1e-12)
    close(jc.tail_curve(u).curve[39], np.sum((u * 501 < 40.5).all(axis=1)) / 40, atol=1e-12)


@pytest.mark.parametrize(
    ("family", "rotation", "tails"),
    [("clayton", 0, [0]), ("gumbel", 180, [0]), ("joe", 0, [1]), ("bb1", 0, [0, 1]), ("bb7", 0, [0, 1])],
)
def test_tail_estimator_matches_the_estimated_tails(family, rotation, tails):
    u = jc.pseudo_obs(jc.StudentT(0.7, 3).sample(KEY, 500))
    found = jc.TailEstimator(family, rotation).fit(u).model.tail_dependence()
    for side in tails:
        close(found[side], jc.tail_dependence(u, ("lower", "upper")[side])[0, 1], atol=1e-12)


def test_tail_estimates_of_zero_and_one():
    u = np.asarray(jc.pseudo_obs(jc.Gaussian(-0.9).sample(KEY, 500)))
    assert jc.TailEstimator(k=5, follow_sign=False).fit(u).model.theta == 0
    lowest = np.argsort(u[:, 0])[:5]
    fit = jc.TailEstimator(k=5, follow_sign=False).fit(
        jc.pseudo_obs(np.c_[u[:, 0], np.where(np.isin(np.arange(500), lowest), -u[:, 0], u[:, 1])])
    )
    assert fit.model.theta == 28 and fit.status == jc.Status.AT_BOUND and np.isfinite(fit.loglik)


def test_measures_of_a_copula_and_of_its_draws():
    rho, measures = 0.6, jc.measures
    copula = jc.Gaussian(rho)
    u = copula.sample(KEY, 2000)
    gini = 4 / np.pi * np.arcsin((np.sqrt((1 + rho) * (3 + rho)) - np.sqrt((1 - rho) * (3 - rho))) / 4)
    for function, exact in ((measures.blomqvist_beta, 2 / np.pi * np.arcsin(rho)), (measures.gini_gamma, gini)):
        close(function(copula), exact, atol=1e-8)
        close(function(u)[0, 1], exact, atol=0.05)
    clayton = jc.MultivariateClayton(2.5, 4)
    rhos = [measures.multivariate_rho(clayton, kind) for kind in (1, 2, 3)]
    close(rhos[2], jc.Clayton(2.5).spearman_rho(), atol=1e-4)
    close(rhos, [measures.multivariate_rho(clayton.sample(KEY, 20_000), kind) for kind in (1, 2, 3)], atol=0.01)
    assert rhos[0] > rhos[1]
    close(measures.frechet_bounds([0.9, 0.6, 0.8]), [0.3, 0.6], atol=1e-15)


def test_distances_have_their_closed_forms():
    fgm, flat = jc.Bernstein(np.eye(2) / 2), jc.Independence()  # densities 1 + (1 - 2u)(1 - 2v) and 1
    close(jc.measures.integrated_squared_error(fgm, flat), 1 / 9, atol=1e-12)
    close([jc.measures.relative_distance(fgm, flat, norm) for norm in (1, 2, "sup")], [1 / 4, 1 / 3, 1], atol=2e-3)
    close(jc.measures.average_squared_error(fgm, flat, m=1), 1 / 256, atol=1e-15)


def test_the_test_of_independence_allows_for_ties():
    x = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [24, 6, 5, 5], axis=0).astype(float)
    close([jc.gof.independence(x).pvalue, jax.jit(jc.gof.independence)(x).pvalue], [0.0692] * 2, atol=5e-5)
    dice = np.random.default_rng(0).integers(6, size=(80, 2))
    close(jc.gof.independence(dice).pvalue, stats.kendalltau(*dice.T, method="asymptotic").pvalue, rtol=1e-9)


def test_dice_get_a_warning_about_their_ties_with_honest_advice():
    dice = pd.DataFrame(np.random.default_rng(0).integers(6, size=(1000, 2)), columns=["red", "blue"])
    with pytest.warns(
        jc.JaxcopWarning, match="'red', column 'blue' are tied.*weakens the dependence.*discrete likelihood"
    ):
        jc.pseudo_obs(dice)


def test_the_tau_of_tall_data_is_within_a_tenth_of_its_error_and_exact_where_the_table_is_too_coarse():
    n = 40_000
    u = special.ndtr(np.random.default_rng(0).normal(size=(n, 2)) @ [[1, -0.6], [0, 0.8]]).T
    both = jax.jit(lambda u: [tau(Sample.of(Probability.of(u), np.ones(n))) for tau in (sample_tau, exact_tau)])
    quick, exact = both(u)
    close(exact, stats.kendalltau(*u).statistic, rtol=1e-12)
    assert 0 < abs(quick - exact) < 0.1 * 0.003
    close(both(0.5 + u / 1000)[0], exact, rtol=1e-12)
