"""Forecasts of many assets: paths of a large DCC, and factor copulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas.process import EachPath
from tests.risk.test_extension import through_a_file
from tests.support import KEY, close, plain_forecast

pytestmark = pytest.mark.slow


def equal_correlations(dim, rho):
    return rho + (1 - rho) * np.eye(dim)


@pytest.mark.parametrize(("df", "corrected"), [(None, False), (6.0, True)])
def test_shared_paths_draw_from_each_paths_own_matrix(df, corrected):
    """All paths are given the same past, so their next day must have the copula that this past leads to."""
    process = jax.tree.map(jnp.asarray, jc.Dcc(0.15, 0.8, equal_correlations(26, 0.3), df, corrected))
    state = jnp.asarray(1.3 * equal_correlations(26, 0.6))
    shared, own = process._ahead(state, 4), EachPath(process, state)
    carried, states = shared.start(1), own.start(1)
    for day in np.random.default_rng(0).uniform(size=(3, 26, 1)) ** 2:
        u = jc.Probability.of(jnp.asarray(day))
        carried, states = shared.advance(carried, u), own.advance(states, u)
    noise = jc.Probability.of(jax.random.uniform(KEY, (26 + shared.spare_noise, 40_000)))
    drawn = np.asarray(jax.jit(lambda noise: shared.draw(carried, noise))(noise).value).T
    whitened = np.asarray(process.copula_at(states[0]).rosenblatt(drawn))
    assert stats.kstest(whitened.ravel(), "uniform").pvalue > 0.01
    close(np.cov(special.ndtri(whitened).T), np.eye(26), atol=0.025)


def test_a_large_dcc_has_the_same_likelihood_day_by_day():
    process = jc.Dcc(0.02, 0.95, equal_correlations(70, 0.3))
    z = special.ndtri(u := np.asarray(process.sample(KEY, 140)))
    q, expected = process.target, []
    for day in z:
        corr = q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))
        expected.append(stats.multivariate_normal(cov=corr).logpdf(day) - stats.norm.logpdf(day).sum())
        q = 0.03 * process.target + 0.02 * np.outer(day, day) + 0.95 * q
    close(jax.jit(lambda u: process.row_logliks(process.read(u)))(u), expected, atol=1e-8)
    total = jax.jit(lambda a: jc.Dcc(a, 0.95, process.target, 8.0, True).row_logliks(process.read(u)).sum())
    close(jax.grad(total)(0.02), (total(0.02 + 1e-6) - total(0.02 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*ignores shocks")
@pytest.mark.parametrize(
    "copula",
    [
        jc.FactorEstimator(family="gaussian"),
        jc.FactorEstimator(1, jc.ParametricEstimator("gaussian")),
        jc.DccEstimator("gaussian"),
    ],
    ids=["factors", "links", "dcc"],
)
def test_a_stressed_forecast_over_three_days_is_the_normal_law(copula, tmp_path):
    corr = equal_correlations(36, 0.4)
    returns = np.random.default_rng(0).multivariate_normal(np.zeros(36), corr, 1500)
    options = {"window": 1500, "days": 0, "horizon": 3, "given": {0: 0.01}, "compounding": None}
    margins = jc.Garch(1.0, 0.0, 0.0)
    risk = through_a_file(plain_forecast(returns, copula, margins, **options), tmp_path).next_day
    variance = 3 * corr.mean() - corr[0].mean() ** 2
    close(risk.var[1], -corr[0].mean() * special.ndtri(0.01) + 1.645 * np.sqrt(variance), rtol=0.05)
