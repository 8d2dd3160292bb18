"""Ties that are ranked as continuous. A fit is scored on the intervals that they stand for, beside the truth."""

import numpy as np
import pandas as pd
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


@pytest.mark.parametrize(
    "estimator",
    [
        jc.ParametricEstimator(),
        jc.MixtureEstimator(),
        jc.VineEstimator(jc.BestOf([jc.ParametricEstimator(), jc.KernelEstimator()])),
        jc.SequentialEstimator(jc.StudentT(0.3, 5.0)),
        jc.JointEstimator(jc.StudentT(0.3, 5.0)),
        jc.MultivariateEstimator(),
    ],
    ids=["family", "mixture", "vine", "sequential", "joint", "multivariate"],
)
@pytest.mark.parametrize("kind", ["halves", "a rare event", "mostly zero"])
def test_two_coarse_columns_are_refused_with_the_call_that_mends_it(estimator, kind):
    u, _ = tied(jc.Gaussian(0.9), TIES[kind], [0, 1])
    with pytest.raises(ValueError, match=r"ties in common.*pseudo_obs\(x, discrete=\[0, 1\]\)"):
        estimator.fit(u)


def test_the_refusal_counts_weights_and_spares_what_is_declared_or_fine():
    estimator = jc.ParametricEstimator()
    grid = pd.DataFrame(np.indices((8, 8)).reshape(2, -1).T, columns=["a", "b"])
    with pytest.raises(ValueError, match=r"discrete=\['a', 'b'\]"):
        estimator.fit(jc.pseudo_obs(grid), [200] + [1] * 63)
    assert estimator.fit(jc.pseudo_obs(grid)).model.name == "independence"
    u, _ = tied(jc.Gaussian(0.7), TIES["halves"], [0])
    assert estimator.fit(u, [1e4] + [1] * 1999).loglik > 0  # a heavy row is no tie
    u, intervals = tied(jc.Gaussian(0.7), TIES["a rare event"], [0, 1])
    with pytest.raises(ValueError, match="ties in common"):
        estimator.fit(jc.Intervals(u, u))
    corner = np.min(intervals.upper, axis=0)  # one parameter fits a table of four cells exactly
    share = np.all(np.asarray(intervals.upper) == np.asarray(corner), axis=1).mean()
    close(jc.ParametricEstimator("gaussian").fit(intervals).model.cdf(corner), share, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "coarsened", [TIES["three levels"], np.round, lambda z: np.maximum(z, -0.5)], ids=["three", "seven", "some zero"]
)
def test_a_mixture_spends_no_component_on_a_heap(coarsened):
    estimator = jc.MixtureEstimator()
    truth = jc.Gaussian(0.7)
    u, intervals = tied(truth, coarsened, [0, 1])
    fit = estimator.fit(u)
    close(fit.loglik, fit.model.logpdf(u).sum(), rtol=1e-9)
    for model in (fit.model, jc.SequentialEstimator(fit.model).fit(u).model):
        assert model.logpdf(intervals).sum() > 0.9 * truth.logpdf(intervals).sum()
    u, intervals = tied(jc.Gaussian(0.0), coarsened, [0, 1])
    assert estimator.fit(u).model.logpdf(intervals).sum() > -5
