"""A vine that leaves edges out must not lose the common factor in silence."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import special

import jaxcop as jc
from tests.support import KEY, close, plain_forecast


@cache
def market():
    rng = np.random.default_rng(0)
    return 0.5 * rng.normal(size=(500, 1)) + rng.normal(size=(500, 24))


def spread(u):
    return special.ndtri(u).mean(axis=-1).std(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [None, jc.KernelEstimator(grid_size=8)], ids=["families", "kernel"])
def test_a_rule_keeps_the_spread(pairs):
    u = jc.pseudo_obs(market())
    estimator = jc.VineEstimator(pairs, truncation="caic")
    fit = estimator.fit(u)
    close(spread(fit.model.sample(KEY, 40_000)), spread(u), rtol=0.03)
    close(fit.model.logpdf(u).sum(), fit.loglik, rtol=1e-9)
    assert fit.model.edges()[-1].copula.name == "gaussian"
    if pairs is None:
        close(jax.jit(lambda u: estimator.fit(u).loglik)(u), fit.loglik, rtol=1e-7)
        both = estimator.fit(np.stack([u, jc.pseudo_obs(np.diff(market(), axis=1, prepend=0))]))
        close(both.loglik[0], fit.loglik, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"truncation": 2}, {"threshold": 0.1}])
def test_a_fixed_level_that_loses_it_names_the_better_model(options):
    with pytest.warns(jc.JaxcopWarning, match=r"only [4-8]\d% of the data's spread.*FactorEstimator"):
        jc.VineEstimator(**options).fit(jc.pseudo_obs(market()))


@pytest.mark.slow
def test_so_does_a_forecast():
    with pytest.warns(jc.JaxcopWarning, match="of the data's spread"):
        plain_forecast(
            market(), jc.VineEstimator(jc.ParametricEstimator("gaussian"), truncation=1), jc.EwmaEstimator(), days=0
        )


def test_a_chain_is_rightly_truncated():
    chain = jc.Vine.from_edges([((j, j + 1), (), jc.Gaussian(0.6)) for j in range(5)])
    u = jc.pseudo_obs(chain.sample(KEY, 500))
    assert jc.VineEstimator(truncation="bic").fit(u).model.truncation == 1
    assert jc.VineEstimator(truncation=1).fit(u).converged  # with no warning
