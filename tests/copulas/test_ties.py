"""Ties that are ranked as continuous. A fit is scored on the intervals that they stand for, beside the truth."""

import numpy as np
import pytest
from scipy import special

import jaxcop as jc
from tests.support import KEY, close

pytestmark = pytest.mark.filterwarnings("ignore:Many values:jaxcop.JaxcopWarning")
TIES = {
    "halves": lambda z: z > 0,
    "a rare event": lambda z: z > 1.6,
    "three levels": lambda z: np.digitize(z, [-0.5, 0.5]),
    "mostly zero": lambda z: np.maximum(z, 0.3),
}


def tied(truth, coarsened, columns):
    x = special.ndtri(np.asarray(truth.sample(KEY, 2000)))
    x[:, columns] = coarsened(x[:, columns])
    return jc.pseudo_obs(x), jc.pseudo_obs(x, discrete=columns)


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("coarsened", TIES.values(), ids=TIES)
@pytest.mark.parametrize(  # a polynomial blurs the corner that a rare event lies in
    ("estimator", "share"), [(jc.KernelEstimator(), 0.9), (jc.BernsteinEstimator(), 0.8)], ids=["kernel", "bernstein"]
)
def test_the_dependence_is_kept(estimator, share, coarsened, column):
    truth = jc.Gaussian(0.7 if column else -0.7)
    u, intervals = tied(truth, coarsened, [column])
    fit = estimator.fit(u)
    assert fit.loglik > 0
    close(fit.loglik, fit.model.logpdf(u).sum(), rtol=1e-9)
    assert fit.model.logpdf(intervals).sum() > share * truth.logpdf(intervals).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        jc.BernsteinEstimator(15, "em"),
        jc.BernsteinEstimator(15, "smooth"),
        jc.BernsteinEstimator("n"),
        jc.LocalBernsteinEstimator(at=[0.5, 0.5]),
    ],
    ids=["em", "smooth", "n", "local"],
)
def test_other_grids_keep_it_too_and_make_none_up(estimator):
    truth = jc.Gaussian(0.7)
    u, intervals = tied(truth, TIES["halves"], [0])
    assert estimator.fit(u).model.logpdf(intervals).sum() > 0.85 * truth.logpdf(intervals).sum()
    u, _ = tied(jc.Gaussian(0.0), TIES["halves"], [0, 1])
    assert abs(estimator.fit(u).model.spearman_rho()) < 0.07
