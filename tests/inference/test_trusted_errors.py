"""The delta method gives the right error or refuses, and the tests and the covariance take more kinds of fit."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from tests.support import KEY, close, counting_programs

GAUSSIAN = jc.ParametricEstimator("gaussian")
KEPT = np.array([[True, True, False]])
TRUTH = jc.Vine.from_edges(
    [
        jc.Edge((0, 1), (), jc.Gaussian(0.7)),
        jc.Edge((1, 2), (), jc.Gaussian(0.6)),
        jc.Edge((0, 2), (1,), jc.Gaussian(0.3)),
    ]
)


@cache
def covariance():
    u = jc.pseudo_obs(TRUTH.sample(KEY, 500))
    return jc.covariance(jc.SequentialEstimator(TRUTH).fit(u), u)


def correlations(vine):
    first, second, partial = vine.slots(jnp.float64).values[jc.parameters(TRUTH)[1].args[2]]
    return jnp.array([first, second, first * second + partial * jnp.sqrt((1 - first**2) * (1 - second**2))])


def portfolio_quantile(vine, draws):
    return jnp.quantile(jax.scipy.special.ndtri(vine.sample(KEY, draws)).mean(axis=1), 0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_implied_tau_has_its_true_gradient_and_error():
    theta, rebuild = jc.parameters(TRUTH)
    slopes = jax.grad(lambda theta: rebuild(theta).kendall_tau()[0, 2])(theta)
    close(slopes, jax.grad(lambda theta: 2 / np.pi * jnp.arcsin(correlations(rebuild(theta))[2]))(theta), atol=0.02)
    exact = covariance().delta(lambda vine: 2 / np.pi * jnp.arcsin(correlations(vine)))
    found = covariance().delta(lambda vine: vine.kendall_tau())
    close(found.stderr[[0, 1, 0], [1, 2, 2]], exact.stderr, rtol=0.06)
    assert covariance().wald(lambda vine: vine.kendall_tau()[0, 2], 2 / np.pi * np.arcsin(0.5914)).pvalue > 0.01


def test_an_implied_tau_refuses_a_second_derivative():
    theta, rebuild = jc.parameters(TRUTH)
    with pytest.raises(ValueError, match="gradient of a vine's tau has no derivatives"):
        jax.eval_shape(jax.hessian(lambda theta: rebuild(theta).kendall_tau()[0, 2]), theta)


def test_the_delta_method_compiles_few_programs():
    known = covariance()
    with counting_programs() as programs:
        known.delta(lambda vine: jnp.tanh(correlations(vine)).sum())
    assert 0 < len(programs) <= 12


@pytest.mark.parametrize("draws", [1000, 10_000])
def test_a_quantile_of_draws_has_the_value_and_the_error_of_its_closed_form(draws):
    exact = covariance().delta(lambda vine: stats.norm.ppf(0.01) * jnp.sqrt(3 + 2 * correlations(vine).sum()) / 3)
    found = covariance().delta(lambda vine: portfolio_quantile(vine, draws))
    close(found.stderr, exact.stderr, rtol=0.15)
    close(found.estimate, exact.estimate, atol=0.04)  # the quantile of 1,000 draws is itself biased by 0.02


def test_a_share_of_draws_has_the_error_of_the_cdf_or_is_refused():
    def share(draws):
        return jnp.mean(jnp.all(draws < 0.1, axis=1))

    exact = covariance().delta(lambda vine: vine.cdf(jnp.full(3, 0.1)))
    close(covariance().delta(lambda vine: share(vine.sample(KEY, 10_000))).stderr, exact.stderr, rtol=0.15)
    own_noise = np.random.default_rng(0).uniform(size=(50_000, 3))
    close(covariance().delta(lambda vine: share(vine.inverse_rosenblatt(own_noise))).stderr, exact.stderr, rtol=0.15)
    with pytest.raises(ValueError, match="bootstrap"):
        covariance().delta(lambda vine: share(vine.inverse_rosenblatt(own_noise[:200])))


def test_a_compiled_function_of_draws_leaks_nothing():
    mean = jax.jit(lambda vine: jax.scipy.special.ndtri(vine.sample(KEY, 10_000)).prod(axis=1, where=KEPT).mean())
    found = covariance().delta(mean)
    close(found.stderr, covariance().stderr[0], rtol=0.1)
    close(found.estimate, mean(covariance().model), rtol=1e-15)  # two programs round differently


@pytest.mark.slow
@pytest.mark.optimised
def test_the_covariance_of_a_penalised_mixture_is_that_of_its_estimates():
    truth = jc.Mixture([jc.Clayton(3.0), jc.Gumbel(2.0)], [0.4, 0.6])
    u = jc.pseudo_obs(truth.sample(KEY, 300 * 1000).reshape(300, 1000, 2))
    found = jc.covariance(jc.MixtureEstimator(("clayton", "gumbel"), starts=2).fit(u), u)
    close(np.median(found.stderr, axis=0), stats.iqr(found.estimate, axis=0) / 1.349, rtol=0.2)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("test", [jc.gof.rosenblatt, jc.gof.cramer_von_mises, jc.gof.white])
def test_a_test_of_fit_takes_counts(test):
    def pvalue(truth):
        u = jc.pseudo_obs(stats.poisson(3).ppf(truth.sample(KEY, 1000)), discrete=[0, 1])
        return test(GAUSSIAN.fit(u), u, replicates=99).pvalue

    assert pvalue(jc.Gaussian(0.6)) > 0.05 >= pvalue(jc.Clayton(2.5))
