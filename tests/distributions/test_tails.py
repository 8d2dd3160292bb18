"""The generalised error law, and Pareto tails on an empirical one."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.distributions.pareto import ParetoTails
from jaxcop.distributions.tables import Empirical
from tests.support import close


@jax.jit
def figures(law, p):
    x = law.quantile(jc.Probability.of(p))
    return x, law.cdf(x).value


@pytest.mark.parametrize("shape", [0.5, 0.7, 1.0, 1.4, 2.0, 6.0])
def test_the_generalised_error_law_is_scipys(shape):
    law = jc.distributions.Ged(shape)
    peer = stats.gennorm(shape, scale=1 / stats.gennorm(shape).std())
    p = np.array([1e-100, 1e-12, 1e-4, 0.01, 0.3, 0.499, 0.5, 0.8, 0.999])
    x, again = figures(law, p)
    close(x, -peer.isf(p), rtol=1e-8, atol=1e-12)
    close(again, peer.cdf(x), rtol=1e-9)
    close(jax.jit(type(law).log_density)(law, x), peer.logpdf(x), rtol=1e-10)


def test_pareto_tails_reach_beyond_the_data_and_differ_by_side():
    falls, rises = stats.genpareto(0.25), stats.genpareto(-0.1, scale=0.5)
    grid = (np.arange(2000) + 0.5) / 2000
    ordered = np.sort(np.r_[-falls.ppf(grid), rises.ppf(grid)])
    padded = Empirical(np.r_[ordered, np.full(96, np.inf)], np.float64(4000))
    law = jax.jit(ParetoTails.of)(padded)
    close([law.falls.index, law.rises.index], [0.25, -0.1], atol=0.02)
    p = np.array([2e-5, 1e-3, 0.05, 0.3, 0.95, 0.999, 1 - 2e-5])
    x, again = figures(law, p)
    close(x, np.r_[-falls.isf(2 * p[:4]), rises.isf(2 * (1 - p[4:]))], rtol=0.05)
    close(again, p, rtol=1e-3)
    assert x[0] < ordered[0]
    assert np.all(np.diff(figures(law, np.linspace(0.0994, 0.1012, 7))[0]) > 0)
